//! Problems that a split alone does not finish, or leaves spots in, against BDF at a tight tolerance.

use crate::common::*;
use crate::support::hard::*;
use crate::support::random::{self, Errors, sample};

fn times<Eqn: OdeEquations>(run: &Run<Eqn>) -> Vec<f64> {
    (1..=5).map(|k| run.end * f64::from(k) / 5.0).collect()
}

fn reference<Eqn: SparseEquations>(run: Run<Eqn>) -> Vec<f64> {
    let tolerance = 1e-3 * run.problem.rtol;
    let mut run = Run::new(run.problem, run.end, tolerance);
    (run.problem.ode_options.min_timestep, run.problem.ode_options.max_number_timesteps) = (0.0, 100_000);
    sample(&mut run.problem.bdf::<FaerSparseLU<f64>>().unwrap(), &times(&run)).unwrap()
}

fn check<Method: AdiMethod, Eqn: SparseEquations>(run: &Run<Eqn>, expected: &[f64], most_steps: usize) {
    let mut solver = run.problem.adi::<Method, LineLU<f64>>().unwrap();
    let errors = Errors::new(&sample(&mut solver, &times(run)).unwrap(), expected, 5, run.problem.rtol);
    let (split, unsplit) = (solver.number_of_split_steps(), solver.number_of_unsplit_steps());
    println!("{split} split and {unsplit} unsplit steps, {errors:.1?}");
    assert!(errors.rms <= 10.0 && errors.worst <= 20.0, "{errors:?}");
    assert!(unsplit > 0 && split + unsplit <= most_steps, "{split} + {unsplit} steps");
}

fn check_both_ways<Method: AdiMethod>(make: impl Fn() -> GridRun, expected: Option<Vec<f64>>, most_steps: usize) {
    let (run, expected) = (make(), expected.unwrap_or_else(|| reference(make())));
    check::<Method, _>(&run, &expected, most_steps);
    check::<Method, _>(&Run { problem: unsplit(run.problem), end: run.end }, &expected, most_steps);
}

#[test]
fn the_roof_reaches_its_steady_state() {
    check_both_ways::<AdiDimsim3>(|| steady_roof(61), None, 300);
}

#[test]
fn the_roof_through_a_week() {
    check_both_ways::<AdiDimsim3>(roof_for_a_week, None, 1200);
}

/// The problem is a product of two rods, which gives a reference far sooner than BDF on 257² nodes.
fn check_copper(tolerance: f64) {
    let rod = GridBuilder::new([Axis::uniform(0.0, 0.01, 257)]).diffusion(1.16e-4);
    let rod = reference(Run::new(rod.boundaries(Boundary::robin(0.025, 0.0)).init(1.0).build().unwrap(), 8625.0, 1e-8));
    let square = |rod: &[f64]| (0..257 * 257).map(|k| 293.0 + 107.0 * rod[k % 257] * rod[k / 257]).collect::<Vec<_>>();
    let expected: Vec<f64> = rod.chunks(257).flat_map(square).collect();
    assert!((expected[expected.len() - 1] - 293.005).abs() < 1e-3);
    check_both_ways::<AdiDimsim3>(|| copper(257, tolerance), Some(expected), 500);
}

#[test]
#[ignore = "long"]
fn a_copper_block_cools_evenly() {
    check_copper(1e-3);
}

#[test]
#[ignore = "long"]
fn a_copper_block_at_a_tight_tolerance() {
    check_copper(1e-6);
}

#[test]
fn robin_faces_may_stand_in_for_fixed_ones() {
    check_both_ways::<AdiDimsim3>(penalty, None, 800);
    check_both_ways::<AdiDimsim3>(edge, None, 1200);
}

#[test]
fn a_checkerboard() {
    check_both_ways::<AdiDimsim3>(|| checkerboard::<2>(40), None, 600);
    check_both_ways::<AdiDimsim3>(|| checkerboard::<3>(10), None, 600);
}

#[test]
fn the_islands_of_a_porous_image_get_no_heat_from_their_neighbours() {
    let expected = reference(porous::<2>(61, None));
    check_both_ways::<AdiDimsim2>(|| porous::<2>(61, None), Some(expected.clone()), 600);
    check_both_ways::<AdiDimsim3>(|| porous::<2>(61, None), Some(expected), 600);
    check_both_ways::<AdiDimsim2>(|| porous::<2>(41, Some(1e-6)), None, 600);
}

#[test]
#[ignore = "long"]
fn a_wall_with_a_mass_matrix() {
    check::<AdiDimsim3, _>(&wall(), &reference(wall()), 500);
}

#[test]
fn a_saturating_uptake() {
    check::<AdiDimsim3, _>(&uptake(), &reference(uptake()), 600);
}

/// `heat --points 511` behaves alike, and is in the benchmark.
#[test]
#[ignore = "long"]
fn order_4_on_a_fine_grid() {
    let heat = Heat::new(2, 255);
    let expected = (1..=5).flat_map(|k| heat.sample(|x| exact(x, f64::from(k) / 5.0))).collect();
    check_both_ways::<AdiDimsim4>(|| Run::new(heat.problem().unwrap(), 1.0, 1e-8), Some(expected), 400);
}

/// The defect stays small here, but the flow turns it into a drift of the mean that nothing damps.
#[test]
fn a_flow_in_a_nearly_closed_box() {
    let make = || {
        let swirl = |sign: f64, along: usize| {
            Field::steady(move |x: [f64; 2], _| 5.0 * sign * (PI * x[along]).sin() * (PI * x[1 - along]).cos())
        };
        let grid = unit_box(14)
            .advection_along(0, swirl(-1.0, 0))
            .advection_along(1, swirl(1.0, 1))
            .boundaries(Boundary::neumann(0.0))
            .source(Field::varying(|[x, y], t, _| 0.3 * x * x * y * (0.1 * t).sin()));
        Run::new(grid.init(0.0).build().unwrap(), 150.0, 1e-5)
    };
    check_both_ways::<AdiDimsim3>(make, None, 600);
}

/// The first problems of the `campaign` example, judged as there: only one that BDF misses too may be missed.
#[test]
fn every_body_of_the_campaign_can_be_built() {
    assert!((random::BODIES..random::BODIES + 100).map(random::draw).all(|drawn| drawn.problem.eqn.nstates() > 0));
}

#[test]
#[ignore = "long"]
fn random_problems() {
    let mut solved = 0;
    for seed in (0..12).chain(random::BODIES..random::BODIES + 3) {
        let (drawn, Ok(expected)) = (random::draw(seed), random::by_bdf(seed, true)) else { continue };
        let measure = |found: Vec<f64>| Errors::new(&found, &expected, drawn.times.len(), drawn.problem.rtol);
        let of_bdf = std::cell::LazyCell::new(|| random::by_bdf(seed, false).map(measure));
        for order in 2..=4 {
            let found = with_order!(order, |Method| sample(
                &mut drawn.problem.adi::<Method, LineLU<f64>>().unwrap(),
                &drawn.times
            ));
            let errors = found.map(measure);
            let is_right =
                errors.as_ref().is_ok_and(|own| own.are_within_bounds(|| of_bdf.as_ref().map_or(0.0, |own| own.worst)));
            let bdf_misses = || !of_bdf.as_ref().is_ok_and(|own| own.are_within_bounds(|| own.worst));
            assert!(is_right || bdf_misses(), "seed {seed}, order {order}: {errors:?} on {}", drawn.description);
            solved += usize::from(is_right);
        }
    }
    assert!(solved >= 36, "{solved} of 45 runs");
}
