//! Grid studies: the time to a total error in space and time, and how honest their estimates are.

use crate::case::{Case, Kind, mode_at_centre, sine_mode};
use crate::contest::{Contest, Entry};
use crate::hard::least_time;
use crate::on_threads;
use crate::peers::is_chosen;
use crate::solvers::Solver;
use crate::support::Outcome;
use crate::support::known::{Judged, KINDS, judge};
use crate::support::methods::AdiDimsim3;
use diffsol::{DiffsolError, OdeSolverMethod};
use diffsol_adi::prelude::*;
use diffsol_adi::{Study, StudyOptions};
use rayon::prelude::*;
use std::f64::consts::PI;

/// The share of the error that a single grid leaves to space. The grid costs far more than the steps.
const SPACE_SHARE: f64 = 0.8;
/// The most unknowns of a single grid that is tried.
const LARGEST_GRID: usize = 20_000_000;
/// The seeds that the estimate's constants were not chosen on.
const SEEDS: std::ops::Range<u64> = 300_000..301_200;

/// From six cells a side, with the problem's own tolerances left to the study.
fn study<const D: usize>(span: f64, rtol: f64) -> Result<Study, DiffsolError> {
    sine_mode::<D>(5).rtol(1e-3).atol(1e-3).converge(rtol, |problem| {
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
        solver.solve_dense(&[span])?;
        Ok(vec![problem.eqn.value_at(solver.state().y, span, 0, &[0.5; D])?])
    })
}

/// One sine mode, whose relative error is the same everywhere.
pub fn total_error() -> Outcome {
    let has_peer = Solver::Pfmg.build().map_err(|needs| println!("CVODE is left out: it needs {needs}.\n")).is_ok();
    println!(
        "| axes | error | study: cells, error | seconds | single grid: cells | ours | CVODE + PFMG |\n|---|---|---|---|---|---|---|"
    );
    for (dimensions, target) in [(2, 1e-4), (2, 1e-6), (3, 1e-4), (3, 1e-5), (3, 1e-6)] {
        if !is_chosen(&format!("{dimensions}D {target:e}")) {
            continue;
        }
        let span = Case::new(Kind::Mode, dimensions, 1).span();
        let exact = (-span * dimensions as f64 * PI * PI).exp();
        let run = if dimensions == 2 { study::<2> } else { study::<3> };
        let (seconds, study) = on_threads(1, || least_time(|| run(span, target).map_err(|error| error.to_string())));
        let study = study?;
        let (finest, error) = (study.grids().last().map_or(0, |grid| grid.0[0]), study.values()[0] / exact - 1.0);
        let mut cases = (3..).map(|points| Case::new(Kind::Mode, dimensions, points));
        let case = cases.find(|case| mode_at_centre(case) / exact - 1.0 <= SPACE_SHARE * target).ok_or("no grid")?;
        print!("| {dimensions} | {target:e} | {finest}, {:.0e} | {seconds:.4} | {} |", error.abs(), case.points + 1);
        if case.points.pow(dimensions as u32) > LARGEST_GRID {
            println!(" too large | too large |");
            continue;
        }
        let (contest, solvers) = (Contest::new(case)?, [Solver::Adi(2), Solver::Adi(3), Solver::Pfmg]);
        let solvers = solvers.into_iter().filter(|&solver| match solver {
            Solver::Pfmg => has_peer,
            _ => solver == Solver::Adi(3) || target > 1e-5,
        });
        let mut entries: Vec<Entry> =
            solvers.filter_map(|own| contest.reach(own, (1.0 - SPACE_SHARE) * target)).collect();
        contest.time(&mut entries);
        for is_peer in [false, true] {
            let times = entries.iter().filter(|entry| (entry.solver == Solver::Pfmg) == is_peer).map(Entry::seconds);
            print!(
                " {} |",
                times.reduce(f64::min).map_or(String::new(), |own| format!("{own:.3} ({:.1})", own / seconds))
            );
        }
        println!();
    }
    Ok(())
}

pub fn honesty() -> Outcome {
    let judged: Vec<Judged> =
        SEEDS.into_par_iter().map(|seed| judge(seed, StudyOptions::new().max_unknowns(100_000))).collect();
    println!(
        "| kind | problems | converged | within the estimate | worst error over estimate | median overestimate |\n|---|---|---|---|---|---|"
    );
    for kind in KINDS.map(|kind| kind.0).into_iter().chain(["all"]) {
        let own = || judged.iter().filter(|own| kind == "all" || own.kind == kind);
        let mut ratios: Vec<f64> = own().map(Judged::error_over_estimate).collect();
        ratios.sort_by(f64::total_cmp);
        let (count, converged) = (ratios.len(), own().filter(|own| own.study.is_converged()).count());
        let (covered, median) = (ratios.partition_point(|&ratio| ratio <= 1.0), ratios[count / 2].recip());
        println!("| {kind} | {count} | {converged} | {covered} | {:.1} | {median:.1} |", ratios[count - 1]);
    }
    Ok(())
}
