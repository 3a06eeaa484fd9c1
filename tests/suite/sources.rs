//! The total power of sources and wall fluxes.

use crate::common::*;
use crate::solved::*;

fn closed<const D: usize>(nodes: usize) -> GridBuilder<D> {
    unit_grid(nodes).diffusion(1.0).boundaries(Boundary::insulated()).init(0.0)
}

#[test]
fn an_edge_on_a_grid_line_has_the_right_power() {
    let strips: [fn(f64) -> bool; 3] =
        [|x| 0.25 < x && x < 0.4375, |x| (0.25..=0.4375).contains(&x), |x| 0.0 < x && x < 0.1875];
    for strip in strips {
        let density = move |x: f64| if strip(x) { 1.0 / 0.1875 } else { 0.0 };
        let (steady, varying) =
            (Field::steady(move |[x, _], _| density(x)), Field::varying(move |[x, _], t, _| 2.0 * t * density(x)));
        let square = Field::steady(move |[x, y], _| density(x) * density(y));
        let kinds = [
            closed::<2>(17),
            closed(17).conductivity(Property::of_u(|u, _| 1.0 + u * u)),
            closed(17).mask(|[x, y]| x + y < 1.7),
        ];
        let grids = kinds.into_iter().map(|grid| grid.boundary(Face::low(1), Boundary::flux(varying.clone()))).chain([
            closed(17).source(steady.clone()),
            closed(17).source(varying.clone()),
            closed(17).source(square),
            closed(17).boundary(Face::low(1), Boundary::flux(steady.clone()).within(move |[x, _]| strip(x))),
            closed(17).boundary(Face::high(1), Boundary::nonlinear_flux(move |_, [x, _], _, _| density(x))),
        ]);
        for (number, grid) in grids.enumerate() {
            let gained = Solved::new(grid, 1.0).energy_gained();
            assert!((gained - 1.0).abs() < 1e-7, "{number}: {gained}");
        }
    }
}

#[test]
fn a_heater_that_is_switched_on_later_has_the_right_power() {
    let heater = |[x, _]: [f64; 2], t: f64, _: &[f64]| 1.0 + if t > 0.5 && 0.25 < x && x < 0.375 { 8.0 } else { 0.0 };
    assert_near(Solved::new(closed(17).source(Field::varying(heater)), 1.0).energy_gained(), 1.5, 1e-4);
}

#[test]
fn smooth_sources_and_spikes_keep_their_nodal_values() {
    let shapes: [fn(f64) -> f64; 2] = [|x| (7.0 * x).sin(), |x| if x == 0.5 { 16.0 } else { 0.0 }];
    for shape in shapes {
        let problem = closed(17).source(Field::steady(move |[x], _| shape(x))).build().unwrap();
        let rates = problem.eqn.rhs().call(&problem.eqn.init().call(0.0), 0.0);
        assert!(problem.eqn.positions().enumerate().all(|(index, x)| rates[index] == shape(x[0])));
    }
}

#[test]
fn powers_are_exact_on_any_grid() {
    let layouts: [fn(GridBuilder<2>) -> GridBuilder<2>; 6] = [
        |grid| grid,
        |grid| grid.voxels(),
        |grid| grid.cylindrical(),
        |grid| grid.spherical().voxels(),
        |grid| grid.mask(|[x, y]| x + y < 1.4),
        |grid| grid.curved_mask(|[x, y]| x.hypot(y) < 0.93),
    ];
    for layout in layouts {
        let grid = layout(closed(12))
            .capacity(3.0)
            .power_in(|[x, y]| (x - 0.7).hypot(y - 0.6) < 0.2, 1.0)
            .power_at([0.0, 0.31], Field::varying(|_, t, p| p[0] * t))
            .power_along([0.1, 0.0], [0.63, 0.47], 4.0)
            .p([4.0]);
        assert_near(Solved::new(grid, 1.0).energy_gained(), 7.0, 1e-7);
    }
    let held = closed(9).boundary(Face::low(0), Boundary::dirichlet(0.0)).power_in(|[x, _]| x < 0.2, 3.0);
    assert_near(Solved::new(held, 50.0).flow(Face::low(0)), -3.0, 1e-5);
}

#[test]
fn a_well_follows_the_exponential_integral() {
    let exponential_integral = |x: f64| {
        let terms = (1..40).scan(-1.0, |term, k| {
            *term *= -x / f64::from(k);
            Some(*term / f64::from(k))
        });
        terms.sum::<f64>() - 0.577_215_664_901_532_9 - x.ln()
    };
    for grid in [closed::<2>(49), closed(49).voxels()] {
        let solved = Solved::new(grid.material(Material::new(2.0, 5.0)).power_at([0.507, 0.489], 3.0), 0.025);
        for [x, y] in [[0.62, 0.5], [0.4, 0.35]] {
            let square = f64::hypot(x - 0.507, y - 0.489).powi(2);
            let exact = 3.0 / (8.0 * PI) * exponential_integral(square * 5.0 / 0.2);
            assert_near(solved.at(&[x, y]) / exact, 1.0, 1e-2);
        }
    }
}

#[test]
fn unusable_powers_are_refused() {
    let array = Field::at_cells(GridArray::new(&[1, 1], vec![1.0]).unwrap());
    for (grid, cause) in [
        (closed(5).power_in(|[x, _]| x > 2.0, 1.0), "holds no part of the body"),
        (closed(5).power_at([0.5, 1.1], 1.0), "axis 1 does not reach"),
        (closed(5).power_at([f64::NAN, 0.5], 1.0), "axis 0 does not reach"),
        (closed(5).power_along([0.1, 0.1], [0.9, 0.1], 1.0).mask(|[x, _]| x < 0.5), "leaves the mask"),
        (closed(5).power_at([0.5, 0.5], f64::INFINITY), "the power of species 0 is inf"),
        (closed(5).power_at([0.5, 0.5], Field::steady(|_, _| f64::NAN)), "the power of species 0 is NaN"),
        (closed(5).power_at([0.5, 0.5], array), "cannot be an array"),
    ] {
        let message = refusal(grid);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_resampled_array_keeps_its_integral() {
    let own = || [Axis::from_nodes([0.0, 0.1, 0.45, 1.0]), Axis::uniform(-1.0, 1.0, 3)];
    let of_cells = GridArray::new(&[3, 2], vec![9.0, 9.0, 9.0, 10.0, -2.0, 4.0]).unwrap();
    let of_nodes = GridArray::new(&[4, 3], [[9.0; 4], [1.0, 0.0, 0.0, 2.0], [0.0, 4.0, 0.0, 0.0]].concat()).unwrap();
    for (array, total) in [(&of_cells, 2.5), (&of_nodes, 0.75)] {
        for grid in [closed(8), closed(3).voxels()] {
            let solved = Solved::new(grid.source(Field::resampled(array.clone(), own())), 1.0);
            assert_near(solved.energy_gained(), total, 1e-9);
        }
    }
    let ring = Solved::new(closed(8).cylindrical().source(Field::resampled(of_cells.clone(), own())), 1.0);
    assert_near(ring.energy_gained(), PI * (0.1 - 2.0 * 0.1925 + 4.0 * 0.7975), 1e-9);
    let short = [Axis::uniform(0.0, 0.9, 4), Axis::uniform(0.0, 1.0, 3)];
    assert!(refusal(closed(5).source(Field::resampled(of_cells.clone(), short))).contains("axis 0 reaches past"));
    assert!(refusal(closed(5).source(Field::resampled(of_cells.transposed(), own()))).contains("has the shape"));
}
