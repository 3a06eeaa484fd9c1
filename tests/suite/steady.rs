//! Steady states against exact solutions, and the errors where there is none.

use crate::common::*;
use crate::solved::*;
use crate::support::hard::{Run, porous, uptake, wall};
use crate::support::roof::roof;
use diffsol_adi::SteadyStatistics;

fn settle<const D: usize>(grid: GridBuilder<D>) -> (Solved, SteadyStatistics) {
    let problem = grid.build().unwrap();
    let (y, work) = problem.solve_steady(None).unwrap_or_else(|error| panic!("{error}"));
    (Solved { t: problem.t0, problem, y, steps: work.number_of_steps }, work)
}

/// Without time steps.
#[track_caller]
fn by_newton<const D: usize>(grid: GridBuilder<D>) -> Solved {
    let solved = settle(grid).0;
    assert_eq!(solved.steps, 0);
    solved
}

#[track_caller]
fn assert_none<Eqn: OdeEquationsImplicit<T = f64>>(problem: &OdeSolverProblem<Eqn>, cause: &str) {
    let error = problem.steady_state().map(drop).unwrap_err();
    assert!(matches!(error, AdiError::NoSteadyState { .. }) && error.to_string().contains(cause), "{error}");
}

fn insulated<const D: usize>(nodes: usize) -> GridBuilder<D> {
    unit_grid(nodes).diffusion(1.0).boundaries(Boundary::insulated())
}

fn reacting<const D: usize>(grid: GridBuilder<D>, rate: impl Fn(f64) -> f64 + Send + Sync + 'static) -> GridBuilder<D> {
    grid.reaction(move |u, _, _, _, out| out[0] = rate(u[0]))
}

/// Five-point differences on a square of cells, with a `local` rate and slope. The edges are held at zero, or else closed.
fn own_square(side: usize, is_held: bool, y0: fn(usize) -> f64, local: fn(f64) -> (f64, f64)) -> Closures<Sparse> {
    let diffuse = move |u: &[f64], k: usize| {
        let (i, j) = (k % side, k / side);
        let others = [(i.wrapping_sub(1), j), (i + 1, j), (i, j.wrapping_sub(1)), (i, j + 1)];
        let beyond = if is_held { 0.0 } else { u[k] };
        let at = |(i, j): (usize, usize)| if i < side && j < side { u[side * j + i] } else { beyond };
        (others.map(at).iter().sum::<f64>() - 4.0 * u[k]) * ((side + 1) * (side + 1)) as f64
    };
    closures(
        (0..side * side).map(y0).collect(),
        move |u, _, out| (0..u.len()).for_each(|k| out[k] = diffuse(u, k) + local(u[k]).0),
        move |u, _, v, out| (0..u.len()).for_each(|k| out[k] = diffuse(v, k) + local(u[k]).1 * v[k]),
    )
}

#[test]
fn the_roof_meets_the_standard_and_the_limit_of_its_transient() {
    let (steady, work) = settle(roof(61, |_| 0.0));
    let late = Solved::new(roof(61, |_| 0.0), 1e7);
    assert_near(steady.flow(Face::low(1)), 9.5, 0.1);
    assert_near(steady.flow(Face::low(1)), -steady.flow(Face::high(1)), 1e-6);
    assert!(rms_error(&steady.y.clone_as_vec(), &late.y.clone_as_vec()) < 1e-4);
    assert!(work.number_of_newton_iterations <= 2 && (1..60).contains(&work.number_of_multigrid_cycles));
}

#[test]
fn the_tolerance_holds_in_any_units() {
    for (unit, tolerance) in [(1.0, 1e-3), (1.0, 1e-12), (1e20, 1e-8), (1e-20, 1e-8)] {
        let exact = move |x: &[f64]| unit * (1.0 + x[0] * x[0] - x[1] * x[2]);
        let grid = unit_grid::<3>(20).diffusion(3.0).source(-6.0 * unit).init(0.0).rtol(tolerance);
        let grid = grid.atol(unit * tolerance).boundaries(Boundary::dirichlet(Field::steady(move |x, _| exact(&x))));
        // A flow makes the matrix unsymmetric, and this one carries nothing.
        let with_flow = grid.clone().advection_along(0, Field::steady(|[x, _, _], _| x * 1e-30));
        for grid in [grid, with_flow] {
            assert!(by_newton(grid).worst_error(exact) < unit * tolerance);
        }
    }
}

#[test]
fn the_time_is_frozen_at_the_start() {
    let grid = unit_grid::<2>(9).diffusion(Field::varying(|_, t, _| t)).init(0.0).t0(2.0);
    let grid =
        grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(Field::varying(|_, t, _| t)));
    let exact = |x: &[f64]| 2.0 + x[0] * (2.0 - x[0]);
    assert!(by_newton(grid.clone().source(Field::varying(|_, t, _| t * t))).worst_error(exact) < 1e-6);
    // This reaction rises with `u` at first, so that the transient has to be followed.
    let (marched, _) = settle(grid.reaction(|u, _, t, _, out| out[0] = t * t * u[0].tanh().max((u[0] - 0.5).min(1.0))));
    assert!(marched.steps > 0 && marched.worst_error(exact) < 1e-6);
}

#[test]
fn each_closed_piece_keeps_its_energy() {
    let capacity = |x: f64| if (0.25..=0.75).contains(&x) { 1.0 } else { 3.0 };
    let linear = unit_grid::<2>(41).material(Material::new(1e-3, 1.0));
    let linear = linear.material_in(move |[x, _]| capacity(x) > 1.0, Material::new(50.0, 3.0));
    let melting = Material::new(Property::of_u(|u, _| 1.0 + u * u), 1.0).latent_heat(5.0, 0.3, 0.301);
    for grid in [linear.clone(), linear.clone().voxels(), linear.material(melting)] {
        let grid = grid.mask(|[x, _]| !(0.5..0.55).contains(&x)).boundaries(Boundary::insulated());
        let grid = grid.init(Field::steady(|[x, y], _| x + y * y));
        let steady = by_newton(grid.clone());
        for (x, is_left) in [(0.1, true), (0.9, false)] {
            let alone = grid.clone().mask(move |[x, _]| if is_left { x < 0.5 } else { x > 0.55 }).build().unwrap();
            let energy = |y: &FaerVec<f64>| alone.eqn.energy(y, 0.0, 0).unwrap();
            assert_near(energy(&steady.y), energy(&alone.eqn.init().call(0.0)), 1e-11);
            assert_near(steady.at(&[x, 0.1]), steady.at(&[0.3 + 0.5 * x, 0.8]), 1e-7);
        }
    }
}

#[test]
fn isolated_pores_keep_their_start() {
    let Run { problem, .. } = porous::<2>(65, None);
    let start = FaerVec::from_vec((0..problem.eqn.nstates()).map(noise).collect(), Default::default());
    let (y, work) = problem.solve_steady(Some(&start)).unwrap();
    let mut solver = adi(&problem);
    solver.state_mut().y.copy_from(&start);
    let late = FaerVec::from_vec(run_to(&mut solver, 1e4).unwrap(), Default::default());
    let [found, late] = [&y, &late].map(|y| problem.eqn.values(y, 0.0, 0).unwrap());
    let worst = found.values().iter().zip(late.values()).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    assert!(work.number_of_steps == 0 && worst < 3e-3, "{worst}");
}

#[test]
fn a_density_keeps_its_mass_in_a_potential() {
    let grid = insulated::<2>(41).diffusion(0.02).flow_along(0, Field::steady(|[x, _], _| 0.4 - x));
    let steady = by_newton(grid.incompressible(false).init(1.0).atol(1e-10));
    let peak = steady.at(&[0.4, 0.5]);
    assert!(steady.worst_error(|x| peak * (-(x[0] - 0.4).powi(2) / 0.04).exp()) < 1e-5);
    assert!(steady.energy_gained().abs() < 1e-12);
}

#[test]
fn invariants_that_are_not_the_heat_are_kept() {
    let start = Field::steady(|[x, y], _| 1.0 + x * x + y);
    let drifting = insulated::<2>(21).advection_along(0, 3.0).boundaries(Boundary::neumann(0.0)).init(start.clone());
    let binding = insulated::<2>(13).init(start).species(1).diffusion(0.0).init(0.5).species(2).init(0.0);
    let binding = binding.reaction(|u, _, _, _, out| {
        let rate = 5.0 * u[0] * u[1] - u[2];
        out.copy_from_slice(&[-rate, -rate, rate]);
    });
    for grid in [drifting.clone(), drifting.conductivity(Property::of_u(|u, _| u * u)), binding] {
        let (steady, late) = (settle(grid.clone()).0, Solved::new(grid.rtol(1e-8).atol(1e-8), 100.0));
        let error = rms_error(&steady.y.clone_as_vec(), &late.y.clone_as_vec());
        assert!(error < if steady.steps == 0 { 1e-6 } else { 1e-4 }, "{error}");
    }
}

#[test]
fn a_weak_leak_is_no_closed_wall() {
    let grid = insulated::<2>(31).boundary(Face::low(0), Boundary::convection(1e-9, 5.0)).init(0.0);
    for grid in [grid.clone(), grid.clone().conductivity(Property::of_u(|u, _| 1.0 + u * u)), reacting(grid, |_| 0.0)] {
        assert!(settle(grid).0.worst_error(|_| 5.0) < 1e-5);
    }
}

#[test]
fn a_net_source_has_no_steady_state() {
    let closed = insulated::<2>(21).init(1.0);
    assert_none(&closed.clone().source(1.0).build().unwrap(), "gains");
    let nonlinear = closed.clone().conductivity(Property::of_u(|u, _| 1.0 + u * u));
    assert_none(&nonlinear.power_at([0.3, 0.3], -1e-3).build().unwrap(), "loses");
    let island =
        closed.clone().mask(|[x, _]| !(0.4..0.6).contains(&x)).boundary(Face::low(0), Boundary::dirichlet(0.0));
    assert_none(&island.source(1.0).build().unwrap(), "net source");
    assert_none(&reacting(insulated::<1>(9).init(0.0), |_| 1.0).build().unwrap(), "net source");
    assert_none(&own_square(8, false, |_| 0.0, |_| (1.0, 0.0)).build().unwrap(), "net source");

    let balanced = by_newton(closed.source(2.0).boundary(Face::high(0), Boundary::flux(-2.0)));
    assert!(balanced.worst_error(|x| balanced.y[0] - x[0] * x[0]) < 1e-6 && balanced.energy_gained().abs() < 1e-12);
}

#[test]
fn a_reaction_finds_the_lower_branch_or_runs_away() {
    let bratu = |strength: f64| reacting(unit_box::<1>(199).init(0.0), move |u| strength * u.exp());
    assert_near(settle(bratu(1.0)).0.at(&[0.5]), 0.140539, 2e-6);
    // The branch has 2 ln cosh(θ/4) at its centre, where θ = √(2λ) cosh(θ/4).
    let angle = root(|angle| angle - 7_f64.sqrt() * (angle / 4.0).cosh(), [0.0, 4.79]);
    assert_near(settle(bratu(3.5)).0.at(&[0.5]), 2.0 * (angle / 4.0).cosh().ln(), 5e-4);
    assert_none(&bratu(4.0).build().unwrap(), "runs away");
    assert_none(&reacting(unit_box::<2>(9).init(1.0), |u| 30.0 * u).build().unwrap(), "runs away");
    assert_none(&own_square(9, true, |_| 0.0, |u| (9.0 * u.exp(), 9.0 * u.exp())).build().unwrap(), "runs away");
}

#[test]
fn a_bistable_reaction_ends_where_its_transient_does() {
    for start in [0.01_f64, -0.01, 0.5, -0.6, 3.0, 2e-6] {
        let (steady, _) = settle(reacting(insulated::<2>(7).init(start), |u| u - u * u * u));
        assert!(steady.worst_error(|_| start.signum()) < 1e-6, "{start}");
    }
    // Newton's first step from here passes several wells.
    assert!(settle(reacting(insulated::<1>(5).init(1.5), |u| -u.sin())).0.worst_error(|_| 0.0) < 1e-6);
    let hidden = insulated::<1>(21).init(Field::steady(|[x], _| 0.3 * (PI * x).cos() - 1e-3));
    assert!(settle(reacting(hidden, |u| u - u * u * u)).0.worst_error(|_| -1.0) < 1e-6);
    assert_eq!(settle(reacting(insulated::<1>(5).init(0.0), |u| u - u * u * u)).0.range(), [0.0; 2]);
}

#[test]
fn a_limit_cycle_has_no_steady_state() {
    let brusselator = |feed: f64| {
        let grid = insulated::<1>(5).species(0).init(1.01).species(1).init(feed);
        grid.reaction(move |u, _, _, _, out| {
            out.copy_from_slice(&[1.0 - (feed + 1.0) * u[0] + u[0] * u[0] * u[1], feed * u[0] - u[0] * u[0] * u[1]])
        })
    };
    assert_none(&brusselator(3.0).build().unwrap(), "oscillating");
    assert!(settle(brusselator(1.8)).0.worst_error(|_| 1.0) < 1e-6);
}

#[test]
fn nonlinear_conduction_and_walls_need_no_time_steps() {
    let slab = insulated::<2>(31).boundary(Face::low(0), Boundary::dirichlet(0.0)).init(0.0);
    let rising =
        slab.clone().conductivity(Property::of_u(|u, _| 1.0 + u)).boundary(Face::high(0), Boundary::dirichlet(10.0));
    assert!(by_newton(rising).worst_error(|x| (1.0 + 120.0 * x[0]).sqrt() - 1.0) < 1e-5);
    let consumed = by_newton(reacting(slab.init(1.0).source(1.0), |u| -u * u * u));
    assert!(consumed.flow(Face::low(0)) < -0.9);

    let in_space = insulated::<2>(11).source(1e4).boundary(Face::high(0), Boundary::radiation(0.5, 3.0));
    let surface = (2e4 / 5.670374419e-8 + 81.0_f64).powf(0.25);
    assert_near(by_newton(in_space.clone().init(3.0)).at(&[1.0, 0.5]), surface, 1e-3);
    // At absolute zero the wall does not show in the Jacobian.
    assert_near(settle(in_space.init(0.0)).0.at(&[1.0, 0.5]), surface, 1e-3);
}

#[test]
fn degenerate_laws_are_followed_in_time() {
    let rod = unit_grid::<1>(21).boundaries(Boundary::dirichlet(0.0));
    let steep = rod.clone().conductivity(Property::general(|u, _, _, _| (3.0 * u).exp() + 1e-12)).init(-100.0);
    let (steep, _) = settle(steep.boundary(Face::high(0), Boundary::dirichlet(-100.0)));
    assert_near(steep.flow(Face::low(0)), 1.0 / 3.0, 1e-5);
    let (porous, _) = settle(rod.conductivity(Property::of_u(|u, _| u * u)).source(1.0).init(0.0));
    assert!(porous.worst_error(|x| (1.5 * x[0] * (1.0 - x[0])).cbrt()) < 1e-5);
}

#[test]
fn a_lower_bound_holds_the_solution_up() {
    // A string under a load of 8 touches the floor at ¼ from each end.
    let string = |x: f64| 4.0 * (0.25 - x.min(1.0 - x)).max(0.0).powi(2);
    let grid = insulated::<2>(81).source(-8.0).lower_bound(0.0).init(0.1);
    let held = grid
        .clone()
        .boundary(Face::low(0), Boundary::dirichlet(0.25))
        .boundary(Face::high(0), Boundary::dirichlet(0.25));
    let steady = by_newton(held);
    assert!(steady.worst_error(|x| string(x[0])) < 1e-6 && steady.range()[0] == 0.0);
    let sunk = insulated::<2>(9).source(-8.0).lower_bound(0.0).init(0.1);
    assert!(settle(sunk).0.worst_error(|_| 0.0) < 1e-6);
    let filled = insulated::<1>(21).lower_bound(Field::steady(|[x], _| x * (1.0 - x))).init(0.0);
    assert!(settle(filled).0.worst_error(|_| 0.25) < 1e-6);
}

#[test]
fn a_transient_starts_from_it() {
    let switched = Field::varying(|_, t, _| if t > 1.0 { 0.0 } else { 2.0 * PI * PI });
    let problem = unit_box::<2>(19).source(switched).init(0.0).build().unwrap();
    let (steady, mut solver) = (problem.steady_state().unwrap(), adi(&problem));
    solver.state_mut().y.copy_from(&steady);
    assert!(rms_error(&run_to(&mut solver, 1.0).unwrap(), &steady.clone_as_vec()) < 1e-6);
    let expected = heat_by_series(&steady.clone_as_vec(), 0.05);
    assert!(rms_error(&run_to(&mut solver, 1.05).unwrap(), &expected) < 1e-5);
}

#[test]
fn any_problem_with_a_jacobian_has_one() {
    let (y, work) =
        own_square(30, true, |_| 0.0, |u| (1.0 - u.powi(3), -3.0 * u * u)).build().unwrap().solve_steady(None).unwrap();
    let built = by_newton(reacting(unit_box::<2>(30).init(0.0), |u| 1.0 - u.powi(3)));
    assert!(work.number_of_steps == 0 && work.number_of_multigrid_cycles > 0);
    assert!(rms_error(&y.clone_as_vec(), &built.y.clone_as_vec()) < 1e-7);

    let (y, work) = own_square(20, false, noise, |_| (0.0, 0.0)).build().unwrap().solve_steady(None).unwrap();
    let mean = (0..400).map(noise).sum::<f64>() / 400.0;
    assert!(work.number_of_steps == 0 && rms_error(&y.clone_as_vec(), &[mean; 400]) < 1e-8, "{work:?}");

    let logistic = scalar(1e-3, |y, _| y * (1.0 - y), |y| 1.0 - 2.0 * y).build().unwrap();
    assert_near(logistic.steady_state().unwrap()[0], 1.0, 1e-6);
    let algebraic = linear::<Dense>(vec![0.0, 5.0], |y, out| out.copy_from_slice(&[y[1] - 2.0 * y[0], y[0] + y[1]]));
    let algebraic = algebraic.mass(|v, _, _, beta, out| (out[0], out[1]) = (v[0] + beta * out[0], beta * out[1]));
    let y = algebraic
        .build()
        .unwrap()
        .solve_steady(Some(&NalgebraVec::from_element(2, 1.0, Default::default())))
        .unwrap()
        .0;
    assert!(rms_error(&y.clone_as_vec(), &[0.0; 2]) < 1e-6);
}

#[test]
fn a_mass_matrix_is_honoured() {
    let Run { mut problem, .. } = uptake();
    let steady = problem.steady_state().unwrap().clone_as_vec();
    assert!(rms_error(&steady, &by_bdf(&mut problem, 100.0)) < 1e-6);
    let (y, work) = wall().problem.solve_steady(None).unwrap();
    assert!(work.number_of_steps == 0 && (0..y.len()).all(|index| (278.0..293.0).contains(&y[index])));
}

#[test]
fn single_precision_is_solved_in_double() {
    let axes = [(); 2].map(|()| Axis::uniform(0.0, 1.0, 101));
    let grid = GridBuilder::<2, FaerSparseMat<f32>>::with_matrix(axes).diffusion(1.0).init(0.0);
    let problem = grid.boundaries(Boundary::dirichlet(Field::steady(|[x, y], _| x * y))).build().unwrap();
    let y = problem.steady_state().unwrap();
    assert!(problem.eqn.positions().zip(y.clone_as_vec()).all(|(x, u)| (f64::from(u) - x[0] * x[1]).abs() < 2e-7));
}

#[test]
fn bad_input_is_named() {
    let message = |problem: &GridProblem, start: Option<Vec<f64>>| {
        let start = start.map(|start| FaerVec::from_vec(start, Default::default()));
        problem.solve_steady(start.as_ref()).unwrap_err().to_string()
    };
    let mut problem = unit_box::<1>(3).init(0.0).build().unwrap();
    assert!(message(&problem, Some(vec![0.0; 2])).contains("has length 2; make it 3"));
    assert!(message(&problem, Some(vec![f64::NAN; 3])).contains("must not contain NaN"));
    problem.rtol = -1.0;
    assert!(message(&problem, None).contains("relative tolerance"));
    let broken = unit_box::<2>(5).init(0.0).source(Field::steady(|[x, _], _| (x - 0.5).ln())).build().unwrap();
    assert!(message(&broken, None).contains("NaN"), "{}", message(&broken, None));
    let fading = unit_box::<1>(9).conductivity(Property::of_u(|u, _| 1.0 - u)).source(8.0).init(0.0).build().unwrap();
    assert!(message(&fading, None).contains("conductivity"), "{}", message(&fading, None));
}
