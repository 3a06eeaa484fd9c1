//! The coefficients of a method.

use nalgebra::DMatrix;

type MatrixRows = &'static [&'static [f64]];

/// An ADI general linear method, as declared by [`adi_dimsim!`](crate::adi_dimsim) or
/// [`adi_glm!`](crate::adi_glm).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an ADI method",
    note = "declare one with `adi_dimsim!(order = 3)`; the method comes first in `adi::<AdiDimsim3, LineLU<f64>>()`"
)]
pub trait AdiMethod: 'static {
    /// The method's coefficients.
    const TABLEAU: GlmTableau;
}

/// A pair of general linear methods, one implicit and one explicit, that share `c`, `U` and `V`.
///
/// With `s` internal and `r` external stages, `U` is `s × r` and `V` is `r × r`. Matrices are
/// slices of rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GlmTableau {
    name: &'static str,
    order: usize,
    stage_order: usize,
    c: &'static [f64],
    u: MatrixRows,
    v: MatrixRows,
    implicit: BaseMethod,
    explicit: BaseMethod,
}

/// The matrices that differ between the implicit and the explicit method of a [`GlmTableau`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BaseMethod([MatrixRows; 3]);

impl BaseMethod {
    /// The `s × s` weights of the slopes in the internal stages.
    pub const fn a(&self) -> &'static [&'static [f64]] {
        self.0[0]
    }

    /// The `r × s` weights of the slopes in the external stages.
    pub const fn b(&self) -> &'static [&'static [f64]] {
        self.0[1]
    }

    /// The `r × (p + 1)` weights of `y, h y', h² y'', ...` in the external stages.
    pub const fn w(&self) -> &'static [&'static [f64]] {
        self.0[2]
    }
}

impl GlmTableau {
    /// For the macros, which have verified the coefficients. Not part of the stable interface.
    #[doc(hidden)]
    pub const fn __verified(
        name: &'static str,
        [order, stage_order]: [usize; 2],
        c: &'static [f64],
        [u, v]: [MatrixRows; 2],
        implicit: [MatrixRows; 3],
        explicit: [MatrixRows; 3],
    ) -> Self {
        Self { name, order, stage_order, c, u, v, implicit: BaseMethod(implicit), explicit: BaseMethod(explicit) }
    }

    /// The name in the file, or else the type's.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// The order `p`.
    pub const fn order(&self) -> usize {
        self.order
    }

    /// The order of the internal stages, which decides the order on stiff problems.
    pub const fn stage_order(&self) -> usize {
        self.stage_order
    }

    /// The times of the internal stages, as fractions of the step.
    pub const fn c(&self) -> &'static [f64] {
        self.c
    }

    /// The weights of the external stages in the internal ones.
    pub const fn u(&self) -> &'static [&'static [f64]] {
        self.u
    }

    /// The weights of the old external stages in the new ones.
    pub const fn v(&self) -> &'static [&'static [f64]] {
        self.v
    }

    /// The method for the directions already swept, and the current one.
    pub const fn implicit(&self) -> &BaseMethod {
        &self.implicit
    }

    /// The method for the directions still to come, and the explicit partition.
    pub const fn explicit(&self) -> &BaseMethod {
        &self.explicit
    }

    /// Whether the method can take adaptive steps.
    ///
    /// That takes a DIMSIM of order 2 or more: `p` stages of order `p`, all implicit, `U = I`, equal
    /// rows in `V`, and `c` rising from 0 to 1.
    pub fn has_error_estimate(&self) -> bool {
        let p = self.order;
        p >= 2
            && [self.stage_order, self.c.len(), self.v.len()] == [p; 3]
            && (self.c[0], self.c[p - 1]) == (0.0, 1.0)
            && self.c.is_sorted_by(|a, b| a < b)
            && dense(self.u).is_identity(0.0)
            && self.has_equal_v_rows()
            && (0..p).all(|i| self.implicit.a()[i][i] > 0.0)
    }

    pub(crate) fn has_equal_v_rows(&self) -> bool {
        self.v.iter().all(|row| *row == self.v[0])
    }

    /// Whether external stage `i` holds no derivatives.
    pub(crate) fn is_plain_external(&self, i: usize) -> bool {
        [self.implicit, self.explicit].iter().all(|base| base.w()[i][1..].iter().all(|&w| w == 0.0))
    }
}

pub(crate) fn dense(rows: MatrixRows) -> DMatrix<f64> {
    DMatrix::from_fn(rows.len(), rows[0].len(), |i, j| rows[i][j])
}
