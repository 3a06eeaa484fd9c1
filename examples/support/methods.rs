//! The shipped methods, and a way to choose one at run time.

use diffsol_adi::prelude::*;

adi_dimsim!(order = 2, vis = pub);
adi_dimsim!(order = 3, vis = pub);
adi_dimsim!(order = 4, vis = pub);
adi_glm!(builtin = "ark436", name = Ark4, vis = pub);
adi_glm!(builtin = "douglas", name = Douglas, vis = pub);

/// Evaluates an expression with `$method` naming the ADI-DIMSIM of order 2, 3 or 4.
#[macro_export]
macro_rules! with_order {
    ($order:expr, |$method:ident| $body:expr) => {
        $crate::with_order!(@each $order, $method, $body, 2 => AdiDimsim2, 3 => AdiDimsim3, _ => AdiDimsim4)
    };
    (@each $order:expr, $method:ident, $body:expr, $($pattern:pat => $name:ident),*) => {
        match $order {
            $($pattern => {
                type $method = $crate::support::methods::$name;
                $body
            })*
        }
    };
}
