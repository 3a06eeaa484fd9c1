//! Problems that the split cannot finish, against BDF at the same tolerance, on one thread.

use crate::counting::peak_bytes;
use crate::peers::is_chosen;
use crate::support::Outcome;
use crate::support::hard::{GridRun, Run, checkerboard, copper, porous, roof_for_a_week, steady_roof, wall};
use crate::support::methods::{AdiDimsim3, AdiDimsim4};
use crate::support::paper::Heat;
use crate::support::random::{Errors, sample};
use crate::support::unsplit::unsplit;
use crate::{on_threads, timed};
use diffsol::{FaerContext, FaerSparseLU, FaerSparseMat, FaerVec, OdeEquationsImplicit, OdeSolverMethod, Op};
use diffsol_adi::prelude::*;

trait Equations: OdeEquationsImplicit<M = FaerSparseMat<f64>, T = f64, V = FaerVec<f64>, C = FaerContext> {}
impl<Eqn: OdeEquationsImplicit<M = FaerSparseMat<f64>, T = f64, V = FaerVec<f64>, C = FaerContext>> Equations for Eqn {}

/// The least seconds of up to three runs, while they are short, and a result.
pub fn least_time<R>(work: impl Fn() -> R) -> (f64, R) {
    let (seconds, result) = timed(&work);
    ((0..if seconds < 8.0 { 2 } else { 0 }).map(|_| timed(&work).0).fold(seconds, f64::min), result)
}

/// The solution at the end, and the steps taken each way.
fn by_adi<Method: AdiMethod, Eqn: Equations>(run: Run<Eqn>) -> (Vec<f64>, String) {
    let mut solver = run.problem.adi::<Method, LineLU<f64>>().unwrap();
    let y = sample(&mut solver, &[run.end]).unwrap();
    (y, format!("{} + {}", solver.number_of_split_steps(), solver.number_of_unsplit_steps()))
}

fn by_bdf<LS: diffsol::LinearSolver<FaerSparseMat<f64>>, Eqn: Equations>(run: Run<Eqn>) -> (Vec<f64>, usize) {
    let mut solver = run.problem.bdf::<LS>().unwrap();
    (sample(&mut solver, &[run.end]).unwrap(), solver.get_statistics().number_of_steps)
}

fn row<Method: AdiMethod, Eqn: Equations>(
    name: &str,
    make: impl Fn() -> Run<Eqn>,
    from_builder: Option<&dyn Fn() -> GridRun>,
) {
    if !is_chosen(name) {
        return;
    }
    let (swapped, (y, swapped_steps)) = least_time(|| by_adi::<Method, _>(make()));
    let built = from_builder.map(|make| least_time(|| by_adi::<Method, _>(make())));
    let (multigrid, _) = least_time(|| by_bdf::<Multigrid<f64>, _>(make()));
    let (bdf, (other, bdf_steps)) = least_time(|| by_bdf::<FaerSparseLU<f64>, _>(make()));
    let cell = |seconds: f64| format!("{seconds:.2} ({:.1})", bdf / seconds);
    println!(
        "| {name} | {} | {bdf_steps} | {bdf:.2} | {} | {} | {} | {:.1} |",
        built.as_ref().map_or(&swapped_steps, |built| &built.1.1),
        built.as_ref().map_or(String::new(), |built| cell(built.0)),
        cell(swapped),
        cell(multigrid),
        Errors::new(&y, &other, 1, make().problem.rtol).rms,
    );
}

fn grid_row<Method: AdiMethod>(name: &str, make: impl Fn() -> GridRun) {
    let swapped = || {
        let Run { problem, end } = make();
        Run { problem: unsplit(problem), end }
    };
    row::<Method, _>(name, swapped, Some(&make));
}

pub fn against_bdf() -> Outcome {
    println!(
        "| problem | our steps, split + unsplit | BDF's steps | BDF | builder | swap | BDF with `Multigrid` | difference |\n|---|---|---|---|---|---|---|---|"
    );
    on_threads(1, || {
        grid_row::<AdiDimsim3>("roof 61², 1e-3", || steady_roof(61));
        grid_row::<AdiDimsim3>("roof 241², 1e-3", || steady_roof(241));
        grid_row::<AdiDimsim3>("roof for a week 61², 1e-5", roof_for_a_week);
        grid_row::<AdiDimsim3>("copper 257², 1e-3", || copper(257, 1e-3));
        grid_row::<AdiDimsim3>("copper 257², 1e-6", || copper(257, 1e-6));
        row::<AdiDimsim3, _>("wall 96², 1e-4", wall, None);
        grid_row::<AdiDimsim4>("paper at order 4, 511², 1e-8", || {
            Run::new(Heat::new(2, 511).problem().unwrap(), 1.0, 1e-8)
        });
        grid_row::<AdiDimsim3>("checkerboard 40³, 1e-4", || checkerboard::<3>(40));
        grid_row::<AdiDimsim3>("porous mask 257², 1e-4", || porous::<2>(257, None));
        grid_row::<AdiDimsim3>("porous contrast of 10⁴, 257², 1e-4", || porous::<2>(257, Some(1e-4)));
        grid_row::<AdiDimsim3>("porous mask 41³, 1e-4", || porous::<3>(41, None));
    });
    Ok(())
}

/// Nanoseconds per unknown and step, cycles per stage, and the peak memory in state vectors, of a run pinned unsplit.
fn unsplit_cost(make: impl Fn() -> GridRun) -> [f64; 3] {
    let run = || {
        let Run { problem, end } = make();
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
        solver.solve_dense(&[end]).unwrap();
        [problem.eqn.nstates(), solver.number_of_unsplit_steps(), solver.number_of_multigrid_cycles()]
            .map(|count| count as f64)
    };
    let mut first = (0.0, [0.0; 3]);
    let bytes = peak_bytes(|| first = timed(run));
    let (seconds, [unknowns, steps, cycles]) = if first.0 < 8.0 { least_time(run) } else { first };
    [1e9 * seconds / (unknowns * steps), cycles / (3.0 * steps), bytes as f64 / (8.0 * unknowns)]
}

pub fn scaling() -> Outcome {
    println!(
        "| problem | ns per unknown and step | cycles per stage | vectors (limit) | with the switch |\n|---|---|---|---|---|"
    );
    let problems = [
        ("roof", 2, steady_roof as fn(usize) -> GridRun, &[161, 241, 511, 763][..]),
        ("checkerboard", 3, checkerboard::<3>, &[32, 69]),
        ("porous mask", 2, |points| porous::<2>(points, None), &[161, 511]),
        ("porous mask", 3, |points| porous::<3>(points, None), &[32, 69]),
    ];
    for (name, dimensions, make, sizes) in problems.into_iter().filter(|problem| is_chosen(problem.0)) {
        for &points in sizes {
            let [time, cycles, vectors] = on_threads(1, || unsplit_cost(|| make(points)));
            let switching = peak_bytes(|| _ = by_adi::<AdiDimsim3, _>(make(points))) as f64
                / 8.0
                / points.pow(dimensions as u32) as f64;
            let (power, limit) = (["²", "³"][dimensions - 2], 9 * dimensions + 12 + 15);
            println!("| {name} {points}{power} | {time:.0} | {cycles:.1} | {vectors:.1} ({limit}) | {switching:.1} |");
        }
    }
    Ok(())
}
