//! One timed run of each solver, set-up included.

use crate::case::Case;
use crate::support::methods::Douglas;
use crate::support::paper::fix_steps;
use crate::support::unsplit::unsplit;
use crate::{cvode, timed, with_order};
use diffsol::{FaerSparseLU, OdeEquations, OdeSolverMethod, OdeSolverStopReason, Vector};
use diffsol_adi::prelude::*;
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Solver {
    Adi(usize),
    /// ADI on the problem unsplit, with detection.
    Swapped(usize),
    Douglas,
    Bdf,
    TrBdf2,
    Cvode,
}

impl std::fmt::Display for Solver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Adi(order) => write!(f, "ADI-DIMSIM{order}"),
            Self::Swapped(order) => write!(f, "ADI-DIMSIM{order}, detected"),
            Self::Douglas => write!(f, "Douglas"),
            Self::Bdf => write!(f, "BDF"),
            Self::TrBdf2 => write!(f, "TR-BDF2"),
            Self::Cvode => write!(f, "CVODE"),
        }
    }
}

fn finish<'a, Eqn: OdeEquations<T = f64> + 'a>(
    mut solver: impl OdeSolverMethod<'a, Eqn>,
    end: f64,
    patience: f64,
) -> Option<Vec<f64>> {
    let began = Instant::now();
    solver.set_stop_time(end).ok()?;
    while solver.step().ok()? != OdeSolverStopReason::TstopReached {
        (began.elapsed().as_secs_f64() < patience).then_some(())?;
    }
    Some(solver.state().y.clone_as_vec())
}

fn douglas(case: &Case, steps: usize) -> Option<Vec<f64>> {
    let (mut problem, began) = (case.problem(1.0), Instant::now());
    fix_steps(&mut problem, case.span(), steps);
    let mut solver = problem.adi::<Douglas, LineLU<f64>>().ok()?;
    for _ in 0..steps {
        solver.step().ok().filter(|_| began.elapsed().as_secs_f64() < Solver::Douglas.patience())?;
    }
    Some(solver.state().y.clone_as_vec())
}

impl Solver {
    /// The seconds after which a run is given up.
    pub fn patience(&self) -> f64 {
        if *self == Self::Bdf { 200.0 } else { 60.0 }
    }

    /// The seconds and the result. Douglas, of second order, takes `tolerance^(−1/2)` equal steps.
    pub fn run(&self, case: &Case, tolerance: f64) -> Option<(f64, Vec<f64>)> {
        let (problem, end) = (|| case.problem(tolerance), case.span());
        let (seconds, y) = timed(|| match *self {
            Self::Adi(order) => {
                with_order!(order, |Method| finish(problem().adi::<Method, LineLU<f64>>().ok()?, end, self.patience()))
            }
            Self::Swapped(order) => {
                with_order!(order, |Method| finish(
                    unsplit(problem()).adi::<Method, LineLU<f64>>().ok()?,
                    end,
                    self.patience()
                ))
            }
            Self::Douglas => douglas(case, tolerance.powf(-0.5).ceil() as usize),
            Self::Bdf => finish(unsplit(problem()).bdf::<FaerSparseLU<f64>>().ok()?, end, self.patience()),
            Self::TrBdf2 => finish(unsplit(problem()).tr_bdf2::<FaerSparseLU<f64>>().ok()?, end, self.patience()),
            Self::Cvode => None,
        });
        if *self == Self::Cvode { cvode::run(case, tolerance) } else { Some((seconds, y?)) }
    }
}
