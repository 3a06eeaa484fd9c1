//! Steady states against SciPy's conjugate gradients and hypre's PFMG, at equal error and on one thread.
//!
//! A peer is a program that reads doubles from a file: the three sides of the box, and then for all its entries the diagonal,
//! the entry to the lower neighbour along each of three axes, the right-hand side, and the start. It writes the solution,
//! its iterations and its seconds. Those are without the assembly of the matrix, which ours include.

use crate::counting::{held_bytes, peak_bytes};
use crate::hard::least_time;
use crate::peers::is_chosen;
use crate::program::{Solution, compile};
use crate::support::Outcome;
use crate::support::image::{between_plates, conductivities, packed_spheres};
use crate::support::jobs::board;
use crate::support::paper::GridProblem;
use crate::support::roof::roof;
use crate::{on_threads, timed};
use diffsol::{ConstantOp, Matrix, NonLinearOp, NonLinearOpJacobian, OdeEquations, Op, Vector};
use diffsol_adi::prelude::*;
use std::process::Command;

/// The RMS error over the body, as a share of `1 + |u|`.
const TARGET: f64 = 1e-6;
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/speed/steady.py");
const HYPRE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/PCG+PFMG");
const STENCIL: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/stencil.bin");
/// PFMG's relaxation, coarse operator and skipping. The fastest counts.
const PFMG_SETTINGS: [[&str; 3]; 3] = [["2", "1", "0"], ["2", "1", "1"], ["1", "0", "0"]];

fn spheres(voxels: usize, solid: f64) -> Outcome<GridBuilder<3>> {
    between_plates(&conductivities(&packed_spheres(voxels)?, &[solid, 1.0])?, 0)
}

/// Writes the file of a problem with one capacity, whose nodes are even voxels or reach its walls. Returns which are in the body.
fn export(problem: &GridProblem, has_voxels: bool) -> Outcome<Vec<bool>> {
    let (grid, size, mut sides) = (&problem.eqn, problem.eqn.nstates(), problem.eqn.shape());
    let mut volumes = vec![1.0];
    for x in (0..sides.len()).map(|axis| grid.coordinates(axis)) {
        let width = |at: usize| {
            if has_voxels { 1.0 } else { (x[(at + 1).min(x.len() - 1)] - x[at.max(1) - 1]) / x[x.len() - 1] }
        };
        volumes = (0..x.len()).flat_map(|at| volumes.iter().map(move |inner| inner * width(at))).collect();
    }
    sides.resize(3, 1);
    let (start, offsets) = (grid.init().call(0.0), [0, 1, sides[0], sides[0] * sides[1]]);
    let (jacobian, mut stencil) = (grid.rhs().jacobian(&start, 0.0), vec![0.0; 4 * size]);
    let (positions, values) = jacobian.triplet_iter();
    for ((row, column), value) in positions.zip(values) {
        let slot = offsets.iter().position(|offset| column + offset == row);
        slot.into_iter().for_each(|slot| stencil[slot * size + row] = -volumes[row] * value);
    }
    let is_inside: Vec<bool> = stencil[..size].iter().map(|&diagonal| diagonal > 0.0).collect();
    stencil[..size].iter_mut().filter(|diagonal| **diagonal == 0.0).for_each(|diagonal| *diagonal = 1.0);
    let sources = grid.rhs().call(&(start.clone() * diffsol::Scale(0.0)), 0.0);
    let rhs = (0..size).map(|row| volumes[row] * sources[row]).collect();
    let numbers = [sides.iter().map(|&side| side as f64).collect(), stencil, rhs, start.clone_as_vec()].concat();
    std::fs::write(STENCIL, bytemuck::cast_slice(&numbers))?;
    Ok(is_inside)
}

fn by_peer(program: &[&str], tolerance: f64, settings: &[&str]) -> Option<Solution> {
    let mut command = Command::new(program[0]);
    command.args(&program[1..]).args([STENCIL, &tolerance.to_string()]).args(settings);
    Solution::of(command.env("OMP_NUM_THREADS", "1").env("OPENBLAS_NUM_THREADS", "1"))
}

fn by_us(problem: &mut GridProblem, tolerance: f64) -> Option<Solution> {
    problem.rtol = tolerance;
    problem.atol.fill(tolerance);
    let (seconds, outcome) = timed(|| problem.solve_steady(None));
    outcome.ok().map(|(y, work)| Solution { y: y.clone_as_vec(), steps: work.number_of_multigrid_cycles, seconds })
}

/// The least time at the loosest tolerance, in half decades, that reaches the target.
fn fastest(error: &dyn Fn(&[f64]) -> f64, mut solve: impl FnMut(f64) -> Option<Solution>) -> Option<Solution> {
    let mut tolerance = 1e-3;
    let mut best = solve(tolerance)?;
    while error(&best.y) > TARGET {
        tolerance /= 10_f64.sqrt().powf((1.5 * (error(&best.y) / TARGET).log10()).floor().clamp(1.0, 4.0));
        best = solve(tolerance).filter(|_| tolerance > 1e-13)?;
    }
    for _ in 0..if best.seconds < 3.0 { 4 } else { 0 } {
        best.seconds = best.seconds.min(solve(tolerance)?.seconds);
    }
    Some(best)
}

fn compare<const D: usize>(name: &str, grid: impl Fn() -> Outcome<GridBuilder<D>>, has_voxels: bool) -> Outcome {
    if !is_chosen(name) {
        return Ok(());
    }
    let (grid, by_scipy) = (grid()?, |tolerance: f64| by_peer(&["python3", SCRIPT], tolerance, &[]));
    let (building, problem) = least_time(|| grid.clone().build());
    let mut problem = problem?;
    let (is_inside, own) = (export(&problem, has_voxels)?, by_us(&mut problem, 1e-12).ok_or("our solve failed")?.y);
    let error = |y: &[f64]| {
        let squares =
            (0..y.len()).filter(|&at| is_inside[at]).map(|at| ((y[at] - own[at]) / (1.0 + own[at].abs())).powi(2));
        (squares.clone().sum::<f64>() / squares.count() as f64).sqrt()
    };
    let ours = fastest(&error, |tolerance| by_us(&mut problem, tolerance)).ok_or("we did not reach the error")?;
    let by_hypre = |settings: [&str; 3]| fastest(&error, |tolerance| by_peer(&[HYPRE], tolerance, &settings));
    let (peer, found, tight) = match has_voxels {
        true => ("SciPy", fastest(&error, by_scipy), by_scipy(1e-12)),
        false => {
            let best = PFMG_SETTINGS.into_iter().filter_map(by_hypre).min_by(|a, b| a.seconds.total_cmp(&b.seconds));
            ("hypre", best, by_peer(&[HYPRE], 1e-12, &PFMG_SETTINGS[0]))
        }
    };
    print!("| {name} | {building:.3} | {:.3} ({}) | {peer} |", ours.seconds, ours.steps);
    match found.zip(tight) {
        Some((Solution { seconds, steps, .. }, tight)) => {
            println!(" {seconds:.3} ({steps}) | {:.1} | {:.0e} |", seconds / ours.seconds, error(&tight.y))
        }
        None => println!(" not installed, or failed | | |"),
    }
    Ok(())
}

pub fn against_peers() -> Outcome {
    compile("mpicc", "-I/usr/include/hypre steady.c -lHYPRE", HYPRE);
    println!(
        "| problem | `build` | ours (cycles) | peer | its seconds (iterations) | ratio | difference at 1e-12 |\n|---|---|---|---|---|---|---|"
    );
    let rows = || -> Outcome {
        for voxels in [64, 128] {
            compare(&format!("pores {voxels}³"), || spheres(voxels, 0.0), true)?;
            compare(&format!("pores and solid {voxels}³"), || spheres(voxels, 1e-4), true)?;
        }
        [41, 81]
            .into_iter()
            .try_for_each(|nodes| compare(&format!("board {nodes}³"), || Ok(board(nodes, 2e6)), false))?;
        [241, 481]
            .into_iter()
            .try_for_each(|nodes| compare(&format!("roof {nodes}²"), || Ok(roof(nodes, |_| 0.0)), false))
    };
    Ok(on_threads(1, || rows().map_err(|error| error.to_string()))?)
}

/// At the default tolerances. An unknown is an entry of the state.
pub fn scaling() -> Outcome {
    println!(
        "| problem | cycles | ns per unknown | bytes per unknown: solve | problem | flow |\n|---|---|---|---|---|---|"
    );
    for (name, solid) in [("pores", 0.0), ("pores and solid", 1e-4)] {
        for voxels in [64, 128, 256].into_iter().filter(|voxels| is_chosen(&format!("{name} {voxels}³"))) {
            let grid = spheres(voxels, solid)?;
            let (held, problem) = held_bytes(|| grid.build());
            let problem = problem?;
            let (problem, bytes, seconds, found) = on_threads(1, move || {
                let bytes = peak_bytes(|| _ = problem.steady_state());
                let (seconds, found) = least_time(|| problem.solve_steady(None));
                (problem, bytes, seconds, found)
            });
            let (y, work) = found?;
            let [time, bytes, held] = [1e9 * seconds, bytes as f64, held as f64].map(|all| all / y.len() as f64);
            let (cycles, flow) = (work.number_of_multigrid_cycles, problem.eqn.heat_flow(&y, 0.0, 0, Face::low(0))?);
            println!(
                "| {name} {voxels}³ | {cycles} | {time:.0} | {bytes:.0} | {held:.0} | {:.6} |",
                flow / voxels as f64
            );
        }
    }

    println!("\n| board 41³, 3 parameters | steady state, seconds | with its gradient, over that |\n|---|---|---|");
    let radiating = board(41, 2e6).boundary(Face::low(2), Boundary::radiation(0.9, 300.0)).init(300.0);
    for (name, grid) in
        [("linear", board(41, 2e6)), ("radiating", radiating)].into_iter().filter(|own| is_chosen(own.0))
    {
        let problem = grid.sensors([[0.01, 0.01, 1.6e-3]]).build()?;
        let [plain, with_gradient] = on_threads(1, move || {
            let gradient = || problem.steady_gradient(Clone::clone).expect("it has one");
            [least_time(|| problem.steady_state()).0, least_time(gradient).0]
        });
        println!("| {name} | {plain:.3} | {:.1} |", with_gradient / plain);
    }
    Ok(())
}
