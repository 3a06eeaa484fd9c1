//! Small values, above all errors, as numbers that can go to the other ranks.

use crate::error::AdiError;
use diffsol::DiffsolError;
use diffsol::error::OdeSolverError;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::slice::Iter;
use std::sync::{Mutex, PoisonError};

/// A serialisation crate would add its traits to the public errors, and cannot make their `&'static str`.
pub(crate) trait Wire: Sized {
    fn write(&self, words: &mut Vec<f64>);
    /// Takes what [`Self::write`] has given.
    fn read(words: &mut Iter<'_, f64>) -> Self;
}

impl Wire for f64 {
    fn write(&self, words: &mut Vec<f64>) {
        words.push(*self);
    }

    fn read(words: &mut Iter<'_, f64>) -> Self {
        *words.next().expect("all ranks run the same program")
    }
}

/// For a type that converts to one that has it already, and back.
macro_rules! wire_as {
    ($($type:ty => $other:ty, |$own:ident| $there:expr, |$read:ident| $back:expr;)*) => {$(
        impl Wire for $type {
            fn write(&self, words: &mut Vec<f64>) {
                let $own = self;
                <$other>::write(&$there, words);
            }

            fn read(words: &mut Iter<'_, f64>) -> Self {
                let $read = <$other>::read(words);
                $back
            }
        }
    )*};
}

wire_as! {
    u8 => f64, |byte| f64::from(*byte), |word| word as u8;
    usize => f64, |count| f64::from_bits(*count as u64), |word| word.to_bits() as usize;
    String => Vec<u8>, |text| text.clone().into_bytes(), |bytes| String::from_utf8_lossy(&bytes).into_owned();
    &'static str => String, |text| text.to_string(), |text| interned(text);
    PathBuf => String, |path| path.display().to_string(), |text| text.into();
    Option<f64> => Vec<f64>, |value| Vec::from_iter(*value), |values| values.first().copied();
    // This is the only one of diffsol's errors that a rank can meet alone.
    DiffsolError => String,
        |error| match error {
            Self::OdeSolverError(OdeSolverError::StateProblemMismatch) => String::new(),
            other => other.to_string(),
        },
        |text| if text.is_empty() { OdeSolverError::StateProblemMismatch } else { OdeSolverError::Other(text) }.into();
}

/// The texts are the program's own literals, so few are ever kept.
fn interned(text: String) -> &'static str {
    static KNOWN: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let text = known.get(&text[..]).copied().unwrap_or_else(|| text.leak());
    known.insert(text);
    text
}

impl<V: Wire> Wire for Vec<V> {
    fn write(&self, words: &mut Vec<f64>) {
        self.len().write(words);
        self.iter().for_each(|value| value.write(words));
    }

    fn read(words: &mut Iter<'_, f64>) -> Self {
        (0..usize::read(words)).map(|_| V::read(words)).collect()
    }
}

/// Implements [`Wire`] for an enum, from all its variants and their fields.
macro_rules! wire_variants {
    ($type:ty: $($variant:ident { $($field:ident),* })* $(; $wrapper:ident)?) => {
        impl $crate::ranks::Wire for $type {
            fn write(&self, words: &mut Vec<f64>) {
                match self {
                    $(Self::$variant { $($field),* } => {
                        stringify!($variant).write(words);
                        $($field.write(words);)*
                    })*
                    $(Self::$wrapper(inner) => {
                        stringify!($wrapper).write(words);
                        inner.write(words);
                    })?
                }
            }

            fn read(words: &mut std::slice::Iter<'_, f64>) -> Self {
                match &String::read(words)[..] {
                    $(stringify!($variant) => Self::$variant { $($field: $crate::ranks::Wire::read(words)),* },)*
                    $(stringify!($wrapper) => Self::$wrapper($crate::ranks::Wire::read(words)),)?
                    _ => unreachable!("all ranks run the same program"),
                }
            }
        }
    };
}
pub(crate) use wire_variants;

wire_variants! {
    AdiError:
    InvalidInput { name, requirement }
    WrongLength { name, expected, found }
    Unsupported { feature, remedy }
    NoErrorEstimate { method }
    SplitMismatch { t, index, sum, rhs }
    NotLinear { partition, t }
    InvalidCoefficient { t, cause }
    OutOfRange { t, cause }
    NotDifferentiable { parameter, value, cause }
    NotFinite { t, h, remedy }
    SingularStage { partition, t, h, remedy }
    NewtonFailed { partition, t, h, failures, remedy }
    MultigridFailed { t, h, remedy }
    StepTooSmall { t, h, remedy }
    TooManyRejections { t, h, failures, remedy }
    TooManySteps { t, h, steps, remedy }
    EndlessRun { t }
    ToleranceNotHeld { t, h, error, remedy }
    OutOfMemory { bytes, remedy }
    Unstable { t, h, remedy }
    NoSteadyState { cause }
    SteadyStateNotFound { cause }
    RestartFile { cause };
    Diffsol
}
