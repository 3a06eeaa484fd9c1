//! Voxel images, contacts, and layers without capacity.

use crate::common::*;
use crate::solved::*;
use crate::support::image::{conductivities, effective_conductivity, packed_spheres};
use crate::support::package::package;

/// Held at 1 and 0 on the two faces of axis 0.
fn between_plates<const D: usize>(grid: GridBuilder<D>) -> GridBuilder<D> {
    let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(1.0));
    grid.boundary(Face::high(0), Boundary::dirichlet(0.0)).init(0.5)
}

#[test]
fn a_diagonal_wall_of_one_voxel_is_tight() {
    let wall = |[x, y]: [f64; 2]| (x - y).abs() < 0.01;
    let square = || between_plates(unit_grid(17).diffusion(1.0)).voxels();
    for grid in [square().mask(move |x| !wall(x)), square().material_in(wall, Material::new(0.0, 1.0))] {
        assert_near(Solved::new(grid, 100.0).flow(Face::low(0)), 0.0, 1e-6);
    }
}

fn tortuosity(voxels: usize) -> f64 {
    let pores = conductivities(&packed_spheres(voxels).unwrap(), &[0.0, 1.0]).unwrap();
    pores.values().iter().sum::<f64>() / voxels.pow(3) as f64 / effective_conductivity::<3>(&pores, 0).unwrap()
}

#[test]
fn the_layers_of_an_image_conduct_in_series_and_in_parallel() {
    let image = GridArray::new(&[4, 2], [[0.0, 1.0, 1.0, 2.0]; 2].concat()).unwrap();
    let along = |phases: &[f64], axis: usize| effective_conductivity::<2>(&conductivities(&image, phases)?, axis);
    assert_near(along(&[1.0, 4.0, 100.0], 0).unwrap(), 4.0 / 1.51, 1e-4);
    assert_near(along(&[1.0, 4.0, 100.0], 1).unwrap(), 109.0 / 4.0, 1e-4);
    assert_near(along(&[1.0, 0.0, 100.0], 0).unwrap(), 0.0, 1e-7);
    assert!(along(&[1.0, 4.0], 0).is_err() && along(&[1.0; 3], 2).is_err());
}

#[test]
fn a_chip_package_gives_off_its_power() {
    let solved = Solved::new(package(2.0, 2e-5).rtol(1e-4), 2000.0);
    let faces = (0..3).flat_map(|axis| [Face::low(axis), Face::high(axis)]).chain([Face::surface()]);
    assert_near(faces.map(|face| solved.flow(face)).sum(), -45.0, 1e-3);
    // Nearly all of the processor's 40 W cross its square centimetre of contact.
    assert_near(solved.at(&[9e-3, 0.01, 2.1e-3 - 1e-9]) - solved.at(&[9e-3, 0.01, 2.1e-3 + 1e-9]), 8.0, 0.8);
}

/// The figures are from TauFactor's published table.
#[test]
fn the_tortuosity_of_packed_spheres_is_taufactors() {
    assert_near(tortuosity(32), 3.3071, 1e-4);
}

#[test]
#[ignore = "long"]
fn the_tortuosity_of_packed_spheres_is_taufactors_on_a_finer_image() {
    assert_near(tortuosity(64), 2.3481, 2e-4);
}

#[test]
fn voxels_are_of_second_order_at_every_kind_of_wall() {
    // With `k = 1 + u`, the potential `u + u²/2` is harmonic.
    let potential = |x: &[f64]| 1.0 + 0.3 * x[0].exp() * x[1].sin();
    let exact = move |x: &[f64]| (1.0 + 2.0 * potential(x)).sqrt() - 1.0;
    let radiated =
        move |u: f64, [x, y]: [f64; 2], _: f64, _: &[f64]| exact(&[x, y]).powi(4) - u.powi(4) + 0.3 * x.exp() * y.cos();
    let errors = [15, 29].map(|nodes| {
        let ambient = Field::steady(move |[x, y], _| exact(&[x, y]) + 0.3 * x.exp() * y.sin() / 20.0);
        let grid = GridBuilder::new([Axis::stretched(0.0, 1.0, nodes, 0.0, 1.0), Axis::uniform(0.0, 1.0, nodes)])
            .voxels()
            .conductivity(Property::of_u(|u, _| 1.0 + u))
            .material_in(|[x, y]| x + y < 0.9, Material::new(Property::general(|u, _, _, _| 1.0 + u), 1.0))
            .boundary(Face::low(0), Boundary::dirichlet(Field::steady(move |x, _| exact(&x))))
            .boundary(Face::high(0), Boundary::convection(20.0, ambient))
            .boundary(Face::low(1), Boundary::flux(Field::steady(|[x, _], _| -0.3 * f64::exp(x))))
            .boundary(Face::high(1), Boundary::nonlinear_flux(radiated));
        Solved::new(grid.init(0.8).rtol(1e-7).atol(1e-7), 20.0).worst_error(exact)
    });
    assert_second_order(&errors);
}

fn slabs() -> GridBuilder<2> {
    let axes = [Axis::from_nodes([0.0, 0.1, 0.2, 0.4, 0.7, 1.0]), Axis::uniform(0.0, 1.0, 3)];
    between_plates(GridBuilder::new(axes))
        .material(Material::new(2.0, 1.0).named("die"))
        .material_in(|[x, _]| x > 0.7, Material::new(0.5, 1.0).named("lid"))
}

#[test]
fn a_contact_adds_its_resistance_and_shows_its_jump() {
    for grid in [slabs().contact_between("lid", "die", 0.3), slabs().contact_at(0, 0.7, 0.3)] {
        let (solved, flow) = (Solved::new(grid.atol(1e-9), 100.0), 1.0 / (0.7 / 2.0 + 0.3 + 0.3 / 0.5));
        assert_near(solved.flow(Face::low(0)), flow, 1e-7);
        assert_near(solved.at(&[0.7 - 1e-12, 0.3]) - solved.at(&[0.7 + 1e-12, 0.3]), 0.3 * flow, 1e-7);
        assert_near(solved.gradient(&[0.9, 0.3])[0], -flow / 0.5, 1e-6);
        assert_eq!(solved.range(), [0.0, 1.0]);
    }
}

#[test]
fn a_contact_works_between_conductivities_that_depend_on_u() {
    let grid =
        slabs().conductivity(Property::of_u(|u, _| 2.0 * u)).contact_between("die", "lid", Field::steady(|_, p| p[0]));
    // The die's side of the contact is at `√(1 − 0.7 q)`.
    let flow = root(|q| (1.0 - 0.7 * q).sqrt() - (0.3 + 0.6) * q, [0.0, 1.4]);
    assert_near(Solved::new(grid.p([0.3]).atol(1e-9), 100.0).flow(Face::high(0)), -flow, 1e-7);
}

#[test]
fn unusable_contacts_and_voxels_are_refused() {
    for (grid, cause) in [
        (slabs().contact_between("die", "sink", 0.1), "`Material::named`"),
        (slabs().contact_at(0, 0.5, 0.1), "axis 0 has no inner grid line"),
        (slabs().contact_at(0, 1.0, 0.1), "axis 0 has no inner grid line"),
        (slabs().contact_at(2, 0.5, 0.1), "axis 2 does not exist"),
        (slabs().contact_at(0, 0.7, -0.1), "contact resistance"),
        (slabs().contact_at(0, 0.7, 0.1).curved_mask(|_| true), "use `mask`"),
        (slabs().voxels().advection_along(0, 1.0), "use `flow_along`"),
        (slabs().voxels().mixed(0, 1, 0.1), "mixed derivative"),
        (slabs().voxels().boundary(Face::low(1), Boundary::degenerate()), "use `neumann(0.0)`"),
    ] {
        let message = refusal(grid);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn an_air_gap_is_the_limit_of_a_small_capacity() {
    let wall = |capacity: f64| {
        let grid = between_plates(unit_grid::<1>(41).diffusion(1.0)).init(0.0);
        grid.material_in(|[x]| (0.4..0.6).contains(&x), Material::new(0.1, capacity))
    };
    assert_near(Solved::new(wall(0.0), 20.0).flow(Face::low(0)), 1.0 / 2.8, 1e-6);
    let [gap, nearly] = [0.0, 1e-6].map(|capacity| Solved::new(wall(capacity), 0.1));
    assert!(gap.steps < 2 * nearly.steps && (0..39).all(|index| (gap.y[index] - nearly.y[index]).abs() < 1e-5));
    // The gap starts out of balance with its surroundings.
    let pocket = |capacity: f64| {
        let grid =
            between_plates(unit_grid::<2>(17).diffusion(1.0)).init(Field::steady(|[x, y], _| (9.0 * x * y).sin()));
        grid.material_in(|[x, y]| f64::hypot(x - 0.5, y - 0.4) < 0.3, Material::new(0.1, capacity))
    };
    let [gap, nearly] = [0.0, 1e-6].map(|capacity| Solved::new(pocket(capacity), 0.05));
    assert!(
        gap.steps < 2 * nearly.steps && (0..gap.y.len()).all(|index| (gap.y[index] - nearly.y[index]).abs() < 1e-4)
    );
}

#[test]
fn fixed_steps_do_not_split_an_air_gap() {
    let grid = |capacity: f64| {
        let grid = between_plates(unit_grid::<2>(11).diffusion(1.0)).init(Field::steady(|[x, _], _| 1.0 - x * x));
        grid.material_in(|[x, y]| (0.4..0.6).contains(&x) && y < 0.6, Material::new(0.1, capacity)).rtol(1e-7)
    };
    let [gap, full] = [0.0, 1.0].map(|capacity| {
        let mut problem = grid(capacity).build().unwrap();
        (problem.h0, problem.ode_options.fixed_step) = (0.005, true);
        problem
    });
    let expected = Solved::new(grid(0.0), 0.2).y;
    for options in [AdiOptions::new(), AdiOptions::new().shape(&[9, 11])] {
        let mut solver = gap.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        (0..40).for_each(|_| _ = solver.step().unwrap());
        (0..expected.len()).for_each(|index| assert_near(solver.state().y[index], expected[index], 1e-5));
        assert!(solver.split().to_string().contains("without capacity"));
    }
    let refusal = gap.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().always_split()).err().unwrap();
    assert!(refusal.to_string().contains("leave out `always_split`"), "{refusal}");
    assert!(!full.adi::<AdiDimsim3, LineLU<f64>>().unwrap().split().is_unsplit());
}
