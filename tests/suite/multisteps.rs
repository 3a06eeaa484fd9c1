//! Explicit and implicit multisteps, each alone and as the default chooses them.

use crate::common::*;
use crate::solved::assert_near;
use crate::support::jobs::{HOUR, board, casting, outside_air, three_species, weathered_wall};
use crate::support::random::{BODIES, Errors, draw, sample};
use diffsol_adi::GridEquations;

type Solver<'a> = Adi<'a, GridEquations, AdiDimsim3, LineLU<f64>>;

fn solver(problem: &GridProblem, options: AdiOptions) -> Solver<'_> {
    problem.adi_with(options).unwrap()
}

fn pins() -> [AdiOptions; 2] {
    [AdiOptions::new().explicit(), AdiOptions::new().bdf()]
}

/// The explicit, the split and the implicit steps of a run with default options.
fn steps(solver: &Solver<'_>) -> [usize; 3] {
    let explicit = solver.number_of_explicit_steps();
    [explicit, solver.number_of_split_steps() - explicit, solver.number_of_unsplit_steps()]
}

#[test]
fn each_kind_alone_follows_the_series_between_its_steps_and_finds_a_root() {
    let mut problem = hot_disc(15);
    let y0 = initial(&problem);
    for (tolerance, (kind, options)) in
        [1e-3, 1e-8].into_iter().flat_map(|own| pins().into_iter().enumerate().map(move |pin| (own, pin)))
    {
        set_tolerance(&mut problem, tolerance);
        let (mut solver, times) = (solver(&problem, options), [1e-4, 3e-3, 0.02, 0.1]);
        let expected: Vec<f64> = times.iter().flat_map(|&t| heat_by_series(&y0, t)).collect();
        let errors = Errors::new(&sample(&mut solver, &times).unwrap(), &expected, times.len(), tolerance);
        assert!(errors.rms < 3.0, "{kind} at {tolerance:e}: {errors:?}");
        let all = solver.get_statistics().number_of_steps;
        assert_eq!(
            (solver.number_of_explicit_steps(), solver.number_of_multigrid_cycles() > 0),
            [(all, false), (0, true)][kind]
        );
    }
    let decaying = unit_box::<2>(7).boundaries(Boundary::insulated()).reaction(|u, _, _, _, rate| rate[0] = -u[0]);
    let problem = decaying.init(1.0).root(|u, _, _, out| out[0] = u[20] - 0.5, 1).build().unwrap();
    for options in pins() {
        let reason = solver(&problem, options).solve_dense(&[5.0]).unwrap().1;
        assert!(matches!(reason, OdeSolverStopReason::RootFound(t, 0) if (t - 2_f64.ln()).abs() < 1e-5), "{reason:?}");
    }
}

/// The A-stable DIMSIM, unsplit and at a hundredth of the tolerance, shares no formula with them.
#[test]
fn each_kind_alone_solves_random_bodies_or_refuses() {
    let mut solved = [0; 2];
    for seed in (0..10).map(|seed| BODIES + 200 + seed) {
        let (mut drawn, tolerance) = (draw(seed), 1e-3);
        set_tolerance(&mut drawn.problem, 1e-2 * tolerance);
        drawn.problem.ode_options.max_number_timesteps = 400;
        let times = [1e-3 * drawn.times[0]];
        let Ok(expected) = sample(&mut solver(&drawn.problem, AdiOptions::new().unsplit()), &times) else { continue };
        set_tolerance(&mut drawn.problem, tolerance);
        for (count, options) in solved.iter_mut().zip(pins()) {
            match drawn.problem.adi_with::<AdiDimsim3, LineLU<f64>>(options) {
                Err(error) => assert!(error.to_string().contains("`explicit` with a lower bound"), "{error}"),
                Ok(mut solver) => {
                    let errors = Errors::new(&sample(&mut solver, &times).unwrap(), &expected, 1, tolerance);
                    assert!(errors.are_within_bounds(|| 0.0), "{errors:?}: {}", drawn.description);
                    *count += 1;
                }
            }
        }
    }
    assert!(solved.iter().all(|&count| count >= 5), "{solved:?}");
}

/// The derivative by the diffusivity is `t` times the slope, in the solution's sine series.
#[test]
fn sensitivities_take_them_too() {
    let problem =
        unit_box::<2>(15).diffusion(Field::steady(|_, p| p[0])).init(ball(0.3, 1.0, 0.0)).p([1.0]).build().unwrap();
    let [later, earlier] = [1.0001, 0.9999].map(|share| heat_by_series(&initial(&problem), 0.02 * share));
    let expected: Vec<f64> = later.iter().zip(earlier).map(|(later, earlier)| (later - earlier) / 2e-4).collect();
    for options in pins() {
        let mut solver = problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        run_to(&mut solver, 0.02).unwrap();
        assert!(rms_error(&solver.state().s.clone_as_vec(), &expected) < 1e-5);
    }
}

#[test]
fn what_they_cannot_do_is_refused() {
    let mut fixed = hot_disc(7);
    fix_steps(&mut fixed, 1.0, 10);
    for options in pins() {
        assert_mentions(fixed.adi_with::<AdiDimsim3, LineLU<f64>>(options), "leave that option out");
    }
    let melting = unit_box::<2>(8).material(Material::new(1.0, 1.0).latent_heat(1.0, 5.0, 6.0));
    let jumping = unit_box::<2>(8).capacity(Property::of_u(|u, _| if u < 0.5 { 1.0 } else { 3.0 }));
    for grid in [melting, jumping] {
        let problem = grid.init(1.0).p([1.0]).build().unwrap();
        assert_mentions(problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().bdf()), "latent heat");
    }
    let bounded = unit_box::<2>(7).lower_bound(0.0).init(1.0).build().unwrap();
    assert!(bounded.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().explicit()).is_err());
}

#[test]
fn a_pinned_split_takes_none() {
    let problem = three_species(6).build().unwrap();
    let mut solver = solver(&problem, AdiOptions::new().always_split());
    run_to(&mut solver, 1.0).unwrap();
    assert!(matches!(steps(&solver), [0, (1..), 0]));
}

#[test]
fn mildly_stiff_jobs_go_explicit() {
    for (grid, end) in [(casting(10), 60.0), (three_species(10), 10.0)] {
        let mut problem = grid.build().unwrap();
        set_tolerance(&mut problem, 1e-7);
        let expected = run_to(&mut solver(&problem, AdiOptions::new().always_split()), end).unwrap();
        set_tolerance(&mut problem, 1e-4);
        let mut solver = solver(&problem, AdiOptions::new());
        let errors = Errors::new(&run_to(&mut solver, end).unwrap(), &expected, 1, 1e-4);
        assert!(errors.rms < 10.0 && matches!(steps(&solver), [(1..), 0, 0]), "{errors:?}, {:?}", steps(&solver));
    }
}

#[test]
fn a_closed_body_keeps_its_energy_through_a_latent_heat() {
    // Rows shorter than a pack, as long as one, and with a pack that overlaps.
    for (nodes, options) in [5, 8, 13].into_iter().flat_map(|nodes| pins().map(|options| (nodes, options))) {
        let grid = GridBuilder::new([Axis::stretched(0.0, 1.0, nodes, 0.3, 0.5), Axis::uniform(0.0, 1.0, 9)])
            .material(Material::new(1.0, 1.0).latent_heat(3.0, 0.4, 0.45))
            .material_in(|[x, y]| x + y > 1.2, Material::new(5.0, Property::of_u(|u, _| 1.0 + u * u)));
        let problem = grid.boundaries(Boundary::insulated()).init(ball(0.3, 1.0, 0.2)).rtol(1e-3).build().unwrap();
        let mut solver = solver(&problem, options);
        let before = problem.eqn.energy(solver.state().y, 0.0, 0).unwrap();
        run_to(&mut solver, 0.05).unwrap();
        assert_near(problem.eqn.energy(solver.state().y, 0.05, 0).unwrap() / before, 1.0, 1e-9);
    }
}

#[test]
fn layers_take_few_implicit_steps_and_cycles() {
    let mut problem = board(11, 3.4e6).build().unwrap();
    set_tolerance(&mut problem, 1e-4);
    let expected = by_bdf(&mut problem, 60.0);
    let mut solver = solver(&problem, AdiOptions::new());
    let errors = Errors::new(&run_to(&mut solver, 60.0).unwrap(), &expected, 1, 1e-4);
    let ([_, split, implicit], cycles) = (steps(&solver), solver.number_of_multigrid_cycles());
    assert!(
        errors.rms < 3.0 && split == 0 && implicit < 120 && cycles < 6 * implicit,
        "{errors:?}, {split}, {implicit}, {cycles}"
    );
}

#[test]
fn a_long_run_on_a_narrow_grid_reuses_its_factors() {
    let (mut problem, end) = (weathered_wall(outside_air).build().unwrap(), 200.0 * HOUR);
    set_tolerance(&mut problem, 1e-5);
    let expected = run_to(&mut solver(&problem, AdiOptions::new().explicit()), end).unwrap();
    set_tolerance(&mut problem, 1e-2);
    let mut solver = solver(&problem, AdiOptions::new().bdf());
    run_to(&mut solver, 0.5 * end).unwrap();
    let before = solver.get_statistics().clone();
    assert!(Errors::new(&run_to(&mut solver, end).unwrap(), &expected, 1, 1e-2).rms < 1.0);
    let after = solver.get_statistics();
    let factorisations = after.number_of_linear_solver_setups - before.number_of_linear_solver_setups;
    assert!(20 * factorisations < after.number_of_steps - before.number_of_steps, "{factorisations}");
}

#[test]
fn implicit_steps_keep_the_total_in_a_flow_that_slows_down() {
    let grid = unit_box::<2>(15).diffusion(0.1).boundaries(Boundary::insulated()).init(1.0);
    let problem = grid.flow_along(0, Field::steady(|[x, _], _| (TAU * x).sin())).rtol(1e-3).build().unwrap();
    let mut solver = solver(&problem, AdiOptions::new().bdf());
    run_to(&mut solver, 1.0).unwrap();
    assert_near(problem.eqn.energy(solver.state().y, 1.0, 0).unwrap(), 1.0, 1e-12);
}

/// On these, the steps have to grow by many rungs after the direct solve has begun.
#[test]
fn steps_climb_the_ladder_of_the_factors() {
    for seed in [0, 9, 47, 73] {
        let drawn = draw(seed);
        let mut solver = solver(&drawn.problem, AdiOptions::new().bdf());
        sample(&mut solver, &drawn.times).unwrap();
        assert!((150..1500).contains(&solver.get_statistics().number_of_steps), "seed {seed}");
    }
}
