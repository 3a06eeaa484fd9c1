//! The implicit baselines. They are given the matrix of the problem, so that they solve the same equations as we do.

use crate::program::Solution;
use crate::support::Outcome;
use crate::support::jobs::{HOUR, INTEREST, outside_air, weathered_wall};
use crate::support::paper::GridProblem;
use diffsol::{ConstantOp, Matrix, NonLinearOp, NonLinearOpJacobian, OdeEquations, Vector};
use faer::prelude::Solve;
use faer::sparse::{SparseColMat, Triplet};
use std::collections::BTreeMap;
use std::process::Command;

pub const CVODE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/CVODE+PFMG");
const LAYERS: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/layers.bin");

/// `u' = A u + data`, from a start.
pub struct Linear {
    /// The diagonals of `A` by their offsets, each with an entry for every row.
    diagonals: BTreeMap<isize, Vec<f64>>,
    data: Vec<f64>,
    start: Vec<f64>,
}

impl Linear {
    /// At the time zero. The data are read at a `level` that is clear of any bound.
    pub fn of(problem: &GridProblem, level: f64) -> Self {
        let (start, mut diagonals) = (problem.eqn.init().call(0.0), BTreeMap::new());
        let jacobian = problem.eqn.rhs().jacobian(&start, 0.0);
        let (positions, values) = jacobian.triplet_iter();
        for ((row, column), value) in positions.zip(values) {
            diagonals.entry(column as isize - row as isize).or_insert_with(|| vec![0.0; start.len()])[row] += value;
        }
        let mut state = start.clone();
        state.fill(level);
        let (mut data, state) = (problem.eqn.rhs().call(&state, 0.0).clone_as_vec(), state.clone_as_vec());
        diagonals.iter().for_each(|(&offset, diagonal)| add_diagonal((offset, diagonal), -1.0, &state, &mut data));
        Self { diagonals, data, start: start.clone_as_vec() }
    }
}

/// `out += scale · diagonal · u`.
fn add_diagonal((offset, diagonal): (isize, &[f64]), scale: f64, u: &[f64], out: &mut [f64]) {
    let (first, other) = ((-offset).max(0) as usize, offset.max(0) as usize);
    let terms = diagonal[first..].iter().zip(&u[other..]);
    out[first..].iter_mut().zip(terms).for_each(|(out, (entry, u))| *out += scale * entry * u);
}

/// The heat flow from the room into the wall, by the trapezoidal rule along its face.
pub fn inner_flow(u: &[f64]) -> f64 {
    let fluxes: Vec<f64> = u.chunks(60).map(|row| 7.7 * (20.0 - row[59])).collect();
    0.02 * (fluxes.iter().sum::<f64>() - 0.5 * (fluxes[0] + fluxes[30]))
}

/// The wall with the air at 0 °C, and its data for each degree of that air.
pub fn wall_equations() -> Outcome<(Linear, Vec<f64>)> {
    let (cold, mild) =
        (Linear::of(&weathered_wall(|_| 0.0).build()?, 0.0), Linear::of(&weathered_wall(|_| 1.0).build()?, 0.0));
    let per_degree = mild.data.iter().zip(&cold.data).map(|(mild, cold)| mild - cold).collect();
    Ok((cold, per_degree))
}

/// The flow at each hour. One LU serves all steps, each of which solves for its own midpoint.
pub fn wall_by_crank_nicolson(
    (wall, per_degree): &(Linear, Vec<f64>),
    hours: usize,
    steps_per_hour: usize,
) -> Outcome<Vec<f64>> {
    let (h, size, mut entries) = (HOUR / steps_per_hour as f64, wall.start.len(), Vec::new());
    for (&offset, diagonal) in &wall.diagonals {
        let own = diagonal.iter().enumerate().filter(|(_, value)| **value != 0.0);
        entries.extend(own.map(|(row, value)| {
            Triplet::new(row, row.wrapping_add_signed(offset), f64::from(offset == 0) - 0.5 * h * value)
        }));
    }
    let lu = SparseColMat::try_new_from_triplets(size, size, &entries)?.sp_lu()?;
    let (mut u, mut middle, mut flows) = (wall.start.clone(), vec![0.0; size], Vec::new());
    for step in 0..hours * steps_per_hour {
        let air = outside_air((step as f64 + 0.5) * h);
        (0..size).for_each(|k| middle[k] = u[k] + 0.5 * h * (wall.data[k] + air * per_degree[k]));
        lu.solve_in_place(faer::MatMut::from_column_major_slice_mut(&mut middle, size, 1));
        u.iter_mut().zip(&middle).for_each(|(u, middle)| *u = 2.0 * middle - *u);
        flows.extend(((step + 1) % steps_per_hour == 0).then(|| inner_flow(&u)));
    }
    Ok(flows)
}

/// The factors of `I − scale · A`, for the part `A` of a matrix along one axis.
struct Direction {
    stride: usize,
    factors: [Vec<f64>; 3],
}

impl Direction {
    /// Takes its entries out of the `rest`.
    fn take(rest: &mut BTreeMap<isize, Vec<f64>>, stride: usize, scale: f64) -> Option<Self> {
        let (below, above) = (rest.remove(&-(stride as isize))?, rest.remove(&(stride as isize))?);
        // The first direction gets the link to the held face too.
        let own: Vec<f64> =
            if stride == 1 { rest.remove(&0)? } else { below.iter().zip(&above).map(|(a, b)| -a - b).collect() };
        rest.get_mut(&0).into_iter().flatten().zip(&own).for_each(|(all, own)| *all -= own);
        let [mut lower, mut pivots, mut upper] = [0; 3].map(|_| vec![0.0; own.len()]);
        for k in 0..own.len() {
            pivots[k] = 1.0
                / (1.0 - scale * own[k] - scale * below[k] * k.checked_sub(stride).map_or(0.0, |before| upper[before]));
            (lower[k], upper[k]) = (scale * below[k] * pivots[k], scale * above[k] * pivots[k]);
        }
        Some(Self { stride, factors: [lower, pivots, upper] })
    }

    fn solve(&self, x: &mut [f64]) {
        let ([lower, pivots, upper], stride) = (&self.factors, self.stride);
        x.iter_mut().zip(pivots).for_each(|(x, pivot)| *x *= pivot);
        (stride..x.len()).for_each(|k| x[k] += lower[k] * x[k - stride]);
        (0..x.len() - stride).rev().for_each(|k| x[k] += upper[k] * x[k + stride]);
    }
}

/// Hundsdorfer and Verwer's steps, with Ikonen and Toivanen's splitting for the early exercise.
pub fn put_by_hundsdorfer_verwer(put: &Linear, prices: &[f64], end: f64, steps: usize) -> Option<Vec<f64>> {
    let (h, size, mut rest) = (end / steps as f64, put.start.len(), put.diagonals.clone());
    let scale = h * (0.5 + 3_f64.sqrt() / 6.0);
    let directions = [Direction::take(&mut rest, prices.len(), scale)?, Direction::take(&mut rest, 1, scale)?];
    // `out = h (f + force)`. The data grow with the interest.
    let slope = |t: f64, u: &[f64], force: &[f64], out: &mut [f64]| {
        let growth = (INTEREST * t).exp();
        (0..size).for_each(|k| out[k] = h * (growth * put.data[k] + force[k]));
        put.diagonals.iter().for_each(|(&offset, diagonal)| add_diagonal((offset, diagonal), h, u, out));
    };
    let (mut u, [mut force, mut first, mut change, mut middle, mut second]) =
        (put.start.clone(), [0; 5].map(|_| vec![0.0; size]));
    for t in (0..steps).map(|step| step as f64 * h) {
        slope(t, &u, &force, &mut first);
        change.copy_from_slice(&first);
        directions.iter().for_each(|direction| direction.solve(&mut change));
        (0..size).for_each(|k| middle[k] = u[k] + change[k]);
        slope(t + h, &middle, &force, &mut second);
        (0..size).for_each(|k| change[k] = 0.5 * (first[k] + second[k]) - change[k]);
        directions.iter().for_each(|direction| direction.solve(&mut change));
        let strike = (INTEREST * (t + h)).exp();
        for (k, price) in (0..size).zip(prices.iter().cycle()) {
            let (free, exercise) = (middle[k] + change[k], strike - price);
            (u[k], force[k]) = ((free - h * force[k]).max(exercise), (force[k] + (exercise - free) / h).max(0.0));
        }
    }
    Some(u)
}

/// Writes a problem of conduction on a square or a cube for `c/problem.h`: the masses, the low links along each axis, the
/// sources and the start, all with a layer of ghosts. A film is a link to a ghost.
pub fn export_layers(problem: &GridProblem) -> Outcome {
    let (Linear { diagonals, data, start }, shape) = (Linear::of(problem, 0.0), problem.eqn.shape());
    let (side, axes) = (shape[0], 0..shape.len() as u32);
    let place = |node: usize, axis: u32| node / side.pow(axis) % side;
    let entry = |row: usize, axis: u32, way: isize| diagonals[&(way * side.pow(axis) as isize)][row];
    let padded = |node: usize| axes.clone().map(|axis| (place(node, axis) + 1) * (side + 2).pow(axis)).sum::<usize>();
    let mut arrays = vec![vec![0.0; (side + 2).pow(axes.end)]; shape.len() + 3];
    arrays[0].fill(1.0);
    for node in 0..start.len() {
        // The masses make the matrix symmetric.
        if let Some(axis) = axes.clone().find(|&axis| place(node, axis) > 0) {
            let below = node - side.pow(axis);
            arrays[0][padded(node)] = arrays[0][padded(below)] * entry(below, axis, 1) / entry(node, axis, -1);
        }
        let (at, last) = (padded(node), axes.end - 1);
        let (mass, leak) = (arrays[0][at], -diagonals.values().map(|diagonal| diagonal[node]).sum::<f64>());
        axes.clone()
            .filter(|&axis| place(node, axis) > 0)
            .for_each(|axis| arrays[1 + axis as usize][at] = mass * entry(node, axis, -1));
        if [0, side - 1].contains(&place(node, last)) {
            arrays[shape.len()][at + place(node, last).min(1) * (side + 2).pow(last)] = mass * leak;
        }
        (arrays[shape.len() + 1][at], arrays[shape.len() + 2][at]) = (data[node], start[node]);
    }
    Ok(std::fs::write(LAYERS, bytemuck::cast_slice(&arrays.concat()))?)
}

/// On the problem that was last exported. `skip` is PFMG's setting of that name.
pub fn layers_by_cvode(shape: &[usize], end: f64, tolerance: f64, skip: &str) -> Option<Solution> {
    // At the tightest tolerances it can stall.
    let mut command = Command::new("timeout");
    command.args(["30", CVODE]);
    command.args(["layered".into(), shape.len().to_string(), shape[0].to_string(), tolerance.to_string()]);
    Solution::of(command.envs([("FILE", LAYERS), ("SPAN", &end.to_string()), ("TRUNCATE", "0"), ("SKIP", skip)]))
}
