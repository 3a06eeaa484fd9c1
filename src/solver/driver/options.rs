//! The user's say in how a problem is split and stepped.

use crate::schedule::Timing;
use crate::solver::control::Splitting;
use crate::split::Supply;

/// Overrides for the detection and the use of the split, and for the steps, for [`adi_with`](crate::AdiProblem::adi_with).
#[derive(Clone, Debug, Default)]
pub struct AdiOptions {
    pub(crate) shape: Option<Vec<usize>>,
    pub(crate) splitting: Splitting,
    pub(crate) supply: Supply,
    pub(crate) timing: Timing,
}

impl AdiOptions {
    /// The options that [`adi`](crate::AdiProblem::adi) uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// States the unknowns along each direction, the one that varies fastest in memory first.
    ///
    /// If the state is a multiple of their product, that is the number of species; they may be
    /// interleaved or in blocks. A shape that does not match the Jacobian runs unsplit.
    ///
    /// A builder's problem needs none. It ignores one if it has a capacity that depends on `u`, a latent heat, a bound, a
    /// layer without capacity, or given values in the state that depend on the time, since only its own split follows those.
    #[must_use]
    pub fn shape(mut self, sides: &[usize]) -> Self {
        self.shape = Some(sides.to_vec());
        self
    }

    /// Takes every step by the method without its split: by the multigrid on a box, and by the given linear
    /// solver otherwise.
    #[must_use]
    pub fn unsplit(mut self) -> Self {
        self.splitting = Splitting::Never;
        self
    }

    /// Keeps to the split even where other steps would be cheaper, so that no multigrid is built.
    ///
    /// A problem that has no split, or whose detected split stops being valid, still runs unsplit.
    /// It is refused with fixed steps on a grid of several axes that has a layer without capacity.
    #[must_use]
    pub fn always_split(mut self) -> Self {
        self.splitting = Splitting::Always;
        self
    }

    /// Takes every step by an explicit multistep formula, which solves nothing.
    ///
    /// It needs a box grid and adaptive steps. It is refused with a lower bound, a layer without capacity, lumps
    /// and algebraic equations, and wherever [`Self::bdf`] is.
    #[must_use]
    pub fn explicit(mut self) -> Self {
        self.splitting = Splitting::Explicit;
        self
    }

    /// Takes every step by an implicit backward differentiation formula, with one unsplit solve.
    ///
    /// It needs a box grid and adaptive steps. It is refused for sensitivities through the swap or across a latent heat.
    #[must_use]
    pub fn bdf(mut self) -> Self {
        self.splitting = Splitting::Bdf;
        self
    }

    /// Keeps every adaptive step to at most this length, so that none passes over a pulse that a closure hides.
    ///
    /// Make it half of the shortest pulse. If the times are known, [`Self::break_times`] is far cheaper.
    #[must_use]
    pub fn max_step(mut self, step: f64) -> Self {
        self.timing.max_step = Some(step);
        self
    }

    /// Ends a step on each of these times, at which the equations may jump or have a kink. They may be in any order.
    ///
    /// Unlike a stop time, a break time is not reported. Those of a [series](crate::Field::series) need not be listed.
    #[must_use]
    pub fn break_times(mut self, times: impl IntoIterator<Item = f64>) -> Self {
        let mut times: Vec<f64> = times.into_iter().collect();
        times.sort_by(f64::total_cmp);
        times.dedup();
        self.timing.break_times = times.into();
        self
    }

    /// Takes the Jacobian from `jacobian_inplace` alone, and never calls `jac_mul_inplace`.
    ///
    /// Without this, one product is tried, and if it panics or computes nothing the same is done.
    /// The option spares that panic's message, and is needed where panics abort.
    #[must_use]
    pub fn assembled_jacobian(mut self) -> Self {
        self.supply = Supply::MatrixOnly;
        self
    }
}
