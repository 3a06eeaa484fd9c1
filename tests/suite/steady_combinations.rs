//! Steady states of random combinations of features against long runs, and their gradients against differences.

use crate::combinations::*;
use crate::common::*;
use crate::solved::*;

fn assert_limit<const D: usize>(seed: u64) {
    let (draw, tolerance) = (Draw::new(seed), 1e-6);
    let grid = draw.grid::<D>(11 - 2 * D, View::PLAIN);
    let mut problem = grid.clone().build().unwrap();
    problem.ode_options.min_timestep = 0.0;
    let transient = || {
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
        run_to(&mut solver, 1e5).map(|_| solver.state().y.clone())
    };
    let y = match problem.steady_state() {
        Ok(y) => y,
        // The solution leaves the range of a law on its way, and so must the transient.
        Err(error @ (AdiError::OutOfRange { .. } | AdiError::InvalidCoefficient { .. })) => {
            return assert!(transient().is_err(), "{draw:?}: {error}");
        }
        Err(error) => {
            let [early, late] = [1.0, 2.0].map(|t| Solved::new(grid.clone().rtol(1e-3), t).energy_gained());
            let is_explained = ["net source", "runs away"].iter().any(|cause| error.to_string().contains(cause));
            return assert!(is_explained && late > early, "{draw:?}: {error}");
        }
    };
    let late = transient().unwrap_or_else(|error| panic!("{draw:?}: {error}"));
    let errors = (0..y.len()).map(|index| (y[index] - late[index]).abs() / (tolerance * (1.0 + y[index].abs())));
    let worst = errors.fold(0.0, f64::max);
    assert!(worst < 2.0, "{draw:?}: {worst} tolerances");
}

#[test]
fn the_steady_state_is_the_limit_of_the_transient() {
    (0..16 + more_seeds()).for_each(assert_limit::<2>);
    (1000..1002 + more_seeds() / 4).for_each(assert_limit::<3>);
}

/// The parameters are the conductivity, the capacity, a wall's value, the source, the start, and the reaction or the flow.
fn with_parameters(seed: u64, p: [f64; 6]) -> GridProblem {
    let random = &mut fastrand::Rng::with_seed(seed);
    let of = |index: usize| Field::steady(move |[x, y]: [f64; 2], p| p[index] * (0.5 + x * y));
    let grid = GridBuilder::new([Axis::uniform(0.5, 1.5, 9), Axis::stretched(0.0, 1.0, 8, 0.2, 0.5)]);
    let layout = random.usize(..4);
    let grid = [|grid| grid, GridBuilder::cylindrical, GridBuilder::polar, GridBuilder::voxels][layout](grid);
    let conductivity = if random.bool() { of(0).into() } else { Property::of_u(|u, p| 0.3 + p[0] * u * u) };
    let capacity = random.u8(..3);
    let material = match capacity {
        0 => Material::new(conductivity, Field::steady(|[x, _], p| 1.0 + p[1] * x * x)),
        1 => Material::new(conductivity, Property::of_u(|u, p| 1.0 + p[1] * u * u)),
        _ => Material::new(conductivity, of(1)).latent_heat(0.5, 0.5, 3.0),
    };
    let grid = grid.material(material).boundaries(Boundary::insulated()).init(of(4));
    // The part beyond the gap is closed.
    let (has_gap, wall) = (random.bool(), random.u8(..5));
    let grid = if has_gap { grid.mask(|[x, _]| !(1.0..1.25).contains(&x)) } else { grid };
    let source = Field::steady(|[x, _], p| if x < 0.9 { p[3] * x } else { 0.0 });
    let grid = match wall {
        0 => grid,
        1 => grid.boundary(Face::low(0), Boundary::dirichlet(of(2))),
        2 => grid.boundary(Face::low(0), Boundary::dirichlet(of(2)).within(|[_, y]| y < 0.5)),
        3 => grid.boundary(Face::low(0), Boundary::convection(of(2), of(2))),
        _ => grid.boundary(Face::low(0), Boundary::radiation(1e6, of(2))),
    };
    let grid = if wall > 0 { grid.source(source) } else { grid };
    let grid = match random.u8(..4) {
        0 => grid.reaction(|u, _, _, p, out| out[0] = 0.5 - p[5] * u[0] * u[0]),
        1 if wall > 0 && !has_gap && layout < 3 => grid.advection_along(1, of(5)),
        2 if capacity == 0 => grid.flow_along(1, of(5)).incompressible(false),
        _ => grid,
    };
    let grid = match random.bool() {
        true => grid.sensors([[0.55, 0.3], [1.4, 0.6]]),
        false => grid.out(|y, p, _, out| out.copy_from_slice(&[y[0] * p[0], y.iter().map(|y| y * y).sum()]), 2),
    };
    grid.p(p).rtol(1e-11).atol(1e-11).build().unwrap()
}

/// The gradient of half the sum of the outputs' squares.
fn gradient<Eqn: OdeEquationsImplicitAdjoint<T = f64>>(problem: &OdeSolverProblem<Eqn>) -> Result<Vec<f64>, AdiError> {
    Ok(problem.steady_gradient(Clone::clone)?.1.clone_as_vec())
}

#[test]
fn gradients_agree_with_differences() {
    let p = [1.0, 0.7, 1.2, 0.8, 1.1, 0.6];
    for seed in 0..40 + more_seeds() {
        let found = gradient(&with_parameters(seed, p)).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let cost = |index: usize, step: f64| {
            let problem = with_parameters(seed, std::array::from_fn(|k| p[k] + if k == index { step } else { 0.0 }));
            let outputs = problem.eqn.out().unwrap().call(&problem.steady_state().unwrap(), 0.0);
            0.5 * outputs.norm(2).powi(2)
        };
        let expected: Vec<f64> = (0..p.len()).map(|index| (cost(index, 1e-4) - cost(index, -1e-4)) / 2e-4).collect();
        let size = rms_error(&expected, &[0.0; 6]);
        assert!(rms_error(&found, &expected) < 1e-5 * size + 1e-8, "seed {seed}: {found:?} for {expected:?}");
    }
}

#[test]
fn a_gradient_needs_no_builder() {
    // The steady state is (p₀/p₁, √(p₀/p₁)).
    let problem = OdeBuilder::<Dense>::new()
        .p([8.0, 2.0])
        .rhs_adjoint_implicit(
            |y, p, _, out| out.copy_from_slice(&[p[0] - p[1] * y[0], y[0] - y[1] * y[1]]),
            |y, p, _, v, out| out.copy_from_slice(&[-p[1] * v[0], v[0] - 2.0 * y[1] * v[1]]),
            |y, p, _, v, out| out.copy_from_slice(&[p[1] * v[0] - v[1], 2.0 * y[1] * v[1]]),
            |y, _, _, v, out| out.copy_from_slice(&[-v[0], y[0] * v[0]]),
        )
        .init_adjoint(|_, _, y| y.fill(1.0), |_, _, _, out| out.fill(0.0), 2)
        .build()
        .unwrap();
    assert!(rms_error(&gradient(&problem).unwrap(), &[4.5 / 2.0, -4.5 * 2.0]) < 1e-5);
}

#[test]
fn a_gradient_that_does_not_exist_is_refused() {
    let closed = unit_grid::<2>(7).diffusion(1.0).boundaries(Boundary::neumann(0.0)).p([0.0]);
    let closed = closed.init(Field::steady(|[x, _], _| x));
    let message = |grid: GridBuilder<2>| gradient(&grid.build().unwrap()).unwrap_err().to_string();
    assert!(message(closed.clone().source(Field::steady(|_, p| p[0]))).contains("net source"));
    assert!(message(closed.clone().advection_along(0, Field::steady(|_, p| 1.0 + p[0]))).contains("invariant"));
    assert!(message(closed.clone().lower_bound(0.0)).contains("lower bound"));
    let wrong = closed.build().unwrap().steady_gradient(|_| FaerVec::zeros(2, Default::default())).unwrap_err();
    assert!(wrong.to_string().contains("has length 2; make it 49"));
}
