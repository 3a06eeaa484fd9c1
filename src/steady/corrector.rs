//! The linear solve of one iteration: by the multigrid on a box, and by a sparse LU otherwise.

use super::equations::SteadyEquations;
use crate::error::AdiError;
use crate::lines::{Entry, Shape, SparseLu};
use crate::multigrid::{BoxSolver, Breakdown, Goal, Jacobian, Volumes, with_light_pins};
use crate::ranks::Halo;
use faer::Par;

/// The most runs of GMRES for one solve.
const MOST_RESTARTS: usize = 8;
/// The diagonal of a fixed row. It has to be too weak to act as a leak on the coarse levels.
const FIXED_DIAGONAL: f64 = 1e-9;

/// How the matrix differs from the Jacobian.
#[derive(Default)]
struct Changes {
    /// With the ghosts.
    is_fixed: Vec<bool>,
    added: Vec<Entry>,
    /// What each row is divided by. The multigrid then sees no capacities, which a steady state does not depend on.
    scales: Vec<f64>,
}

struct Matrix<'m> {
    equations: &'m mut dyn SteadyEquations,
    changes: &'m Changes,
}

impl Jacobian for Matrix<'_> {
    fn shape(&self) -> &Shape {
        self.equations.shape().expect("only equations on a box have a multigrid")
    }

    fn halo(&self) -> &Halo {
        self.equations.halo()
    }

    fn volumes(&self) -> Volumes {
        let Changes { is_fixed, scales, .. } = self.changes;
        let scaled = |mut volumes: Vec<f64>| {
            volumes.iter_mut().zip(scales).for_each(|(volume, scale)| *volume *= scale);
            let free = volumes.iter().zip(is_fixed).filter(|own| !own.1).map(|own| *own.0);
            let largest = self.halo().ranks().max(free.fold(f64::MIN_POSITIVE, f64::max));
            volumes.into_iter().map(|volume| volume / largest).collect()
        };
        match self.equations.volumes() {
            Volumes::Guess(guess) => Volumes::Guess(scaled(guess)),
            Volumes::Exact(volumes) => {
                with_light_pins(scaled(volumes), &(0..scales.len()).filter(|&row| is_fixed[row]).collect::<Vec<_>>())
            }
        }
    }

    fn rounding(&self) -> f64 {
        self.equations.character().rounding
    }

    fn is_assembled(&self) -> bool {
        self.equations.character().is_assembled
    }

    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry)) {
        let Changes { is_fixed, added, scales } = self.changes;
        for row in (0..scales.len()).filter(|&row| is_fixed[row]) {
            visit(Entry { row, column: row, value: -FIXED_DIAGONAL });
        }
        let mut scaled = |entry: Entry| {
            if !is_fixed[entry.row] && !is_fixed[entry.column] {
                visit(Entry { value: entry.value / scales[entry.row], ..entry });
            }
        };
        added.iter().copied().for_each(&mut scaled);
        self.equations.for_each_entry(&mut scaled);
    }

    fn product(&mut self, v: &[f64], out: &mut [f64]) {
        let Changes { is_fixed, added, scales } = self.changes;
        let free: Vec<f64> = v.iter().zip(is_fixed).map(|(&v, &is_fixed)| if is_fixed { 0.0 } else { v }).collect();
        self.equations.product(&free, out);
        added.iter().for_each(|entry| out[entry.row] += entry.value * free[entry.column]);
        for (row, out) in out.iter_mut().enumerate() {
            *out = if is_fixed[row] { -FIXED_DIAGONAL * v[row] } else { *out / scales[row] };
        }
    }
}

/// Solves `−(J + added) x = b`, with `x` zero in the fixed entries.
#[derive(Default)]
pub(super) struct Corrector {
    changes: Changes,
    multigrid: Option<BoxSolver>,
    direct: Option<SparseLu>,
}

impl Corrector {
    /// For the last linearisation, whose rows have these `magnitudes`. Returns false if the matrix is singular.
    pub fn prepare(
        &mut self,
        equations: &mut dyn SteadyEquations,
        (is_fixed, magnitudes): (&[bool], &[f64]),
        added: Vec<Entry>,
    ) -> Result<bool, AdiError> {
        let (size, ranks, mut scales) = (magnitudes.len(), equations.halo().ranks().clone(), magnitudes.to_vec());
        added.iter().for_each(|entry| scales[entry.row] += entry.value.abs());
        if !ranks.all((0..size).all(|row| is_fixed[row] || scales[row].is_normal())) {
            return Ok(false);
        }
        self.changes = Changes { is_fixed: is_fixed.to_vec(), added, scales };
        let is_box = equations.shape().is_some();
        let matrix = &mut Matrix { equations, changes: &self.changes };
        if !is_box {
            let mut entries = Vec::new();
            matrix.for_each_entry(&mut |entry| entries.push(Entry { value: -entry.value, ..entry }));
            self.direct = SparseLu::new(size, &entries, Par::Seq);
            return Ok(self.direct.is_some());
        }
        let solver = match &mut self.multigrid {
            Some(solver) => solver,
            none => none.insert(BoxSolver::new(&ranks, size, Par::Seq)?),
        };
        solver.forget_jacobian();
        match solver.factorise(matrix, 0.0, 1.0) {
            Err(Breakdown::Memory(error)) => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// To a `goal` in the norm of some `weights`. `None` if that is not reached.
    pub fn solve(
        &mut self,
        equations: &mut dyn SteadyEquations,
        b: &[f64],
        weights: &[f64],
        mut goal: Goal,
    ) -> Option<Vec<f64>> {
        let (Changes { is_fixed, scales, .. }, size) = (&self.changes, b.len());
        let scaled = |row: usize| if is_fixed[row] { 0.0 } else { b[row] / scales[row] };
        let Some(solver) = &mut self.multigrid else {
            let mut x: Vec<f64> = (0..size).map(scaled).collect();
            self.direct.as_ref()?.solve_f64(&mut x);
            return x.iter().all(|x| x.is_finite()).then_some(x);
        };
        let (matrix, mut x) = (&mut Matrix { equations, changes: &self.changes }, vec![0.0; size]);
        solver.weights.copy_from_slice(weights);
        solver.rhs.fill(0.0);
        for _ in 0..MOST_RESTARTS {
            solver.rhs.iter_mut().enumerate().for_each(|(row, rhs)| *rhs += scaled(row));
            let outcome = solver.solve(matrix, goal);
            (0..size).filter(|&row| !is_fixed[row]).for_each(|row| x[row] += solver.solution[row]);
            if outcome.is_converged || !outcome.solution.is_finite() {
                return outcome.solution.is_finite().then_some(x);
            }
            goal.least = goal.least.max(goal.share * outcome.solution);
            matrix.product(&x, &mut solver.rhs);
        }
        None
    }

    pub fn take_cycles(&mut self) -> usize {
        self.multigrid.as_mut().map_or(0, |solver| std::mem::take(&mut solver.cycles))
    }
}
