//! Tells from the course of a transient that it will never settle.

use crate::error::AdiError;
use crate::ranks::Ranks;

/// The growth of the state, and that of its speed before a failed step, that count as a runaway.
const BOUNDLESS: f64 = 1e30;
const RACING: f64 = 1e3;
/// A speed counts as a drift once it has held while the time grew by the first factor, and up to the second many times
/// the fastest time scale. A slower decay would be lost in rounding.
const DRIFT_SPAN: f64 = 1e4;
const DRIFT_END: f64 = 1e12;
/// The growth of the stiffness that makes a state of rest suspect.
const STIFFENING: f64 = 1e6;
/// The steps over which an oscillation is judged, and in how many such windows in a row it must be seen.
const WINDOW: usize = 400;
const WINDOWS: usize = 3;

pub(super) struct Watch {
    ranks: Ranks,
    stiffness: f64,
    start: Vec<f64>,
    first_size: f64,
    speed: f64,
    least_speed: f64,
    peak_speed: f64,
    /// Since when the mean speed has been near some value.
    plateau: (f64, f64),
    window: Window,
    /// The peak speed of the window before, and the windows in a row that have come back to their start as fast.
    last_peak: f64,
    returns: usize,
}

struct Window {
    start: Vec<f64>,
    steps: usize,
    path: f64,
    peak_speed: f64,
}

impl Window {
    fn at(u: &[f64]) -> Self {
        Self { start: u.to_vec(), steps: 0, path: 0.0, peak_speed: 0.0 }
    }
}

fn no_steady_state(cause: &str) -> AdiError {
    AdiError::NoSteadyState { cause: cause.to_owned() }
}

fn runaway() -> AdiError {
    no_steady_state("the solution runs away from this start; weaken the source that grows with it, or cool the body")
}

impl Watch {
    /// `least_size` stands in for the size of a start at zero.
    pub fn new(ranks: &Ranks, start: &[f64], least_size: f64, stiffness: f64) -> Self {
        let mut watch = Self {
            ranks: ranks.clone(),
            stiffness,
            start: start.to_vec(),
            first_size: 0.0,
            speed: 0.0,
            least_speed: f64::INFINITY,
            peak_speed: 0.0,
            plateau: (0.0, 0.0),
            window: Window::at(start),
            last_peak: f64::INFINITY,
            returns: 0,
        };
        watch.first_size = watch.largest(start.iter().copied()) + least_size;
        watch
    }

    fn largest(&self, values: impl Iterator<Item = f64>) -> f64 {
        self.ranks.max(values.fold(0.0, |largest, value| value.abs().max(largest)))
    }

    /// Whether the solution has slowed down from its fastest.
    pub fn has_slowed(&self) -> bool {
        self.speed <= 0.5 * self.peak_speed
    }

    /// Follows a step of length `h` that has made a `change`, and ended in `u` at the time `t`.
    pub fn follow(&mut self, (t, h): (f64, f64), u: &[f64], change: &[f64]) -> Result<(), AdiError> {
        let distance = self.largest(change.iter().copied());
        self.speed = distance / h;
        (self.least_speed, self.peak_speed) = (self.least_speed.min(self.speed), self.peak_speed.max(self.speed));
        let mean_speed = self.largest(u.iter().zip(&self.start).map(|(u, start)| u - start)) / t;
        if (mean_speed - self.plateau.1).abs() >= 0.2 * mean_speed {
            self.plateau = (t, mean_speed);
        }
        let size = self.largest(u.iter().copied());
        if t > DRIFT_SPAN * self.plateau.0 && (t * self.stiffness > DRIFT_END || size > BOUNDLESS * self.first_size) {
            return Err(no_steady_state(
                "the solution keeps changing at the same rate, as a closed body with a net source does; \
                 balance the sources, or open a wall",
            ));
        }
        if size > BOUNDLESS * self.first_size {
            return Err(runaway());
        }

        // Summed over the entries, the path of a front is no longer than its net change.
        let own = self.ranks.sum(change.iter().map(|change| change.abs()).sum());
        let Window { steps, path, peak_speed, .. } = &mut self.window;
        (*steps, *path, *peak_speed) = (*steps + 1, *path + own, peak_speed.max(own / h));
        if *steps == WINDOW {
            let Window { start, path, peak_speed, .. } = std::mem::replace(&mut self.window, Window::at(u));
            let net = self.ranks.sum(u.iter().zip(start).map(|(u, start)| (u - start).abs()).sum());
            let has_returned = net < 0.3 * path && peak_speed > 0.98 * self.last_peak;
            (self.last_peak, self.returns) = (peak_speed, if has_returned { self.returns + 1 } else { 0 });
        }
        match self.returns < WINDOWS {
            true => Ok(()),
            false => {
                Err(no_steady_state("the solution keeps oscillating from this start; follow it in time with `adi`"))
            }
        }
    }

    /// Fails if the equations have become so stiff by the time `t` that a net source would be lost in their rounding.
    pub fn check_rounding(&self, t: f64, stiffness: f64) -> Result<(), AdiError> {
        if stiffness <= STIFFENING * self.stiffness || t * stiffness * f64::EPSILON < 1.0 {
            return Ok(());
        }
        let cause =
            "the solution has gone to where rounding hides its sources; check for a closed part with a net source";
        Err(AdiError::SteadyStateNotFound { cause: cause.to_owned() })
    }

    /// What the failure of a step means.
    pub fn explain(&self, error: AdiError) -> AdiError {
        let is_racing = self.speed > RACING * self.least_speed && !self.has_slowed();
        match error {
            AdiError::OutOfRange { .. } | AdiError::InvalidCoefficient { .. } | AdiError::OutOfMemory { .. } => error,
            _ if is_racing => runaway(),
            _ => AdiError::SteadyStateNotFound { cause: format!("in pseudo-time, {error}") },
        }
    }
}
