//! One timed run of each solver, set-up included. Every run is a process of its own, so all begin alike.

use crate::case::Case;
use crate::program::{Solution, compile};
use crate::support::Outcome;
use crate::support::methods::{AdiDimsim3, Douglas};
use crate::support::paper::fix_steps;
use crate::support::unsplit::unsplit;
use crate::{timed, with_order};
use diffsol::{FaerSparseLU, OdeEquations, OdeSolverMethod, OdeSolverStopReason, Vector};
use diffsol_adi::prelude::*;
use std::io::Write;
use std::process::Command;
use std::time::Instant;

/// The seconds after which a run in Rust is given up.
pub const PATIENCE: f64 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Solver {
    Adi(usize),
    /// Order 3 on the problem unsplit, with detection.
    Swapped,
    Douglas,
    BdfLu,
    BdfMultigrid,
    Pfmg,
    VCycle,
    Rkc,
}

const NAMES: [(Solver, &str); 10] = [
    (Solver::Adi(2), "ADI-DIMSIM2"),
    (Solver::Adi(3), "ADI-DIMSIM3"),
    (Solver::Adi(4), "ADI-DIMSIM4"),
    (Solver::Swapped, "ADI-DIMSIM3 swapped"),
    (Solver::Douglas, "Douglas"),
    (Solver::BdfLu, "BDF+LU"),
    (Solver::BdfMultigrid, "BDF+Multigrid"),
    (Solver::Pfmg, "CVODE+PFMG"),
    (Solver::VCycle, "CVODE+V-cycle"),
    (Solver::Rkc, "RKC"),
];

impl std::fmt::Display for Solver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(NAMES.iter().find(|named| named.0 == *self).ok_or(std::fmt::Error)?.1)
    }
}

impl Solver {
    fn program(&self) -> String {
        format!("{}/{self}", env!("CARGO_TARGET_TMPDIR"))
    }

    /// Compiles a peer that is written in C. The error says what is lacking.
    pub fn build(&self) -> Result<(), &'static str> {
        let cvode = "cvode.c -lsundials_cvode -lsundials_nvecserial";
        let (compiler, inputs, needs) = match self {
            Self::Rkc => ("cc", "rkc.c".into(), "a C compiler"),
            Self::VCycle => ("cc", cvode.into(), "SUNDIALS 6 (Debian's libsundials-dev)"),
            Self::Pfmg => (
                "mpicc",
                format!("-DPFMG -I/usr/include/hypre {cvode} -lHYPRE"),
                "SUNDIALS 6 and hypre (Debian's libsundials-dev and libhypre-dev)",
            ),
            _ => return Ok(()),
        };
        if compile(compiler, &inputs, &self.program()) { Ok(()) } else { Err(needs) }
    }

    /// `None` if it fails, or is given up.
    pub fn run(&self, case: &Case, tolerance: f64, threads: usize) -> Option<Solution> {
        let mut command = Command::new(self.program());
        if !matches!(self, Self::Pfmg | Self::VCycle | Self::Rkc) {
            command = Command::new(std::env::current_exe().ok()?);
            command.args(["solve", &self.to_string()]);
        }
        command.args(case.words()).arg(tolerance.to_string()).env("RAYON_NUM_THREADS", threads.to_string());
        Solution::of(&mut command)
    }
}

/// What the benchmark does when called as `solve SOLVER PROBLEM DIMENSIONS POINTS TOLERANCE`. Its output is that of the peers in C.
pub fn solve(words: &[String]) -> Outcome {
    let parse = || {
        let ([name], rest) = words.split_first_chunk()?;
        let (case, [tolerance]) = rest.split_first_chunk()? else { return None };
        Some((NAMES.iter().find(|named| named.1 == name)?.0, Case::from_words(case)?, tolerance.parse().ok()?))
    };
    let (solver, case, tolerance) =
        parse().ok_or("give a solver, a problem, its dimensions and points, and a tolerance")?;
    let (seconds, outcome) = timed(|| integrate(solver, &case, tolerance));
    let (mut values, steps) = outcome?;
    values.extend([steps as f64, seconds]);
    Ok(std::io::stdout().write_all(bytemuck::cast_slice(&values))?)
}

/// The solution and the steps. Douglas, of second order, takes `tolerance^(−1/2)` equal ones.
fn integrate(solver: Solver, case: &Case, tolerance: f64) -> Outcome<(Vec<f64>, usize)> {
    let (mut problem, end) = (case.problem(tolerance), case.span());
    match solver {
        Solver::Adi(order) => {
            with_order!(order, |Method| finish(problem.adi::<Method, LineLU<f64>>()?, Until::Time(end)))
        }
        Solver::Swapped => finish(unsplit(problem).adi::<AdiDimsim3, LineLU<f64>>()?, Until::Time(end)),
        Solver::BdfLu => finish(problem.bdf::<FaerSparseLU<f64>>()?, Until::Time(end)),
        Solver::BdfMultigrid => finish(problem.bdf::<Multigrid<f64>>()?, Until::Time(end)),
        Solver::Douglas => {
            let steps = tolerance.powf(-0.5).ceil() as usize;
            fix_steps(&mut problem, end, steps);
            finish(problem.adi::<Douglas, LineLU<f64>>()?, Until::Steps(steps))
        }
        _ => Err("that solver is a program of its own".into()),
    }
}

enum Until {
    Time(f64),
    Steps(usize),
}

fn finish<'a, Eqn: OdeEquations<T = f64> + 'a>(
    mut solver: impl OdeSolverMethod<'a, Eqn>,
    until: Until,
) -> Outcome<(Vec<f64>, usize)> {
    let began = Instant::now();
    if let Until::Time(end) = until {
        solver.set_stop_time(end)?;
    }
    for steps in 1.. {
        if solver.step()? == OdeSolverStopReason::TstopReached || matches!(until, Until::Steps(last) if steps == last) {
            break;
        }
        if began.elapsed().as_secs_f64() > PATIENCE {
            return Err("given up".into());
        }
    }
    Ok((solver.state().y.clone_as_vec(), solver.get_statistics().number_of_steps))
}
