//! The ways into the engine from the solver's generic code. What lies behind them is compiled in this crate.

use super::checkpoint::Saved;
use super::engine::{Advance, Engine, Point};
use crate::error::AdiError;
use crate::split::Partitioner;
use crate::step::Output;
use crate::vector::{AdiScalar, precompiled};

type AnyEngine<'a, T> = Engine<T, dyn Partitioner<T> + 'a>;

macro_rules! entries {
    ($(fn $method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("[`Engine::", stringify!($method), "`].")]
        pub(super) fn $method<T: AdiScalar>(engine: &mut AnyEngine<'_, T>, $($name: $type),*) -> $result {
            precompiled!(|engine: &mut AnyEngine<'_, T> $(, $name: $type)*| -> $result { engine.$method($($name),*) })
        }
    )*};
}

entries! {
    fn advance(from: &Point<'_, T>, stop: Option<f64>, output: &mut Output<'_, T>) -> Result<Advance, AdiError>;
    fn arrive(t: f64, y: &[T]) -> ();
    fn check_constraints(t: T, y: &[T]) -> Result<(), AdiError>;
    fn depart(from: &Point<'_, T>) -> Result<Option<T>, AdiError>;
    fn equations_hold(from: &Point<'_, T>) -> Result<bool, AdiError>;
    fn slope(t: T, y: &[T], dy: &mut [T]) -> Result<(), AdiError>;
    fn take_change(t: f64, before: &[T], after: &[T], slope: &mut [T]) -> Result<(), AdiError>;
    fn take_over(t: T, y: &[T], saved: Option<(Saved<T>, u64)>) -> Result<bool, AdiError>;
}
