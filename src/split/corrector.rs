//! What the [multistep formulas](crate::multistep) know of a problem.

use super::{Partitions, Variation};
use crate::error::AdiError;
use crate::vector::{AdiScalar, Lanes, Pack, Stage, in_packs, precompiled, with_lanes};

/// What each kind of work costs for a problem. The unit is about a nanosecond for each unknown. The figures follow from
/// the kinds of its terms and never from a clock, so a run takes the same steps on any machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prices {
    /// The right-hand side.
    pub rhs: f64,
    /// A [`Sweep`]. It is infinite if the problem cannot take explicit steps.
    pub sweep: f64,
    /// A stage of a split, in all its partitions.
    pub split_stage: f64,
    /// A guess at an implicit solve, until some have been counted.
    pub solve: f64,
    /// A new Jacobian for the multigrid.
    pub jacobian: f64,
    /// Whether the equations are known not to depend on the time.
    pub is_autonomous: bool,
    /// Whether [`Spectrum::turning`] is known.
    pub is_spectrum_known: bool,
    /// Whether something may flow, and whether materials are known to meet.
    pub has_flow: bool,
    pub has_layers: bool,
    /// Whether the slope of a variation may jump at a value of the state, as it does where a node begins to melt.
    pub may_have_kinks: bool,
}

/// What explicit steps have to know of the eigenvalues of the Jacobian.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spectrum {
    /// A bound on their size.
    pub radius: f64,
    /// One over the longest `γh` at which those of a flow stay near enough to the real axis; zero if none is known.
    pub turning: f64,
    /// Whether they are the same at all states and times.
    pub is_constant: bool,
}

/// The weights of a [`Sweep`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct SweepWeights {
    pub older: f64,
    pub residual: f64,
    pub gamma_h: f64,
}

impl SweepWeights {
    /// A pack of the next iterate.
    #[inline(always)]
    pub fn next<T: AdiScalar, L: Lanes<T>>(
        self,
        lanes: L,
        f: L::Pack,
        [y, known, older]: [&[T]; 3],
        at: usize,
    ) -> L::Pack {
        let y = lanes.load(y, at);
        let residual = lanes.splat(T::of(self.gamma_h)).mul_add(f, lanes.load(known, at) - y);
        let mut change = lanes.splat(T::of(self.residual)) * residual;
        // Before the first sweep the vector may hold anything.
        if self.older != 0.0 {
            change = lanes.splat(T::of(self.older)).mul_add(lanes.load(older, at) - y, change);
        }
        (y + change).flushed()
    }
}

/// One iteration on `Y = known + γh f(Y)`. It replaces the iterate before `y` with the next one:
/// `y + older · (that − y) + residual · (known + γh f(y) − y)`.
#[derive(Clone, Copy)]
pub(crate) struct Sweep<'a, T> {
    pub weights: SweepWeights,
    pub y: &'a [T],
    pub known: &'a [T],
}

impl<T: AdiScalar> Sweep<'_, T> {
    pub fn apply(&self, f: &[T], iterate: &mut [T]) {
        let sweep = self;
        precompiled!(|sweep: &Sweep<'_, T>, f: &[T], iterate: &mut [T]| {
            let (length, weights) = (iterate.len(), sweep.weights);
            let (y, known, f) = (&sweep.y[..length], &sweep.known[..length], &f[..length]);
            with_lanes!(T, |lanes| in_packs!(length, |lanes, at| {
                weights.next(lanes, lanes.load(f, at), [y, known, iterate], at).store(iterate, at);
            }));
        });
    }
}

/// The whole right-hand side of a problem on a box.
pub(crate) trait Corrector<T>: Partitions<T> {
    fn spectrum(&mut self, t: T, y: &[T]) -> Result<Spectrum, AdiError>;

    /// Turns to a variation, which the next two methods may then be `of`. Those at one point come in order.
    fn vary(&mut self, variation: Variation<'_, T>) -> Result<(), AdiError>;

    fn sweep(
        &mut self,
        t: T,
        sweep: Sweep<'_, T>,
        of: Option<Variation<'_, T>>,
        iterate: &mut [T],
    ) -> Result<(), AdiError>;

    /// Solves for `Y` from a guess, to within so many tolerances, and leaves the known part alone. With `is_direct` it
    /// factorises a narrow matrix, which pays if `γh` keeps to the values that [`Partitions::rung_below`] gives.
    fn correct(
        &mut self,
        stage: &mut Stage<'_, T>,
        of: Option<Variation<'_, T>>,
        allowed: f64,
        is_direct: bool,
    ) -> Result<(), AdiError>;
}
