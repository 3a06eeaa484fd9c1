//! How the ranks share a problem, and how functions of the whole state see it then.

// Only a distributed problem has a choice.
#![cfg_attr(not(feature = "mpi"), allow(dead_code))]

use super::functions::{Functions, StateFunction};
use crate::grid::error::GridError;
use crate::ranks::{Call, Division, Ranks};
use crate::vector::AdiScalar;

/// How the results that a function gives for each rank's part of the state make those for the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reduction {
    /// Their sum. A term that does not come from the state must be divided among the ranks.
    Sum,
    /// The least of them.
    Min,
    /// The largest of them.
    Max,
}

/// What a root function is given.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) enum RootView {
    Part(Reduction),
    Sensors,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sharing {
    pub division: Division,
    pub roots: Option<RootView>,
    pub outputs: Option<Reduction>,
}

impl Sharing {
    /// One process with the whole state, to which any reduction does nothing.
    pub const NONE: Self = Self {
        division: Division { ranks: Ranks::ALONE, pieces: None },
        roots: Some(RootView::Part(Reduction::Sum)),
        outputs: Some(Reduction::Sum),
    };

    /// Makes functions of a rank's part into those of the whole state. `readings` gives the sensors' function, if there are any.
    pub(super) fn apply<T: AdiScalar>(
        &self,
        Functions { root, out, reset }: Functions<T>,
        readings: impl Fn() -> Result<Option<StateFunction<T>>, GridError>,
    ) -> Result<Functions<T>, GridError> {
        let (ranks, refuse) = (&self.division.ranks, |name, requirement| GridError::InvalidInput { name, requirement });
        let root =
            root.map(|root| match self.roots {
                Some(RootView::Part(reduction)) => Ok(root.reduced(ranks.clone(), reduction)),
                Some(RootView::Sensors) => Ok(root
                    .after(readings()?.ok_or(refuse("`roots_of_sensors`", "needs sensors; set them with `sensors`"))?)),
                None => Err(refuse(
                    "the root function",
                    "would see one rank's part of the state; choose `Distribution::roots` or `roots_of_sensors`",
                )),
            });
        let out = readings()?.map(Ok).or(out.map(|out| {
            let requirement =
                "would see one rank's part of the state; choose `Distribution::outputs`, or use `sensors`";
            Ok(out.reduced(ranks.clone(), self.outputs.ok_or(refuse("the output function", requirement))?))
        }));
        Ok(Functions { root: root.transpose()?, out: out.transpose()?, reset })
    }
}

impl<T: AdiScalar> StateFunction<T> {
    /// A result is NaN if it is on any rank, or if the ranks are out of step.
    pub fn reduced(self, ranks: Ranks, reduction: Reduction) -> Self {
        if ranks.is_alone() {
            return self;
        }
        let Self { call, outputs, .. } = self;
        let whole = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
            if let Err(fault) = ranks.meet(Call::Function, (t.as_f64().to_bits(), outputs)) {
                log::error!("{}", GridError::out_of_step(fault));
                return out.fill(T::of(f64::NAN));
            }
            call(y, p, t, out);
            let sign = if reduction == Reduction::Min { -1.0 } else { 1.0 };
            let flagged = out.iter().flat_map(|own| [sign * own.as_f64(), own.as_f64().is_nan().into()]);
            let mut values: Vec<f64> = flagged.collect();
            if reduction == Reduction::Sum {
                ranks.add_up(&mut values)
            } else {
                ranks.maximise(&mut values)
            }
            for (out, &[value, faults]) in out.iter_mut().zip(values.as_chunks().0) {
                *out = T::of(if faults > 0.0 { f64::NAN } else { sign * value });
            }
        };
        Self::new(Box::new(whole), outputs)
    }

    /// With the results of another in place of the state.
    fn after(self, Self { call: first, outputs: count, .. }: Self) -> Self {
        let Self { call, outputs, .. } = self;
        let both = move |y: &[T], p: &[T], t: T, out: &mut [T]| {
            let mut values = vec![T::ZERO; count];
            first(y, p, t, &mut values);
            call(&values, p, t, out);
        };
        Self::new(Box::new(both), outputs)
    }
}
