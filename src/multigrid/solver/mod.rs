//! The iteration: GMRES on the multigrid, or on a sparse LU where that has failed.

mod calibration;

pub(crate) use calibration::Calibration;

use super::balance::Conserving;
use super::breakdown::Breakdown;
use super::collect::{Jacobian, collect, collecting_bytes};
use super::cycle::{Coarsening, Hierarchy};
use super::gmres::Gmres;
use super::narrow::{self, NarrowSolver};
use crate::error::AdiError;
use crate::lines::{Entry, SparseLu};
use crate::ranks::Ranks;
use crate::vector::in_parallel;
use faer::Par;

/// What one run of GMRES can gain.
const BEST_REDUCTION: f64 = 1e-6;

/// Each multistep has a shift of its own, so the levels are made for a ladder of shifts with this ratio. The second is for
/// the planes of a solid, whose sparse LU takes as long as several cycles.
const SHIFT_RATIOS: [f64; 2] = [1.3, 3.0];

/// A cycle of the light multigrid or else of that with lines, with its iteration, in nanoseconds for each unknown.
pub(crate) fn cycle_price(is_light: bool) -> f64 {
    if is_light { 10.0 } else { 50.0 }
}
/// The same for a solve with the factors of a narrow box.
const NARROW_PRICE: f64 = 6.0;

/// The error at which a solve stops: a share of the solution, kept between two RMS values in tolerances.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    pub share: f64,
    pub least: f64,
    pub most: f64,
}

/// The result of one run of GMRES, in the weighted norm.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub solution: f64,
    /// If not, the residual of the improved solution makes a restart.
    pub is_converged: bool,
}

/// Solves `(shift·I − sign·J) x = b`.
#[derive(Debug)]
pub(crate) struct BoxSolver {
    hierarchy: Option<Hierarchy>,
    /// Whether the finest stencil is the whole Jacobian, and what it then conserves.
    is_exact: bool,
    conserving: Option<Conserving>,
    /// What is factorised.
    shift: Option<f64>,
    direct: Option<SparseLu>,
    par: Par,
    /// Whether the solves are for multisteps, which may take the light multigrid, and whether they want a narrow box factorised.
    pub is_for_multisteps: bool,
    pub wants_factors: bool,
    narrow: Option<NarrowSolver>,
    /// While that is in use: whether its factors are those of the shift itself.
    is_on_rung: Option<bool>,
    pub calibration: Calibration,
    gmres: Gmres,
    /// Holds `b` before a solve, which overwrites it.
    pub rhs: Vec<f64>,
    /// The weights of the norm: the inverse tolerances.
    pub weights: Vec<f64>,
    pub solution: Vec<f64>,
    pub cycles: usize,
    pub factorisations: usize,
    /// The sum of the cycles' prices.
    pub effort: f64,
}

impl BoxSolver {
    /// `par` is for the sparse LU.
    pub fn new(ranks: &Ranks, size: usize, par: Par) -> Result<Self, AdiError> {
        Ok(Self {
            hierarchy: None,
            is_exact: true,
            conserving: None,
            shift: None,
            direct: None,
            par,
            is_for_multisteps: false,
            wants_factors: false,
            narrow: None,
            is_on_rung: None,
            effort: 0.0,
            calibration: Calibration::default(),
            gmres: Gmres::new(ranks, size)?,
            rhs: ranks.zeroed(size)?,
            weights: ranks.zeroed(size)?,
            solution: ranks.zeroed(size)?,
            cycles: 0,
            factorisations: 0,
        })
    }

    pub fn forget_jacobian(&mut self) {
        self.calibration.jacobians_since += 1;
        (self.hierarchy, self.narrow, self.shift) = (None, None, None);
    }

    /// Whether a sparse LU has taken the multigrid's place.
    pub fn is_direct(&self) -> bool {
        self.direct.is_some()
    }

    /// The largest `γh` up to this one whose factors are kept, if the box is narrow.
    pub fn rung_below(jacobian: &dyn Jacobian, gamma_h: f64) -> Option<f64> {
        let is_narrow = jacobian.halo().ranks().is_alone() && narrow::long_direction(jacobian.shape()).is_some();
        is_narrow.then(|| narrow::gamma_h_at(narrow::height(gamma_h).floor()))
    }

    /// Turns to the factors of a narrow box on the nearest rung. Returns whether there are any.
    fn select_rung(&mut self, jacobian: &dyn Jacobian, shift: f64) -> bool {
        let layout =
            narrow::long_direction(jacobian.shape()).filter(|_| self.is_exact && jacobian.halo().ranks().is_alone());
        let Some((layout, stencil)) = layout.zip(self.hierarchy.as_ref().map(Hierarchy::stencil)) else { return false };
        if self.narrow.is_none() {
            self.narrow = NarrowSolver::new(stencil, layout);
        }
        let height = narrow::height(shift.recip());
        let is_new = self.narrow.as_mut().and_then(|narrow| narrow.select(stencil, height.round()));
        self.factorisations += usize::from(is_new == Some(true));
        self.is_on_rung = is_new.map(|_| (height - height.round()).abs() < 1e-9);
        is_new.is_some()
    }

    /// The factor between a shift and that of the levels.
    fn mismatch(&self, shift: f64) -> f64 {
        let ratio = self.hierarchy.as_ref().map_or(1.0, |hierarchy| hierarchy.shift() / shift);
        if ratio.is_nan() { 1.0 } else { ratio.max(ratio.recip()) }
    }

    /// Prepares for solves, unless that is done already. It overwrites the three vectors.
    pub fn factorise(&mut self, jacobian: &mut dyn Jacobian, shift: f64, sign: f64) -> Result<(), Breakdown> {
        if sign != self.calibration.sign {
            self.forget_jacobian();
            self.calibration = Calibration::for_sign(sign);
        }
        if !self.is_for_multisteps
            || self.wants_factors && Self::rung_below(jacobian, 1.0).is_some()
            || self.calibration.has_failed
        {
            return if self.shift == Some(shift) { Ok(()) } else { self.factorise_for(jacobian, shift, sign) };
        }
        let is_dear = jacobian.shape().directions().count() > 2 && self.calibration.has_planes();
        let ratio = SHIFT_RATIOS[usize::from(is_dear)];
        let rung = ratio.powf(shift.log(ratio).round());
        let is_ready = self.shift.is_some() && self.is_on_rung.is_none() && self.mismatch(rung) == 1.0;
        if !(is_ready && self.calibration.holds_at(rung)) {
            self.factorise_for(jacobian, rung, sign)?;
        }
        if self.is_direct() {
            return self.factorise_for(jacobian, shift, sign);
        }
        self.shift = Some(shift);
        Ok(())
    }

    fn factorise_for(&mut self, jacobian: &mut dyn Jacobian, shift: f64, sign: f64) -> Result<(), Breakdown> {
        (self.shift, self.direct, self.is_on_rung) = (None, None, None);
        if self.hierarchy.is_none() {
            jacobian.halo().ranks().require_memory(collecting_bytes(jacobian.shape(), jacobian.halo()))?;
            let (stencil, is_exact) = collect(jacobian, sign);
            self.is_exact = is_exact;
            let vectors = [&mut self.solution[..], &mut self.rhs];
            self.conserving = match is_exact {
                true if stencil.may_conserve() => Some(Conserving::Links),
                true => stencil.has_closed_flow(vectors).then_some(Conserving::ClosedFlow),
                false => stencil.may_conserve_for(jacobian, sign, vectors).then_some(Conserving::Links),
            };
            self.hierarchy = Some(Hierarchy::new(stencil)?);
        }
        if self.wants_factors && self.select_rung(jacobian, shift) {
            self.shift = Some(shift);
            return Ok(());
        }
        self.factorisations += 1;
        let (hierarchy, calibration) = (self.hierarchy.as_mut().expect("it has just been made"), &mut self.calibration);
        if calibration.coarsening == Coarsening::Halves || self.is_for_multisteps && !calibration.has_tried_halves {
            let coarsening = if self.is_for_multisteps && hierarchy.offer_halves()? {
                Coarsening::Halves
            } else {
                Coarsening::Planes
            };
            if !calibration.has_tried_halves || coarsening != calibration.coarsening {
                calibration.turn_to(coarsening);
            }
        }
        let holds = self.calibration.holds_at(shift);
        if !(holds && self.calibration.has_failed) {
            hierarchy.factorise(shift, self.calibration.coarsening)?;
            if !holds || hierarchy.is_bridging() && !self.calibration.is_bridging {
                self.calibrate(jacobian, shift)?;
            }
        }
        if self.calibration.has_failed {
            self.direct = Some(self.factorise_directly(jacobian, shift)?);
        }
        self.shift = Some(shift);
        Ok(())
    }

    fn factorise_directly(&self, jacobian: &mut dyn Jacobian, shift: f64) -> Result<SparseLu, Breakdown> {
        let mut entries: Vec<Entry> = (0..self.rhs.len()).map(|row| Entry { row, column: row, value: shift }).collect();
        jacobian
            .for_each_entry(&mut |entry| entries.push(Entry { value: -self.calibration.sign * entry.value, ..entry }));
        SparseLu::new(self.rhs.len(), &entries, self.par).ok_or(Breakdown::Singular)
    }

    /// `solution = M⁻¹ rhs`, where the multigrid takes rows that are multiplied by their volumes.
    fn precondition(&mut self, is_weighted: bool) {
        self.cycles += 1;
        let is_light = self.calibration.coarsening == Coarsening::Halves;
        self.effort += if self.is_on_rung.is_some() { NARROW_PRICE } else { cycle_price(is_light) };
        if let Some(direct) = &self.direct {
            self.solution.copy_from_slice(&self.rhs);
            return direct.solve_f64(&mut self.solution);
        }
        let hierarchy = self.hierarchy.as_mut().expect("`factorise` comes before any solve");
        if !is_weighted {
            let volumes = &hierarchy.stencil().mass;
            in_parallel(
                &mut self.rhs[..],
                volumes.len(),
                #[inline(always)]
                |_, offset, rhs| rhs.iter_mut().zip(&volumes[offset..]).for_each(|(rhs, volume)| *rhs *= volume),
            );
        }
        match self.narrow.as_mut().filter(|_| self.is_on_rung.is_some()) {
            Some(narrow) => narrow.solve(&self.rhs, &mut self.solution),
            None => hierarchy.apply(&self.rhs, &mut self.solution),
        }
    }

    /// `out = J v` for the Jacobian that has been factorised, with a sign of 1.
    pub fn product(&self, jacobian: &mut dyn Jacobian, v: &[f64], out: &mut [f64]) {
        let Some(stencil) = self.hierarchy.as_ref().filter(|_| self.is_exact).map(Hierarchy::stencil) else {
            return jacobian.product(v, out);
        };
        stencil.residual(0.0, None, v, out);
        out.iter_mut().zip(&stencil.mass).for_each(|(out, volume)| *out /= volume);
    }

    /// `solution = −M⁻¹A solution`.
    fn apply(&mut self, jacobian: &mut dyn Jacobian, shift: f64) {
        let exact = self.hierarchy.as_ref().filter(|_| self.is_exact && !self.is_direct());
        let is_weighted = exact.is_some();
        if let Some(hierarchy) = exact {
            hierarchy.stencil().residual(shift, None, &self.solution, &mut self.rhs);
        } else {
            jacobian.product(&self.solution, &mut self.rhs);
            self.rhs
                .iter_mut()
                .zip(&self.solution)
                .for_each(|(out, v)| *out = self.calibration.sign * *out - shift * v);
        }
        self.precondition(is_weighted);
    }

    /// Takes `rhs` to `solution` by one run of GMRES. A norm that is not finite means that it broke down.
    pub fn solve(&mut self, jacobian: &mut dyn Jacobian, goal: Goal) -> Outcome {
        let (shift, before) = (self.shift.expect("`factorise` comes before any solve"), self.cycles);
        self.precondition(false);
        let conserving = self.hierarchy.as_ref().filter(|_| self.conserving.is_some() && !self.is_direct());
        let totals = conserving.map(|hierarchy| hierarchy.stencil().totals(|index| self.rhs[index]));
        let outcome = match self.is_on_rung {
            Some(true) => Outcome { solution: 0.0, is_converged: true },
            _ => self.iterate(jacobian, (shift, before), goal),
        };
        if let Some(((totals, kind), hierarchy)) = totals.zip(self.conserving).zip(self.hierarchy.as_ref()) {
            hierarchy.stencil().balance((shift, kind), &totals, &self.weights, &mut self.solution);
        }
        outcome
    }

    /// Goes on from the first cycle's solution. So many cycles came `before` that.
    fn iterate(&mut self, jacobian: &mut dyn Jacobian, (shift, before): (f64, usize), goal: Goal) -> Outcome {
        let first = self.gmres.begin(&mut self.solution, &self.weights);
        // Factors for another shift leave that much more of the modes which the shift rules.
        let (own, mismatch) = match self.is_on_rung {
            Some(_) => (0.3, 1.0),
            None => (self.calibration.error_ratio, if self.is_direct() { 1.0 } else { self.mismatch(shift) }),
        };
        let start = own.max(mismatch - 1.0);
        let mut ratio = start;
        let mut error = if self.is_direct() { 0.0 } else { ratio * first };
        let floor = BEST_REDUCTION * error;
        let target = |gmres: &Gmres| (goal.share * gmres.solution_norm()).min(goal.most).max(goal.least);
        while error > target(&self.gmres).max(floor) && error.is_finite() && self.gmres.make_scratch() {
            self.apply(jacobian, shift);
            let residual = self.gmres.extend(&mut self.solution, &self.weights);
            // A solution far larger than its first residual has come upon a hidden mode.
            ratio = ratio.max(self.gmres.solution_norm() / first - 1.0);
            error = ratio * residual;
        }
        if self.is_on_rung.is_none() && ratio > start {
            self.calibration.error_ratio = ratio;
        }
        self.calibration.note_solve(self.cycles - before);
        self.gmres.solution(&self.weights, &mut self.solution);
        let solution = if error.is_finite() { self.gmres.solution_norm() } else { f64::NAN };
        Outcome { solution, is_converged: error.max(BEST_REDUCTION * solution) <= target(&self.gmres) }
    }
}
