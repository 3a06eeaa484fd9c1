//! The macros that declare method types. They pass `$crate` on, so the dependency may be renamed.

/// Declares an ADI-DIMSIM as a zero-sized type: `AdiDimsim2`, `AdiDimsim3` or `AdiDimsim4`.
///
/// Order 3 is the one to start with. `name` and `vis` are optional.
///
/// ```
/// use diffsol_adi::prelude::*;
///
/// adi_dimsim!(order = 3);
/// adi_dimsim!(order = 4, name = Accurate, vis = pub);
///
/// assert_eq!(AdiDimsim3::TABLEAU.c(), [0.0, 0.5, 1.0]);
/// assert_eq!(Accurate::TABLEAU.order(), 4);
/// ```
#[macro_export]
macro_rules! adi_dimsim {
    ($($arguments:tt)*) => {
        $crate::__declare_method! { $crate, dimsim, $($arguments)* }
    };
}

/// Declares a method from a tableau file, checking its order conditions at compile time.
///
/// `file` is a path relative to your `Cargo.toml`; editing the file triggers a rebuild. In its
/// place, `builtin` names a file that ships with this crate: `"douglas"`, `"ark436"` or
/// `"adi-dimsim2"` to `"adi-dimsim4"`. `name` is required and `vis` optional.
/// `docs/tableau-format.md` describes the file.
///
/// ```
/// use diffsol_adi::prelude::*;
///
/// adi_glm!(file = "tests/tableaux/short-dimsim.toml", name = Mine);
/// adi_glm!(builtin = "douglas", name = Douglas, vis = pub(crate));
///
/// assert!(Mine::TABLEAU.has_error_estimate());
/// assert!(!Douglas::TABLEAU.has_error_estimate());
/// ```
#[macro_export]
macro_rules! adi_glm {
    ($($arguments:tt)*) => {
        $crate::__declare_method! { $crate, glm, $($arguments)* }
    };
}
