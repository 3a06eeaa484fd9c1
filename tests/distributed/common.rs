//! Runs a problem on the ranks and on one process, and compares the two.

use crate::job::World;
pub use crate::support::methods::AdiDimsim3;
use diffsol_adi::diffsol::{FaerVec, OdeEquations, OdeSolverMethod, OdeSolverProblem};
use diffsol_adi::mpi::collective::SystemOperation;
use diffsol_adi::mpi::traits::{Communicator, CommunicatorCollectives, Root};
use diffsol_adi::prelude::*;
use diffsol_adi::{DistributedProblem, Distribution, GridEquations};

/// Every way to cut so many axes for the ranks.
pub fn all_cuts(world: &World, axes: usize) -> Vec<Vec<usize>> {
    let ranks = world.size() as usize;
    let longer = |cuts: Vec<usize>| (1..=ranks).map(move |pieces| [&cuts[..], &[pieces]].concat());
    let all = (0..axes).fold(vec![Vec::new()], |all, _| all.into_iter().flat_map(longer).collect());
    all.into_iter().filter(|cuts| cuts.iter().product::<usize>() == ranks).collect()
}

/// All of them on a few ranks. On eight, the one with the most even cuts.
pub fn some_cuts(world: &World, axes: usize) -> Vec<Vec<usize>> {
    let mut all = all_cuts(world, axes);
    all.sort_by_key(|cuts| cuts.iter().sum::<usize>());
    all.truncate(if world.size() > 4 { 1 } else { usize::MAX });
    all
}

pub fn cut<const D: usize>(grid: GridBuilder<D>, world: &World, cuts: &[usize]) -> DistributedProblem {
    grid.build_distributed(Distribution::new(world).cuts(cuts)).unwrap()
}

/// What the first rank finds alone.
pub fn from_first(world: &World, find: impl FnOnce() -> Vec<f64>) -> Vec<f64> {
    let mut values = if world.rank() == 0 { find() } else { Vec::new() };
    let mut length = values.len();
    world.process_at_rank(0).broadcast_into(&mut length);
    values.resize(length, 0.0);
    world.process_at_rank(0).broadcast_into(&mut values[..]);
    values
}

pub fn sum(world: &World, own: &[f64]) -> Vec<f64> {
    let mut sums = own.to_vec();
    world.all_reduce_into(own, &mut sums[..], SystemOperation::sum());
    sums
}

/// Fails unless all ranks have the same.
pub fn assert_shared(world: &World, own: impl std::fmt::Debug) {
    let own: Vec<f64> = format!("{own:?}").bytes().map(f64::from).collect();
    assert!(own == from_first(world, || own.clone()), "rank {} differs", world.rank());
}

/// Each species on all nodes, or zero where another process has them or the body is not.
pub fn nodal(grid: &GridEquations, y: &FaerVec<f64>, t: f64) -> Vec<f64> {
    let of_species = |species: usize| {
        let array = grid.values(y, t, species).unwrap();
        let index = |flat: usize| {
            array.shape().iter().scan(flat, |rest, side| Some(std::mem::replace(rest, *rest / side) % side))
        };
        let values = (0..array.shape().iter().product()).map(|flat| array.get(&index(flat).collect::<Vec<_>>()));
        values.map(|value| value.filter(|value| !value.is_nan()).unwrap_or(0.0)).collect::<Vec<_>>()
    };
    (0..grid.species()).flat_map(of_species).collect()
}

/// The largest difference, over the largest expected value.
pub fn distance(found: &[f64], expected: &[f64]) -> f64 {
    assert!(found.len() == expected.len() && found.iter().all(|value| value.is_finite()));
    let largest = found.iter().zip(expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    largest / expected.iter().map(|value| value.abs()).fold(0.0, f64::max)
}

pub fn fix_steps<Eqn: OdeEquations<T = f64>>(problem: &mut OdeSolverProblem<Eqn>, h: f64) {
    (problem.h0, problem.ode_options.fixed_step) = (h, true);
}

/// Takes so many steps.
pub fn stepped<'a, Eqn: OdeEquations + 'a, S: OdeSolverMethod<'a, Eqn>>(mut solver: S, steps: usize) -> S {
    (0..steps).for_each(|_| _ = solver.step().unwrap());
    solver
}

#[track_caller]
pub fn assert_mentions<R, E: std::fmt::Display>(outcome: Result<R, E>, words: &str) {
    let message = outcome.err().expect("it must fail").to_string();
    assert!(message.contains(words), "{message}");
}
