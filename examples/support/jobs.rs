//! Everyday problems with kinks, mild stiffness or layers, on which a plain loop is hard to beat.

use super::roof::roof;
use diffsol_adi::prelude::*;
use std::f64::consts::TAU;

pub const HOUR: f64 = 3600.0;
pub const HOURS_OF_A_YEAR: usize = 8760;

/// An octant of an aluminium cube of 0.4 m, poured at 700 °C into a mould at 300 °C. It freezes between 659.5 and 660.5 °C.
pub fn casting(nodes: usize) -> GridBuilder<3> {
    let grid = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 0.2, nodes)))
        .material(Material::new(150.0, 2.7e6).latent_heat(1.05e9, 659.5, 660.5))
        .boundaries(Boundary::insulated());
    (0..3).fold(grid, |grid, axis| grid.boundary(Face::low(axis), Boundary::dirichlet(300.0))).init(700.0)
}

/// The air outside, linear between hourly values that follow the seasons and the days, with noise.
pub fn outside_air(t: f64) -> f64 {
    let at = |hour: f64| {
        8.0 - 10.0 * (TAU * hour / 8760.0).cos() - 4.0 * (TAU * hour / 24.0).cos() + 1.4 * (hour * hour).sin()
    };
    let hour = (t / HOUR).floor();
    at(hour) + (t / HOUR - hour) * (at(hour + 1.0) - at(hour))
}

/// A section of 60 × 31 nodes through brick, wool with a stud, and a board. The room, at 20 °C, is at the high end of axis 0.
pub fn weathered_wall(outside: impl Fn(f64) -> f64 + Send + Sync + 'static) -> GridBuilder<2> {
    let layers = [(0.0, 0.115, 20), (0.115, 0.2, 35), (0.315, 0.015, 4)].into_iter();
    let nodes = layers
        .flat_map(|(start, width, cells)| (0..cells).map(move |k| start + width * f64::from(k) / f64::from(cells)));
    GridBuilder::new([Axis::from_nodes(nodes.chain([0.33])), Axis::uniform(0.0, 0.6, 31)])
        .material(Material::new(0.04, 3e4))
        .material_in(|[_, y]| y < 0.06, Material::new(0.13, 8e5))
        .material_in(|[x, _]| x < 0.115, Material::new(0.8, 1.6e6))
        .material_in(|[x, _]| x > 0.315, Material::new(0.25, 9e5))
        .boundaries(Boundary::insulated())
        .boundary(Face::low(0), Boundary::convection(25.0, Field::varying(move |_, t, _| outside(t))))
        .boundary(Face::high(0), Boundary::convection(7.7, 20.0))
        .init(10.0)
}

pub const SPECIES_DIFFUSION: [f64; 3] = [1e-3, 1e-2, 2e-3];

/// A population, its food, and a poison that it makes.
#[inline(always)]
pub fn species_rates([u, v, w]: [f64; 3]) -> [f64; 3] {
    [2.0 * u * v * (1.0 - u) - u * w, 1.0 - v - 5.0 * u * v, u - w]
}

pub fn species_start(x: [f64; 3]) -> [f64; 3] {
    [(-x.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>() / 0.01).exp(), 1.0, 0.0]
}

/// Those three in a closed unit cube.
pub fn three_species(nodes: usize) -> GridBuilder<3> {
    let grid = GridBuilder::new([(); 3].map(|()| Axis::uniform(0.0, 1.0, nodes)))
        .boundaries(Boundary::insulated())
        .reaction(|c, _, _, _, rates| rates.copy_from_slice(&species_rates([c[0], c[1], c[2]])));
    let start = |own: usize| Field::steady(move |x, _| species_start(x)[own]);
    (0..3).fold(grid, |grid, own| grid.species(own).diffusion(SPECIES_DIFFUSION[own]).init(start(own)))
}

pub const GRAY_SCOTT_DIFFUSION: [f64; 2] = [2e-5, 1e-5];

#[inline(always)]
pub fn gray_scott_rates([u, v]: [f64; 2]) -> [f64; 2] {
    [0.037 * (1.0 - u) - u * v * v, u * v * v - 0.097 * v]
}

pub fn gray_scott_start([x, y]: [f64; 2]) -> [f64; 2] {
    if (x - 0.4).hypot(y - 0.45) < 0.06 || (x - 0.62).hypot(y - 0.6) < 0.04 { [0.5, 0.25] } else { [1.0, 0.0] }
}

/// The problem of the `gray_scott` example, with so many distinct nodes a side.
pub fn gray_scott(nodes: usize) -> GridBuilder<2> {
    let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, nodes + 1)))
        .boundaries(Boundary::periodic())
        .reaction(|c, _, _, _, rates| rates.copy_from_slice(&gray_scott_rates([c[0], c[1]])));
    let start = |own: usize| Field::steady(move |x, _| gray_scott_start(x)[own]);
    (0..2).fold(grid, |grid, own| grid.species(own).diffusion(GRAY_SCOTT_DIFFUSION[own]).init(start(own)))
}

pub const INTEREST: f64 = 0.05;

/// An American put in the Heston model, with a correlation of −0.9. As in the `heston` example, the axes are the forward
/// price in strikes and the variance, and the value is not discounted.
pub fn american_put([prices, variances]: [usize; 2]) -> GridBuilder<2> {
    let (kappa, theta, sigma, rho) = (1.5, 0.04, 0.3, -0.9);
    let exercise = || Field::varying(|[x, _]: [f64; 2], t, _| (INTEREST * t).exp() - x);
    GridBuilder::new([Axis::stretched(0.0, 4.0, prices, 1.0, 0.2), Axis::stretched(0.0, 1.0, variances, 0.0, 0.02)])
        .diffusion_along(0, Field::steady(|[x, v], _| 0.5 * v * x * x))
        .advection_along(0, Field::steady(|[x, v], _| -v * x))
        .diffusion_along(1, Field::steady(move |[_, v], _| 0.5 * sigma * sigma * v))
        .advection_along(1, Field::steady(move |[_, v], _| kappa * (theta - v) - 0.5 * sigma * sigma))
        .mixed(0, 1, Field::steady(move |[x, v], _| rho * sigma * v * x))
        .boundaries(Boundary::neumann(0.0))
        .boundary(Face::low(0), Boundary::dirichlet(exercise()))
        .boundary(Face::low(1), Boundary::degenerate())
        .lower_bound(exercise())
        .init(Field::steady(|[x, _]: [f64; 2], _| (1.0 - x).max(0.0)))
}

/// A circuit board of 40 × 40 × 1.6 mm with four copper planes and a block of vias. Its parameters are the resin's and the
/// copper's conductivity, and the power that enters on top. The resin's capacity is 2e6, and the copper's is given.
pub fn board(nodes: usize, copper_capacity: f64) -> GridBuilder<3> {
    let is_copper = |[x, y, z]: [f64; 3]| {
        [4.0, 14.0, 25.0, 35.0].contains(&(z / 4e-5).floor())
            || (0.024..0.028).contains(&x) && (0.016..0.02).contains(&y)
    };
    let heated = Boundary::flux(Field::steady(|_, p| p[2] / 25e-6)).and(Boundary::convection(10.0, 0.0));
    GridBuilder::new([0.04, 0.04, 1.6e-3].map(|side| Axis::uniform(0.0, side, nodes)))
        .material(Material::new(Field::steady(|_, p| p[0]), 2e6))
        .material_in(is_copper, Material::new(Field::steady(|_, p| p[1]), copper_capacity))
        .boundaries(Boundary::insulated())
        .boundary(Face::low(2), Boundary::convection(10.0, 0.0))
        .boundary(Face::high(2), Boundary::convection(10.0, 0.0))
        .boundary(Face::high(2), heated.within(|[x, y, _]| (0.008..0.013).contains(&x) && (0.008..0.013).contains(&y)))
        .p([0.3, 390.0, 2.0])
        .init(0.0)
}

/// The roof of ISO 10211 after the air above has dropped to 0 °C.
pub fn cooled_roof(nodes: usize) -> GridBuilder<2> {
    roof(nodes, |_| 0.0)
}
