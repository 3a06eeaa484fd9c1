//! Conditions in physical terms, flows, and the heat that crosses a face.

use crate::common::*;
use crate::solved::*;

fn unit(nodes: usize) -> Axis {
    Axis::uniform(0.0, 1.0, nodes)
}

#[test]
fn nafems_t4_convection_from_a_plate() {
    let plate = GridBuilder::new([Axis::uniform(0.0, 0.6, 61), Axis::uniform(0.0, 1.0, 101)])
        .material(Material::new(52.0, 3.6e6))
        .boundaries(Boundary::convection(750.0, 0.0))
        .boundary(Face::low(0), Boundary::insulated())
        .boundary(Face::low(1), Boundary::dirichlet(100.0))
        .init(0.0);
    let run = Solved::new(plate.rtol(1e-4).atol(1e-4), 1e6);
    assert_near(run.at(&[0.6, 0.2]), 18.25, 0.01);
    let inflow = run.flow(Face::low(1));
    assert_near(run.flow(Face::high(0)) + run.flow(Face::high(1)), -inflow, 1e-4 * inflow);
}

#[test]
fn nafems_t2_radiation_from_a_bar() {
    let bar = GridBuilder::new([Axis::uniform(0.0, 0.1, 11)])
        .material(Material::new(55.6, 3.6e6))
        .boundary(Face::low(0), Boundary::dirichlet(1000.0))
        .boundary(Face::high(0), Boundary::radiation(0.98, 300.0))
        .init(300.0);
    let run = Solved::new(bar, 1e5);
    assert_near(run.at(&[0.1]), 927.0, 0.05);
    assert_near(run.flow(Face::low(0)), 556.0 * (1000.0 - run.at(&[0.1])), 1.0);
}

#[test]
fn a_flux_on_a_part_of_a_face_brings_its_heat_and_no_more() {
    let torch = Boundary::flux(Field::varying(|_, t, _| 6.0 * t)).within(|[x, _]| (0.25..0.5).contains(&x));
    let grid = GridBuilder::new([unit(9), unit(7)])
        .cylindrical()
        .conductivity(Property::of_u(|u, _| 1.0 + u * u))
        .capacity(3.0);
    let run = Solved::new(grid.boundaries(Boundary::insulated()).boundary(Face::high(1), torch).init(0.0), 2.0);
    let area = PI * (0.25 - 0.0625);
    assert_near(run.flow(Face::high(1)), 12.0 * area, 1e-12);
    assert_near(run.energy_gained(), 12.0 * area, 1e-5);
}

#[test]
fn conditions_add_up_and_a_nonlinear_flux_needs_no_derivative() {
    let losses =
        |u: f64| 10.0 * (u - 300.0) + 0.5 * 5.670_374_419e-8 * (u.powi(4) - 81e8) + 2.0 * (u - 300.0).abs().powf(1.25);
    let free = Boundary::nonlinear_flux(|u, _, _, _| -2.0 * (u - 300.0) * (u - 300.0).abs().powf(0.25));
    let top = Boundary::convection(10.0, 300.0).and(Boundary::radiation(0.5, 300.0)).and(free).and(Boundary::flux(2e4));
    for options in routes() {
        let grid =
            GridBuilder::new([unit(5), unit(9)]).conductivity(30.0).capacity(1e3).boundaries(Boundary::insulated());
        let run = Solved::with(grid.boundary(Face::high(1), top.clone()).init(300.0), 1e3, options);
        assert_near(run.worst_error(|_| root(|u| losses(u) - 2e4, [300.0, 2000.0])), 0.0, 5e-3);
    }
}

#[test]
fn a_face_can_be_dirichlet_for_one_species_only() {
    // The second species is insulated, and gathers the first one's value.
    let first = |x: f64, t: f64| x * x + 2.0 * t;
    for (is_implicit, options) in [false, true].into_iter().flat_map(|is| routes().map(|route| (is, route))) {
        let exact = Field::varying(move |[x, _], t, _| first(x, t));
        let grid = GridBuilder::new([unit(7), unit(5)])
            .boundaries(Boundary::insulated())
            .species(1)
            .init(0.0)
            .species_atol(1e-8);
        let grid =
            grid.species(0).diffusion(1.0).boundary(Face::high(0), Boundary::dirichlet(exact.clone())).init(exact);
        let rates = |u: &[f64], _: [f64; 2], _: f64, _: &[f64], r: &mut [f64]| r[1] = u[0];
        let grid =
            if is_implicit { grid.reaction_implicit(rates, |_, _, _, _, j| j[2] = 1.0) } else { grid.reaction(rates) };
        let run = Solved::with(grid, 0.5, options);
        assert_eq!((run.problem.atol[0], run.problem.atol[35]), (1e-6, 1e-8));
        assert_near(run.worst_error(|x| first(x[0], 0.5)), 0.0, 1e-5);
        assert_near(run.problem.eqn.value_at(&run.y, 0.5, 1, &[1.0, 0.3]).unwrap(), 0.75, 1e-5);
        assert_near(run.flow(Face::high(0)), 2.0, 1e-3);
    }
}

#[test]
fn the_flows_through_all_faces_add_up_to_the_rate_of_the_energy() {
    let material = Material::new(Property::of_u(|u, _| 1.0 + u * u), Property::of_u(|u, _| 2.0 + u.sin()));
    let swinging = Field::varying(|[x, y], t, _| 1.0 + x * y + t.sin());
    let grid = GridBuilder::new([Axis::uniform(0.5, 1.5, 11), Axis::stretched(0.0, 1.0, 12, 0.2, 0.3)])
        .cylindrical()
        .mask(|[r, z]| r < 1.1 || z < 0.6)
        .material(material)
        .material_in(|[r, _]| r > 1.3, Material::new(4.0, 1.0))
        .flow_along(1, 3.0)
        .source(0.7)
        .boundaries(Boundary::convection(2.0, 0.5))
        .boundary(Face::low(0), Boundary::dirichlet(swinging.clone()))
        .boundary(Face::low(1), Boundary::dirichlet(swinging.clone()).within(|[r, _]| r < 0.9))
        .boundary(Face::high(1), Boundary::robin(1.0, 0.2))
        .boundary(Face::surface(), Boundary::dirichlet(swinging.clone()).within(|[r, _]| r > 1.2));
    let problem = grid.init(swinging).rtol(1e-9).atol(1e-9).build().unwrap();
    let (grid, mut solver) = (&problem.eqn, adi(&problem));
    let [before, now, after] = [0.499, 0.5, 0.501].map(|t| {
        run_to(&mut solver, t).unwrap();
        solver.state().y.clone()
    });
    let rate = (grid.energy(&after, 0.501, 0).unwrap() - grid.energy(&before, 0.499, 0).unwrap()) / 0.002;
    let faces = [Face::low(0), Face::high(0), Face::low(1), Face::high(1), Face::surface()];
    let volume = TAU * 0.5 * (1.1 * 1.1 - 0.25)
        + PI * (2.25 - 1.21) * grid.nodes(1).windows(2).filter(|z| z[0] + z[1] < 1.2).map(|z| z[1] - z[0]).sum::<f64>();
    assert_near(
        faces.iter().map(|&face| grid.heat_flow(&now, 0.5, 0, face).unwrap()).sum::<f64>() + 0.7 * volume,
        rate,
        1e-4,
    );
}

#[test]
fn a_fitted_flow_is_exact_in_a_boundary_layer_at_any_peclet_number() {
    let capacities: [Property<2>; 2] = [2.0.into(), Property::of_u(|_, _| 2.0)];
    for (velocity, capacity) in
        [0.3, 20.0, -20.0, 1e4].into_iter().flat_map(|v: f64| capacities.clone().map(|c| (v, c)))
    {
        let grid = GridBuilder::new([unit(11), unit(3)]).conductivity(0.5).capacity(capacity).flow_along(0, velocity);
        let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(0.0));
        let run = Solved::new(grid.boundary(Face::high(0), Boundary::dirichlet(1.0)).init(0.0), 20.0);
        let peclet = 4.0 * velocity;
        let exact = |x: f64| ((peclet * (x - 1.0)).exp() - (-peclet).exp()) / -(-peclet).exp_m1();
        assert_near(run.worst_error(|x| exact(x[0])), 0.0, 1e-5);
    }
}

#[test]
fn a_fitted_swirl_keeps_its_heat_and_makes_no_new_extremes() {
    let swirl = |sign: f64, along: usize| {
        Field::steady(move |x: [f64; 2], _| sign * (PI * x[along]).sin() * (PI * x[1 - along]).cos())
    };
    let grid = GridBuilder::new([unit(25), unit(25)])
        .diffusion(1e-4)
        .flow_along(0, swirl(1.0, 0))
        .flow_along(1, swirl(-1.0, 1));
    let run =
        Solved::new(grid.boundaries(Boundary::insulated()).init(Field::steady(|[x, _], _| f64::from(x < 0.4))), 1.0);
    assert_near(run.energy_gained(), 0.0, 1e-7);
    assert_near(run.worst_error(|_| 0.5), 0.0, 0.5 + 1e-5);
}

#[test]
fn a_flow_leaves_through_a_neumann_face_with_its_latent_heat() {
    // A strand enters molten at 2, and loses 7 for each unit of length and time.
    let grid =
        GridBuilder::new([unit(101)]).material(Material::new(1e-6, 1.0).latent_heat(2.0, 1.0, 1.1)).flow_along(0, 2.0);
    let grid = grid
        .source(-7.0)
        .boundary(Face::low(0), Boundary::dirichlet(2.0))
        .boundary(Face::high(0), Boundary::neumann(0.0));
    let run = Solved::new(grid.init(2.0).rtol(1e-4).atol(1e-4), 5.0);
    assert_near(run.at(&[1.0]), 0.5, 0.02);
    assert_near(run.flow(Face::low(0)) + run.flow(Face::high(0)), 7.0, 1e-2);
}
