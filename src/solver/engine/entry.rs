//! The ways into the engine from the solver's generic code. What lies behind them is compiled in this crate.
//!
//! They take and give the user's state.

use super::breaks::Cause;
use super::change_of_variables::ChangeOfVariables;
use super::checkpoint::Saved;
use super::stepping::{Advance, Engine, SolutionPoint};
use crate::error::AdiError;
use crate::solver::control::Splitting;
use crate::split::Partitioner;
use crate::step::Output;
use crate::vector::{AdiScalar, precompiled};

pub(super) type AnyEngine<'a, T> = Engine<T, dyn Partitioner<T> + 'a>;

macro_rules! entries {
    ($(fn $method:ident($engine:ident, $change_of_variables:ident $(, $name:ident: $type:ty)*) -> $result:ty $body:block)*) => {$(
        #[doc = concat!("[`Engine::", stringify!($method), "`].")]
        pub(crate) fn $method<T: AdiScalar>($engine: &mut AnyEngine<'_, T>, $($name: $type),*) -> $result {
            precompiled!(|$engine: &mut AnyEngine<'_, T> $(, $name: $type)*| -> $result {
                let mut $change_of_variables = $engine.change_of_variables.lend();
                let result = $body;
                $engine.change_of_variables = $change_of_variables;
                result
            })
        }
    )*};
}

entries! {
    fn advance(engine, change_of_variables, from: &SolutionPoint<'_, T>, stop: Option<f64>, output: &mut Output<'_, T>) -> Result<Advance, AdiError> {
        let mut outcome = Ok(None);
        if change_of_variables.variables.is_some() {
            engine.note_sizes(from.y);
            outcome = engine.continue_multisteps(from, stop, output);
        }
        let outcome = match outcome {
            Ok(Some(advance)) => Ok(advance),
            _ => change_of_variables.with_point(from, |from| {
                outcome.map(drop).or_else(|error| engine.recover(error, from))?;
                engine.advance(from, stop, output)
            }),
        };
        if let (Some(variables), Ok(advance)) = (&change_of_variables.variables, &outcome) {
            variables.decode(advance.t, output.y, Some(output.dy), from.y);
        }
        outcome
    }
    fn arrive(engine, change_of_variables, t: f64, y: &[T]) -> () {
        change_of_variables.with_state(t, y, |y| engine.arrive(t, y))
    }
    fn reach_break(engine, change_of_variables, at: &SolutionPoint<'_, T>, cause: Cause, span: f64) -> () {
        change_of_variables.with_point(&SolutionPoint { h: -at.h, ..*at }, |own| engine.reach_break(&SolutionPoint { h: at.h, ..*own }, cause, span))
    }

    fn cross_break(engine, change_of_variables, at: &SolutionPoint<'_, T>, stop: Option<f64>) -> bool {
        change_of_variables.with_point(at, |at| engine.cross_break(at, stop))
    }

    fn check_constraints(engine, change_of_variables, t: T, y: &[T]) -> Result<(), AdiError> {
        change_of_variables.with_state(t.as_f64(), y, |y| engine.check_constraints(t, y))
    }
    fn depart(engine, change_of_variables, from: &SolutionPoint<'_, T>) -> Result<Option<T>, AdiError> {
        match engine.trajectory.is_live && engine.trajectory.slope_at_stop.is_none() {
            true => Ok(None),
            false => change_of_variables.with_point(from, |from| engine.depart(from)),
        }
    }
    fn equations_hold(engine, change_of_variables, from: &SolutionPoint<'_, T>) -> Result<bool, AdiError> {
        change_of_variables.with_point(from, |from| engine.equations_hold(from))
    }
    fn linearise(engine, change_of_variables, t: T, y: &[T]) -> Result<(), AdiError> {
        change_of_variables.with_state(t.as_f64(), y, |y| engine.linearise(t, y))
    }
    fn slope(engine, change_of_variables, t: T, y: &[T], dy: &mut [T]) -> Result<(), AdiError> {
        change_of_variables.with_slope(t.as_f64(), y, dy, |y, dy| engine.slope(t, y, dy))
    }
    fn stiffness(engine, change_of_variables, t: T, y: &[T]) -> Result<f64, AdiError> {
        let stack = engine.stack;
        change_of_variables.with_state(t.as_f64(), y, |y| engine.parts().2.stiffness(t, stack.state(y)))
    }
    fn take_change(engine, change_of_variables, t: f64, before: &[T], after: &[T], slope: &mut [T]) -> Result<(), AdiError> {
        change_within(engine, &mut change_of_variables, t, [before, after], slope)
    }
    fn take_over(engine, change_of_variables, t: T, y: &[T], saved: Option<(Saved<T>, u64)>) -> Result<bool, AdiError> {
        change_of_variables.with_state(t.as_f64(), y, |y| engine.take_over(t, y, saved))
    }
}

/// [`Engine::constrain`]. Equations with a mass matrix have no other variables.
pub(crate) fn constrain<T: AdiScalar>(engine: &mut AnyEngine<'_, T>, t: T, y: &mut [T]) -> Result<(), AdiError> {
    debug_assert!(engine.change_of_variables.variables.is_none());
    precompiled!(|engine: &mut AnyEngine<'_, T>, t: T, y: &mut [T]| -> Result<(), AdiError> { engine.constrain(t, y) })
}

/// [`Engine::renew`].
pub(crate) fn renew<T: AdiScalar>(
    engine: &mut AnyEngine<'_, T>,
    splitting: Splitting,
    t: T,
    y: &[T],
) -> Result<(), AdiError> {
    precompiled!(|engine: &mut AnyEngine<'_, T>, splitting: Splitting, t: T, y: &[T]| -> Result<(), AdiError> {
        engine.renew(splitting, t, y)
    })
}

/// [`Engine::allow_multisteps`].
pub(crate) fn allow_multisteps<T: AdiScalar>(engine: &mut AnyEngine<'_, T>) -> Result<(), AdiError> {
    precompiled!(|engine: &mut AnyEngine<'_, T>| -> Result<(), AdiError> { engine.allow_multisteps() })
}

/// The `slope` goes in at the first state, and comes out at the second.
fn change_within<T: AdiScalar>(
    engine: &mut AnyEngine<'_, T>,
    change_of_variables: &mut ChangeOfVariables<T>,
    t: f64,
    [before, after]: [&[T]; 2],
    slope: &mut [T],
) -> Result<(), AdiError> {
    let Some(variables) = change_of_variables.variables.clone() else {
        return engine.take_change(t, before, after, slope);
    };
    let mut old = engine.tolerances.ranks.combination(&[(1.0, before)])?;
    variables.encode(t, &mut old, Some(slope));
    change_of_variables.with_state(t, after, |new| {
        let outcome = engine.take_change(t, &old, new, slope);
        old.copy_from_slice(new);
        variables.decode(t, &mut old, Some(slope), after);
        outcome
    })
}
