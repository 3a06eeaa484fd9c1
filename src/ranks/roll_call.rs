//! Opens every call from the user that communicates, so that ranks that are out of step get an error, and do not hang.

use super::Ranks;
use crate::error::AdiError;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Build,
    Start,
    Step,
    Steady,
    Save,
    Query,
    Function,
    Write,
    Update,
    /// It must be the last, to show in a maximum.
    Leave,
}

/// Why the ranks cannot go on together: what every rank must do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OutOfStep(pub &'static str);

const OTHER_CALL: OutOfStep = OutOfStep(
    "must make the same calls on a distributed problem, in the same order; one has made another, or dropped its problem",
);
const OTHER_VALUES: OutOfStep =
    OutOfStep("must give the same grid, parameters, options, times and arguments; those of this call differ");
const OTHER_THREAD: OutOfStep =
    OutOfStep("must use a distributed problem on the thread that built it, and before MPI is finalised");

impl From<OutOfStep> for AdiError {
    fn from(OutOfStep(requirement): OutOfStep) -> Self {
        Self::InvalidInput { name: "every rank", requirement }
    }
}

/// Numbers in a form that can be an argument of a call.
pub(crate) fn bits(values: &[f64]) -> Vec<u64> {
    values.iter().map(|value| value.to_bits()).collect()
}

impl Ranks {
    /// Fails unless all ranks are making this call with these `arguments`.
    pub fn meet(&self, call: Call, arguments: impl Hash) -> Result<(), OutOfStep> {
        self.meet_with(call, arguments, [false; 2]).map(drop)
    }

    /// Opens a call as [`Self::meet`] does, and shares two flags on the way. Returns whether each is set on any rank.
    pub fn meet_with(&self, call: Call, arguments: impl Hash, flags: [bool; 2]) -> Result<[bool; 2], OutOfStep> {
        let Some(team) = &self.0 else { return Ok(flags) };
        if !team.transport.is_at_hand() {
            return Err(OTHER_THREAD);
        }
        if team.is_broken_up.load(Relaxed) {
            return Err(OTHER_CALL);
        }
        let mut hasher = DefaultHasher::new();
        arguments.hash(&mut hasher);
        let (call, hash) = (f64::from(call as u8), (hasher.finish() >> 12) as f64);
        let [last_call, first_call, most, least, flags @ ..] =
            self.maxima([call, -call, hash, -hash, flags[0].into(), flags[1].into()]);
        if last_call != -first_call {
            team.is_broken_up.store(last_call == f64::from(Call::Leave as u8), Relaxed);
            return Err(OTHER_CALL);
        }
        if most == -least { Ok(flags.map(|flag| flag > 0.0)) } else { Err(OTHER_VALUES) }
    }
}
