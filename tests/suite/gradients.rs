//! Every kind of grid term with a parameter in it, against differences of whole runs.

use crate::common::*;
use crate::derived::*;

const TIMES: [f64; 3] = [0.02, 0.11, 0.3];
const TOLERANCE: f64 = 1e-6;

fn plate() -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(0.0, 1.0, 7), Axis::stretched(0.0, 1.0, 6, 0.0, 0.7)])
        .diffusion(0.5)
        .boundaries(Boundary::insulated())
        .boundary(Face::low(0), Boundary::dirichlet(1.0))
        .init(Field::steady(|[x, y], _| 1.0 + x * x * (0.5 + y)))
}

fn parameter<const D: usize>(index: usize) -> Field<D> {
    Field::steady(move |_, p| p[index])
}

/// Compares ADI's sensitivities and adjoint, split and unsplit, and BDF's, with differences.
fn check_sized(mut problem: GridProblem, sizes: &[f64], has_bdf: bool) {
    let expected = by_differences(&mut problem, &TIMES, sizes);
    assert!(
        expected
            .iter()
            .zip(sizes)
            .all(|(own, size)| own.iter().any(|value| value.abs() * size > 1e-3 * problem.atol[0] / TOLERANCE))
    );
    let unit = problem.atol[0] / TOLERANCE;
    let sizes: Vec<f64> = sizes.iter().map(|size| size / unit).collect();
    let costs = costs(problem.eqn.nout(), TIMES.len());
    let (of_costs, mut errors) = (contract(&expected, &costs), Vec::new());
    for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
        let forward = sample(&mut problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap(), &TIMES);
        errors.push(error(&forward, &expected, &sizes, TOLERANCE));
        errors.push(error(&by_adjoint(&problem, &TIMES, &costs, options), &of_costs, &sizes, TOLERANCE));
    }
    if has_bdf {
        (problem.rtol, problem.atol) = (1e-2 * problem.rtol, problem.atol * scale(1e-2));
        errors.push(error(
            &sample(&mut problem.bdf_sens::<FaerSparseLU<f64>>().unwrap(), &TIMES),
            &expected,
            &sizes,
            TOLERANCE,
        ));
        errors.push(error(&by_bdf_adjoint(&problem, &TIMES, &costs), &of_costs, &sizes, TOLERANCE));
    }
    println!("{}: {errors:.1?}", std::thread::current().name().unwrap_or_default());
    assert!(errors.iter().all(|&error| error < 30.0), "{errors:.1?}");
}

fn check<const D: usize>(grid: GridBuilder<D>, p: &[f64]) {
    check_sized(grid.p(p.to_vec()).build().unwrap(), p, true);
}

#[test]
fn diffusivities_sources_and_the_initial_state() {
    let grid = plate()
        .diffusion_along(0, Field::steady(|[x, y], p| p[0] * (1.0 + x * y)))
        .diffusion_along(1, Field::varying(|[x, _], t, p| 0.3 + p[1] * x * (1.0 + t)))
        .source(Field::varying(|[x, _], t, p| (p[2] * t + x).sin()))
        .init(Field::steady(|[x, y], p| 1.0 + x * (p[3] * y).cos()));
    check(grid, &[0.6, 0.4, 7.0, 2.0]);
}

#[test]
fn linear_faces() {
    let grid = plate()
        .boundary(Face::low(0), Boundary::dirichlet(Field::varying(|[_, y], t, p| 1.0 + y * (p[0] * t).sin())))
        .boundary(Face::high(0), Boundary::robin(parameter(1), parameter(2)))
        .boundary(Face::low(1), Boundary::convection(parameter(3), 0.2))
        .boundary(Face::high(1), Boundary::flux(parameter(2)).within(|[x, _]| x > 0.5));
    check(grid, &[5.0, 2.0, 0.7, 3.0]);
}

#[test]
fn nonlinear_faces_and_conductivities() {
    let grid = plate()
        .conductivity_along(0, Property::of_u(|u, p| 0.2 * (p[0] * u).exp()))
        .conductivity_along(1, Property::general(|u, [x, _], t, p| 0.3 + p[1] * u * u * (x + t)))
        .boundary(Face::high(0), Boundary::radiation(Field::steady(|_, p| 1e6 * p[2]), 0.5))
        .boundary(Face::low(1), Boundary::nonlinear_flux(|u, _, _, p| -p[3] * u * u))
        .boundary(Face::high(1), Boundary::robin(1.0, parameter(3)));
    check(grid, &[0.8, 0.1, 2.0, 0.4]);
}

#[test]
fn materials_and_capacities() {
    let grid = plate()
        .material(Material::new(parameter(0), parameter(1)))
        .material_in(|[x, y]| x > 0.5 && y < 0.5, Material::new(parameter(2), 3.0))
        .source(parameter(3));
    check(grid, &[0.5, 1.5, 4.0, 2.0]);
}

#[test]
fn capacities_that_depend_on_the_solution() {
    let grid = plate()
        .material(Material::new(Property::of_u(|u, p| p[0] * u), Property::of_u(|u, p| 1.0 + p[1] * u * u)))
        .flow_along(0, parameter(2))
        .boundary(Face::high(0), Boundary::neumann(0.0))
        .reaction_implicit(|u, _, _, p, r| r[0] = -p[3] * u[0].powi(2), |u, _, _, p, j| j[0] = -2.0 * p[3] * u[0]);
    check(grid, &[0.5, 0.3, 1.5, 0.8]);
}

#[test]
fn a_capacity_whose_slope_is_the_parameter_zero() {
    let grid = plate().capacity(Property::of_u(|u, p| 1.0 + p[0] * u)).init(Field::steady(|[x, _], p| 1.0 + p[1] * x));
    check_sized(grid.p([0.0, 1.0]).build().unwrap(), &[1.0, 1.0], true);
}

#[test]
fn flows_and_mixed_derivatives() {
    let grid = plate()
        .boundary(Face::high(0), Boundary::robin(parameter(3), 1.0))
        .flow_along(1, Field::steady(|[x, y], p| p[0] * x * y * (1.0 - y)))
        .advection_along(0, Field::varying(|[_, y], t, p| p[1] * (y - t)))
        .mixed(0, 1, Field::steady(|[x, _], p| p[2] * x));
    check(grid, &[8.0, 2.0, 0.4, 1.5]);
}

#[test]
fn rings() {
    let ring = |grid: GridBuilder<2>| {
        grid.boundary(Face::low(1), Boundary::periodic())
            .boundary(Face::high(1), Boundary::periodic())
            .flow_along(1, parameter(1))
    };
    check(ring(plate().diffusion(parameter(0))), &[0.3, 2.0]);
    check(ring(plate().conductivity(Property::of_u(|u, p| p[0] * u))), &[0.3, 2.0]);
}

#[test]
fn species_that_react() {
    let rates = |u: &[f64], _: [f64; 2], _: f64, p: &[f64], r: &mut [f64]| {
        (r[0], r[1]) = (-p[0] * u[0] * u[1], u[0] - p[1] * u[1])
    };
    let jacobian = |u: &[f64], _: [f64; 2], _: f64, p: &[f64], j: &mut [f64]| {
        j.copy_from_slice(&[-p[0] * u[1], -p[0] * u[0], 1.0, -p[1]])
    };
    let grid = || plate().species(1).diffusion(parameter(2)).boundary(Face::low(0), Boundary::insulated());
    check(grid().reaction(rates), &[2.0, 3.0, 0.1]);
    check(grid().reaction_implicit(rates, jacobian), &[2.0, 30.0, 0.1]);
}

#[test]
fn a_masked_body_with_given_values() {
    let grid = |given: Field<2>| {
        let body = plate().mask(|[x, y]| x < 0.6 || y < 0.45).diffusion(parameter(0)).source(parameter(2));
        body.boundary(Face::surface(), Boundary::dirichlet(given))
    };
    check(grid(parameter(1)), &[0.4, 2.0, 1.0]);
    // In BDF's state, given values stay what they were at the start.
    let varying = grid(Field::varying(|_, t, p| 1.0 + (p[1] * t).sin())).conductivity(Property::of_u(|u, p| p[0] * u));
    check_sized(varying.p([0.4, 6.0, 1.0]).build().unwrap(), &[0.4, 6.0, 1.0], false);
}

#[test]
fn round_and_other_dimensions() {
    let axes = [Axis::uniform(0.0, 1.0, 5), Axis::uniform(0.0, TAU, 6), Axis::uniform(0.0, 1.0, 4)];
    let cylinder =
        GridBuilder::new(axes).polar().diffusion(parameter(0)).boundaries(Boundary::convection(parameter(1), 0.0));
    let cylinder = cylinder.boundary(Face::low(0), Boundary::insulated()).boundary(Face::low(1), Boundary::periodic());
    let cylinder = cylinder.boundary(Face::high(1), Boundary::periodic());
    check(cylinder.init(Field::steady(|[r, angle, z]: [f64; 3], _| 1.0 + z * r * angle.cos())), &[0.3, 2.0]);
    let ball = GridBuilder::new([Axis::uniform(0.0, 1.0, 9)]).spherical().diffusion(parameter(0));
    check(ball.boundary(Face::high(0), Boundary::dirichlet(parameter(1))).init(0.0), &[0.3, 2.0]);
}

#[test]
fn outputs() {
    let out = |y: &[f64], p: &[f64], t: f64, out: &mut [f64]| {
        out.copy_from_slice(&[y[20], p[1] * y.iter().map(|y| y * y).sum::<f64>() / 36.0, (y[3] * y[30] + t).ln()]);
    };
    check(plate().diffusion(parameter(0)).out(out, 3), &[0.5, 2.0]);
}

/// The first reads a Dirichlet face, whose value is no part of the state.
#[test]
fn sensors() {
    let points = [[0.05, 0.3], [0.62, 0.71]];
    let grid =
        || plate().diffusion(parameter(0)).boundary(Face::low(0), Boundary::dirichlet(parameter(1))).sensors(points);
    check(grid(), &[0.5, 2.0]);
    let problem = grid().p([0.5, 2.0]).build().unwrap();
    let y = problem.eqn.init().call(0.0);
    let expected = points.map(|point| problem.eqn.value_at(&y, 0.0, 0, &point).unwrap());
    assert_eq!(problem.eqn.out().unwrap().call(&y, 0.0).clone_as_vec(), expected);
    assert!(plate().sensors([[0.5, 1.1]]).build().is_err());
}

#[test]
fn a_solution_that_diffsol_fills_has_the_same_sensitivities() {
    let grid = plate().diffusion(parameter(0)).boundary(Face::low(0), Boundary::dirichlet(parameter(1)));
    let mut problem = grid.sensors([[0.05, 0.3], [0.62, 0.71]]).p([0.5, 2.0]).build().unwrap();
    let expected = by_differences(&mut problem, &TIMES, &[0.5, 2.0]);
    let mut solution = diffsol::Solution::new_dense(TIMES.to_vec()).unwrap();
    problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap().solve_soln_sensitivities(&mut solution).unwrap();
    assert!(error(&solution.y_sens.iter().map(entries).collect(), &expected, &[0.5, 2.0], TOLERANCE) < 30.0);
}

#[test]
fn a_thermostat_that_resets_the_state() {
    let grid = plate().diffusion(parameter(0)).root(|y, p, _, out| out[0] = y[35] - p[1], 1);
    let grid = grid.reset(|y, p, _, out| out.iter_mut().zip(y).for_each(|(out, y)| *out = y + p[2] * y.sqrt()));
    // BDF panics in its root finder when it repeats these steps for its adjoint.
    check_sized(grid.p([0.5, 2.0, 0.3]).build().unwrap(), &[0.2, 0.2, 0.2], false);
}

#[test]
fn parameters_that_are_tiny_by_chance_or_by_unit() {
    let grid = plate()
        .diffusion(Field::steady(|_, p| 0.5 + p[0]))
        .source(Field::steady(|[x, _], p| (1e9 * p[1] * x).sin() + (1e8 * p[2]).exp() * x))
        .boundary(Face::high(0), Boundary::dirichlet(Field::steady(|_, p| 2.0 + p[3])));
    check_sized(grid.p([1e-13, 2e-9, 0.0, -3e-17]).build().unwrap(), &[0.5, 2e-9, 1e-8, 1.0], true);
}

#[test]
fn a_species_that_is_tiny_by_its_unit() {
    let grid = plate().boundaries(Boundary::insulated()).init(Field::steady(|[x, _], _| 1e-9 * (1.0 + x))).atol(1e-15);
    let grid = grid.reaction(|u, _, _, p, r| r[0] = -p[0] * u[0] / (u[0] + 1e-9));
    // BDF's adjoint takes the state's `atol` for its own, and cannot meet it.
    check_sized(grid.p([2e-9]).build().unwrap(), &[2e-9], false);
}

#[test]
fn a_state_at_rest_whose_sensitivities_are_not() {
    let heater = Field::varying(|[x, y], t, p| if x + y < 0.8 { p[0] * (40.0 * t).sin() * 30.0 } else { 0.0 });
    let grid = plate().init(Field::steady(|[x, _], p| 1.0 + if x > 0.5 { p[1] } else { 0.0 })).source(heater);
    check_sized(grid.p([0.0, 0.0]).build().unwrap(), &[1.0, 1.0], false);
}

#[test]
fn tensors_and_powers() {
    let grid = plate()
        .conductivity_across(0, 1, parameter(0))
        .power_at([0.6, 0.3], Field::varying(|_, t, p| (p[1] * t).sin()))
        .power_in(|[x, _]| x > 0.7, parameter(2));
    check(grid, &[0.3, 5.0, 2.0]);
}

#[test]
fn contacts_and_a_layer_without_capacity() {
    let grid = plate()
        .conductivity(Property::of_u(|u, p| p[1] * u))
        .material_in(|[x, _]| x < 0.17, Material::new(parameter(2), 0.0))
        .contact_at(0, 0.5, parameter(0))
        .init(Field::steady(|[x, y], _| 1.0 + (x - 0.3).max(0.0) * (0.5 + y)));
    check_sized(grid.p([0.4, 0.6, 0.3]).build().unwrap(), &[0.4, 0.6, 0.3], false);
}

#[test]
fn a_curved_surface() {
    let grid = plate()
        .curved_mask(|[x, y]| x.hypot(y) < 0.835)
        .diffusion(parameter(0))
        .boundary(Face::surface(), Boundary::convection(parameter(1), 0.5))
        .boundary(Face::surface(), Boundary::dirichlet(parameter(2)).within(|[x, y]| y < 0.5 * x));
    check(grid, &[0.5, 9.0, 1.4]);
}
