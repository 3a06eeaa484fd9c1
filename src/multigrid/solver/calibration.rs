//! The measurement that tells the iteration when to stop, and which coarse levels to use.
//!
//! A preconditioned residual is the error only in the modes that the preconditioner sees. Two
//! conductors that share a coarse cell can hide one. So the solver first solves a system whose
//! solution it knows, and measures how large the error is beside that residual.

use super::{BoxSolver, Jacobian};
use crate::error::AdiError;
use crate::multigrid::breakdown::Breakdown;
use crate::multigrid::clusters::Clusters;
use crate::multigrid::cycle::{Coarsening, Hierarchy};
use crate::vector::{Simd, dot, pseudo_random};

/// The reduction of the error over which the iteration is measured.
const CALIBRATED_REDUCTION: f64 = 2e-3;
/// A measurement holds for steps up to this many times longer, and for this many new Jacobians.
const CALIBRATED_RANGE: f64 = 8.0;
const CALIBRATED_JACOBIANS: usize = 8;
/// The cycles for that reduction past which a small grid is solved directly, and past which the multigrid has failed.
const SLOW_CYCLES: usize = 16;
const MOST_CYCLES: usize = 160;
/// The most that a small grid's direct solve may take, as the operations of a banded LU.
const SMALL_GRID_WORK: f64 = 3e8;
/// The least ratio of error to residual that is believed, and the one from which a mode counts as hidden.
const LEAST_ERROR_RATIO: f64 = 0.3;
const HIDDEN_ERROR_RATIO: f64 = 3.0;
/// The effort past which the other coarsening is tried, and what a cycle on clusters counts as.
const FAIR_EFFORT: f64 = 10.0;
const CLUSTER_CYCLE: f64 = 1.5;
/// What one counts as whose cells bridge a gap. Its errors gather in islands, where nothing damps them.
const BRIDGING_CYCLE: f64 = 4.0;
/// The most cycles that the light multigrid may take for that reduction, and its largest error ratio.
const MOST_LIGHT_CYCLES: usize = 14;
const MOST_LIGHT_ERROR_RATIO: f64 = 12.0;

/// How well the multigrid works, as last measured.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Calibration {
    pub(super) sign: f64,
    /// The smallest shift that it is good for; zero before the first measurement.
    shift: f64,
    /// The largest error, over the preconditioned residual.
    pub(super) error_ratio: f64,
    /// Whether a sparse LU has to take its place.
    pub(super) has_failed: bool,
    pub(super) jacobians_since: usize,
    pub(super) coarsening: Coarsening,
    pub(super) is_bridging: bool,
    /// The effort of the other coarsening, when it was last tried.
    other_effort: f64,
    /// Whether [`Coarsening::Halves`] has had its chance.
    pub(super) has_tried_halves: bool,
}

impl Calibration {
    pub(super) fn for_sign(sign: f64) -> Self {
        Self { sign, ..Self::default() }
    }

    /// Starts afresh with another coarsening.
    pub(super) fn turn_to(&mut self, coarsening: Coarsening) {
        *self = Self { coarsening, has_tried_halves: true, ..Self::for_sign(self.sign) };
    }

    pub(super) fn has_planes(&self) -> bool {
        self.has_tried_halves && self.coarsening == Coarsening::Planes
    }

    /// A slow solve calls for a new measurement, unless the other coarsening has been tried already.
    pub(super) fn note_solve(&mut self, cycles: usize) {
        if cycles as f64 > 2.0 * FAIR_EFFORT && self.other_effort == 0.0 {
            self.jacobians_since = CALIBRATED_JACOBIANS;
        }
    }

    pub(super) fn holds_at(&self, shift: f64) -> bool {
        match self.has_failed {
            true => shift < CALIBRATED_RANGE.powi(2) * self.shift || shift == 0.0,
            false => self.error_ratio > 0.0 && shift >= self.shift && self.jacobians_since < CALIBRATED_JACOBIANS,
        }
    }
}

#[derive(Clone, Copy)]
struct Measurement {
    coarsening: Coarsening,
    is_bridging: bool,
    cycles: usize,
    error_ratio: f64,
    has_converged: bool,
}

impl Measurement {
    /// About the cycles on planes that a solve takes as long as. A hidden mode makes it go on to a smaller residual.
    fn effort(&self) -> f64 {
        let further = 1.0 + (LEAST_ERROR_RATIO / self.error_ratio).log(CALIBRATED_REDUCTION);
        let cycle = match self.coarsening {
            Coarsening::Clusters => CLUSTER_CYCLE,
            Coarsening::Planes if self.is_bridging => BRIDGING_CYCLE,
            Coarsening::Planes | Coarsening::Halves => 1.0,
        };
        self.cycles as f64 * further * cycle
    }
}

impl BoxSolver {
    fn hierarchy(&mut self) -> &mut Hierarchy {
        self.hierarchy.as_mut().expect("`factorise` has made it")
    }

    /// Measures the factorised hierarchy, and changes its coarsening if that does badly and the other better.
    pub(super) fn calibrate(&mut self, jacobian: &mut dyn Jacobian, shift: f64) -> Result<(), Breakdown> {
        let size = self.rhs.len() as f64;
        let longest = jacobian.shape().directions().map(|axis| axis.layout.length).max().unwrap_or(1);
        // No rank has the whole of a distributed grid to factorise.
        let is_small = jacobian.halo().ranks().is_alone() && size * (size / longest as f64).powi(2) <= SMALL_GRID_WORK;
        if self.calibration.coarsening == Coarsening::Halves {
            let Measurement { error_ratio, has_converged, .. } =
                self.measure(jacobian, shift, Coarsening::Halves, MOST_LIGHT_CYCLES)?;
            if has_converged && error_ratio <= MOST_LIGHT_ERROR_RATIO {
                self.calibration = Calibration {
                    shift: shift / CALIBRATED_RANGE,
                    error_ratio,
                    jacobians_since: 0,
                    ..self.calibration
                };
                return Ok(());
            }
            self.calibration.turn_to(Coarsening::Planes);
            self.hierarchy().factorise(shift, Coarsening::Planes)?;
        }
        let Calibration { sign, coarsening, mut other_effort, has_tried_halves, .. } = self.calibration;
        let most_cycles = if is_small { SLOW_CYCLES } else { MOST_CYCLES };
        let mut best = self.measure(jacobian, shift, coarsening, most_cycles)?;
        let is_poor = best.is_bridging || best.effort() > FAIR_EFFORT;
        if is_poor && best.effort() > other_effort && Clusters::suit(self.hierarchy().stencil()) {
            let other = if coarsening == Coarsening::Planes { Coarsening::Clusters } else { Coarsening::Planes };
            // One that is singular, or does not fit in memory, is not tried again.
            let is_ready = self.hierarchy().factorise(shift, other).is_ok();
            let tried = is_ready
                .then(|| self.measure(jacobian, shift, other, most_cycles.min(best.effort() as usize)))
                .transpose()?;
            match tried.filter(|tried| tried.has_converged && tried.effort() < best.effort()) {
                Some(better) => other_effort = std::mem::replace(&mut best, better).effort(),
                None => {
                    other_effort = tried.map_or(f64::INFINITY, |tried| tried.effort());
                    self.hierarchy().factorise(shift, coarsening)?;
                }
            }
        }
        let Measurement { coarsening, is_bridging, error_ratio, has_converged, .. } = best;
        // A mode that is hidden at all becomes more so in proportion to the step.
        let range = if has_converged && error_ratio > HIDDEN_ERROR_RATIO { 2.0 } else { CALIBRATED_RANGE };
        self.calibration = Calibration {
            sign,
            shift: shift / range,
            error_ratio,
            has_failed: !has_converged && (is_small || jacobian.is_assembled()),
            jacobians_since: 0,
            coarsening,
            is_bridging,
            other_effort,
            has_tried_halves,
        };
        Ok(())
    }

    /// Solves for a known solution, with a restart wherever the basis is full.
    fn measure(
        &mut self,
        jacobian: &mut dyn Jacobian,
        shift: f64,
        coarsening: Coarsening,
        most_cycles: usize,
    ) -> Result<Measurement, AdiError> {
        let (size, before, limit) = (self.rhs.len(), self.cycles, self.cycles + most_cycles);
        let (ranks, whole_size) = (jacobian.halo().ranks().clone(), self.hierarchy().stencil().whole_size());
        let rms = |x: &[f64]| (ranks.sum(dot(Simd::BASELINE, x, x)) / whole_size as f64).sqrt();
        let mut known = ranks.zeroed(size)?;
        self.hierarchy().fill_on_all_scales(pseudo_random, &mut known);
        self.weights.fill(1.0);
        let (target, mut error, mut error_ratio) = (CALIBRATED_REDUCTION * rms(&known), f64::MAX, LEAST_ERROR_RATIO);
        while error > target && self.cycles < limit {
            // From `−A·known`, the solution cancels `known`.
            self.solution.copy_from_slice(&known);
            self.apply(jacobian, shift);
            let mut residual = self.gmres.begin(&mut self.solution, &self.weights);
            loop {
                self.gmres.solution(&self.weights, &mut self.rhs);
                self.rhs.iter_mut().zip(&known).for_each(|(error, known)| *error += known);
                error = rms(&self.rhs);
                error_ratio = error_ratio.max(error / residual);
                if error <= target || error.is_nan() || self.cycles >= limit || !self.gmres.make_scratch() {
                    break;
                }
                self.apply(jacobian, shift);
                residual = self.gmres.extend(&mut self.solution, &self.weights);
            }
            known.copy_from_slice(&self.rhs);
        }
        let (cycles, has_converged) = (self.cycles - before, error <= target);
        log::debug!("multigrid of {coarsening:?} at shift {shift:.1e}: {cycles} cycles, error ratio {error_ratio:.2}");
        let error_ratio = if has_converged { error_ratio } else { error_ratio.max(1e3) };
        Ok(Measurement { coarsening, is_bridging: self.hierarchy().is_bridging(), cycles, error_ratio, has_converged })
    }
}
