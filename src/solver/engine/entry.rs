//! The ways into the engine from the solver's generic code. What lies behind them is compiled in this crate.
//!
//! They take and give the user's state.

use super::change_of_variables::Coding;
use super::checkpoint::Saved;
use super::stepping::{Advance, Engine, Point};
use crate::error::AdiError;
use crate::split::Partitioner;
use crate::step::Output;
use crate::vector::{AdiScalar, precompiled};

pub(super) type AnyEngine<'a, T> = Engine<T, dyn Partitioner<T> + 'a>;

macro_rules! entries {
    ($(fn $method:ident($engine:ident, $coding:ident $(, $name:ident: $type:ty)*) -> $result:ty $body:block)*) => {$(
        #[doc = concat!("[`Engine::", stringify!($method), "`].")]
        pub(crate) fn $method<T: AdiScalar>($engine: &mut AnyEngine<'_, T>, $($name: $type),*) -> $result {
            precompiled!(|$engine: &mut AnyEngine<'_, T> $(, $name: $type)*| -> $result {
                let mut $coding = $engine.coding.lend();
                let result = $body;
                $engine.coding = $coding;
                result
            })
        }
    )*};
}

entries! {
    fn advance(engine, coding, from: &Point<'_, T>, stop: Option<f64>, output: &mut Output<'_, T>) -> Result<Advance, AdiError> {
        if coding.variables.is_some() {
            engine.note_sizes(from.y);
        }
        let outcome = coding.with_point(from, |from| engine.advance(from, stop, output));
        if let (Some(variables), Ok(advance)) = (&coding.variables, &outcome) {
            variables.decode(advance.t, output.y, Some(output.dy), from.y);
        }
        outcome
    }
    fn arrive(engine, coding, t: f64, y: &[T]) -> () {
        coding.with_state(t, y, |y| engine.arrive(t, y))
    }
    fn check_constraints(engine, coding, t: T, y: &[T]) -> Result<(), AdiError> {
        coding.with_state(t.as_f64(), y, |y| engine.check_constraints(t, y))
    }
    fn depart(engine, coding, from: &Point<'_, T>) -> Result<Option<T>, AdiError> {
        coding.with_point(from, |from| engine.depart(from))
    }
    fn equations_hold(engine, coding, from: &Point<'_, T>) -> Result<bool, AdiError> {
        coding.with_point(from, |from| engine.equations_hold(from))
    }
    fn linearise(engine, coding, t: T, y: &[T]) -> Result<(), AdiError> {
        coding.with_state(t.as_f64(), y, |y| engine.linearise(t, y))
    }
    fn slope(engine, coding, t: T, y: &[T], dy: &mut [T]) -> Result<(), AdiError> {
        coding.with_slope(t.as_f64(), y, dy, |y, dy| engine.slope(t, y, dy))
    }
    fn stiffness(engine, coding, t: T, y: &[T]) -> Result<f64, AdiError> {
        let stack = engine.stack;
        coding.with_state(t.as_f64(), y, |y| engine.parts().2.stiffness(t, stack.state(y)))
    }
    fn take_change(engine, coding, t: f64, before: &[T], after: &[T], slope: &mut [T]) -> Result<(), AdiError> {
        change_within(engine, &mut coding, t, [before, after], slope)
    }
    fn take_over(engine, coding, t: T, y: &[T], saved: Option<(Saved<T>, u64)>) -> Result<bool, AdiError> {
        coding.with_state(t.as_f64(), y, |y| engine.take_over(t, y, saved))
    }
}

/// [`Engine::constrain`]. Equations with a mass matrix have no other variables.
pub(crate) fn constrain<T: AdiScalar>(engine: &mut AnyEngine<'_, T>, t: T, y: &mut [T]) -> Result<(), AdiError> {
    debug_assert!(engine.coding.variables.is_none());
    precompiled!(|engine: &mut AnyEngine<'_, T>, t: T, y: &mut [T]| -> Result<(), AdiError> { engine.constrain(t, y) })
}

/// The `slope` goes in at the first state, and comes out at the second.
fn change_within<T: AdiScalar>(
    engine: &mut AnyEngine<'_, T>,
    coding: &mut Coding<T>,
    t: f64,
    [before, after]: [&[T]; 2],
    slope: &mut [T],
) -> Result<(), AdiError> {
    let Some(variables) = coding.variables.clone() else { return engine.take_change(t, before, after, slope) };
    let mut old = engine.tolerances.ranks.combination(&[(1.0, before)])?;
    variables.encode(t, &mut old, Some(slope));
    coding.with_state(t, after, |new| {
        let outcome = engine.take_change(t, &old, new, slope);
        old.copy_from_slice(new);
        variables.decode(t, &mut old, Some(slope), after);
        outcome
    })
}
