//! What must hold for any combination of the builder's features. Most of it holds for the rates, and so needs no run.

use crate::combinations::*;
use crate::common::*;
use crate::solved::*;
use std::collections::BTreeMap;

/// The seeds of the problems with two axes, and with three.
const SEEDS: [std::ops::Range<u64>; 2] = [0..40, 1000..1004];

/// A problem at its start.
struct Start<const D: usize> {
    view: View,
    problem: GridProblem,
    y: FaerVec<f64>,
    rates: FaerVec<f64>,
}

impl<const D: usize> Start<D> {
    fn new(draw: Draw, view: View) -> Self {
        let problem = draw.grid::<D>(11 - 2 * D, view).build().unwrap_or_else(|error| panic!("{draw:?}: {error}"));
        let y = problem.eqn.init().call(0.0);
        Self { view, rates: problem.eqn.rhs().call(&y, 0.0), y, problem }
    }

    /// Through the faces of the unit box, and the surface.
    fn flows(&self) -> Vec<f64> {
        let faces = (0..2 * D).map(|face| self.view.face(face / 2, face % 2 == 1)).chain([Face::surface()]);
        let flow = |face: Face| self.problem.eqn.heat_flow(&self.y, 0.0, 0, face).unwrap_or(0.0);
        faces.map(|face| flow(face) / self.view.unit([D as i32, -1, 1, 1])).collect()
    }

    /// The rates in the order of the unit box's nodes, and then the answers to some queries, all in its units.
    fn answers(&self) -> Vec<f64> {
        let (grid, view, y) = (&self.problem.eqn, self.view, &self.y);
        let place = |x: Vec<f64>| view.back::<D>(&x).map(|x| (x * 1e6 + 0.123).round() as i64);
        let rates: BTreeMap<_, _> = grid.positions().map(place).zip(self.rates.clone_as_vec()).collect();
        let levels = [grid.mean(y, 0.0, 0).unwrap(), grid.maximum(y, 0.0, 0).unwrap().value];
        let levels = levels.map(|u| (u - view.zero) / view.units[2]);
        rates.values().map(|rate| rate / view.unit([0, -1, 1, 0])).chain(self.flows()).chain(levels).collect()
    }
}

fn for_draws(check: [fn(Draw); 2]) {
    SEEDS
        .into_iter()
        .zip(check)
        .for_each(|(seeds, check)| (seeds.start..seeds.end + more_seeds()).map(Draw::new).for_each(check));
}

fn assert_same<const D: usize>(draw: Draw, view: View) {
    let [plain, other] = [View::PLAIN, view].map(|view| Start::<D>::new(draw, view).answers());
    // Another zero costs digits, which the nodes beside a held surface magnify.
    let allowed = if view.zero == 0.0 { 1e-6 } else { 1e-4 };
    assert_eq!(plain.len(), other.len());
    for (place, (plain, other)) in plain.iter().zip(&other).enumerate() {
        assert!(
            (plain - other).abs() <= allowed * (1.0 + plain.abs()),
            "{draw:?}, answer {place}: {other} for {plain}"
        );
    }
}

#[test]
fn energy_balances() {
    fn check<const D: usize>(draw: Draw) {
        // In the cells that a curved surface cuts, the flow's own balance is only of second order.
        let start =
            Start::<D>::new(Draw { has_flow: draw.has_flow && draw.layout != Layout::Curved, ..draw }, View::PLAIN);
        let (grid, y, flows) = (&start.problem.eqn, &start.y, start.flows());
        let [before, after] =
            [-1e-8, 1e-8].map(|step| grid.energy(&(y + start.rates.clone() * scale(step)), 0.0, 0).unwrap());
        let made = POWER + DENSITY * grid.integral(y, 0.0, 0).unwrap() / grid.mean(y, 0.0, 0).unwrap();
        let (missing, size) = (
            (after - before) / 2e-8 - made - flows.iter().sum::<f64>(),
            flows.iter().map(|own| own.abs()).sum::<f64>(),
        );
        assert!(missing.abs() < 1e-7 * (made + size), "{draw:?}: {missing} of {flows:?}");
    }
    for_draws([check::<2>, check::<3>]);
}

#[test]
fn a_uniform_state_stays_uniform() {
    fn check<const D: usize>(draw: Draw) {
        let [uniform, other] =
            [true, false].map(|is_uniform| Start::<D>::new(draw, View { is_uniform, ..View::PLAIN }).rates);
        assert!((0..other.len()).all(|index| uniform[index].abs() < 1e-10 * (1.0 + other[index].abs())), "{draw:?}");
    }
    for_draws([check::<2>, check::<3>]);
}

#[test]
fn a_constant_in_the_enthalpy_changes_nothing() {
    fn check<const D: usize>(draw: Draw) {
        assert_same::<D>(draw, View { shifts_enthalpy: true, ..View::PLAIN });
        // With another zero of `u`, what a flow carries through a wall is counted from there.
        assert_same::<D>(Draw { has_flow: false, ..draw }, View { zero: 273.0, ..View::PLAIN });
    }
    for_draws([check::<2>, check::<3>]);
}

#[test]
fn a_material_split_in_two_changes_nothing() {
    fn check<const D: usize>(draw: Draw) {
        assert_same::<D>(draw, View { splits_materials: true, ..View::PLAIN });
    }
    for_draws([check::<2>, check::<3>]);
}

#[test]
fn mirrored_and_swapped_problems_have_mirrored_answers() {
    fn check<const D: usize>(draw: Draw) {
        let (mirrors_axis_0, swaps_axes) = [(true, false), (false, true), (true, true)][draw.seed as usize % 3];
        assert_same::<D>(Draw { coordinates: 0, ..draw }, View { mirrors_axis_0, swaps_axes, ..View::PLAIN });
    }
    for_draws([check::<2>, check::<3>]);
}

#[test]
fn other_units_scale_the_answer() {
    fn check<const D: usize>(draw: Draw) {
        let length = if draw.coordinates == 0 { 1e-4 } else { 1.0 };
        assert_same::<D>(draw, View { units: [length, 3600.0, 50.0, 4e6], ..View::PLAIN });
    }
    for_draws([check::<2>, check::<3>]);
}

fn assert_agrees_with_bdf(seeds: std::ops::Range<u64>) {
    for draw in seeds.map(Draw::new) {
        let grid = || draw.grid::<2>(6, View::PLAIN).rtol(1e-5).atol(1e-5);
        let mut problem = grid().build().unwrap();
        // A layer without capacity finds its balance at once.
        problem.ode_options.min_timestep = 1e-30;
        let error = rms_error(&Solved::new(grid(), 0.02).y.clone_as_vec(), &by_bdf(&mut problem, 0.02));
        assert!(error < 1e-4, "{draw:?}: {error}");
    }
}

#[test]
fn runs_agree_with_bdf() {
    assert_agrees_with_bdf(0..3);
}

#[test]
#[ignore = "long"]
fn more_runs_agree_with_bdf() {
    assert_agrees_with_bdf(3..30);
}

/// `u = exp(a·x)` with a random layout, tensor, flow and walls.
#[test]
fn manufactured_solutions_are_of_second_order() {
    for seed in 0..8 {
        let errors = [11, 21].map(|nodes| {
            let mut random = fastrand::Rng::with_seed(seed);
            let [a, velocity] = [(); 2].map(|()| [(); 2].map(|()| 2.0 * random.f64() - 1.0));
            let (has_voxels, is_round, across) = (seed % 2 == 0, random.bool(), random.f64() - 0.5);
            let across = if has_voxels { 0.0 } else { across };
            let (exact, velocity) = (move |x: &[f64]| (a[0] * x[0] + a[1] * x[1]).exp(), [0.0, velocity[1]]);
            let flux = [a[0] + across * a[1], across * a[0] + 0.5 * a[1]];
            let divergence = move |r: f64| {
                a[0] * flux[0] + a[1] * (flux[1] - velocity[1]) + if is_round { flux[0] / r } else { 0.0 }
            };
            let mut grid =
                GridBuilder::new([Axis::stretched(1.0, 2.0, nodes, 1.0, 1.0), Axis::uniform(0.0, 1.0, nodes)])
                    .material(Material::new(1.0, 1.0).conductivity_along(1, 0.5).conductivity_across(0, 1, across))
                    .flow_along(1, velocity[1])
                    .source(Field::steady(move |x, _| -divergence(x[0]) * exact(&x)));
            for (axis, outward) in [(0, -1.0), (0, 1.0), (1, -1.0), (1, 1.0)] {
                let (inflow, times) =
                    (outward * (flux[axis] - velocity[axis]), |own: f64| Field::steady(move |x, _| own * exact(&x)));
                let conditions = [
                    Boundary::dirichlet(times(1.0)),
                    Boundary::convection(4.0, times(1.0 + inflow / 4.0)),
                    Boundary::flux(times(inflow)),
                ];
                let face = if outward < 0.0 { Face::low(axis) } else { Face::high(axis) };
                grid = grid.boundary(face, conditions[random.usize(..2 + axis)].clone());
            }
            let grid = if is_round { grid.cylindrical() } else { grid };
            let grid = if has_voxels { grid.voxels() } else { grid };
            let errors = Solved::with(grid.init(1.0), 200.0, AdiOptions::new().unsplit()).errors(exact);
            rms_error(&errors, &vec![0.0; errors.len()])
        });
        assert!(errors[0] > 3.4 * errors[1], "{seed}: {errors:?}");
    }
}
