//! Random combinations of the builder's features, each of which can be stated in several ways that mean the same.

use diffsol_adi::prelude::*;

/// Set `MORE_SEEDS` to a number for a longer search.
pub fn more_seeds() -> u64 {
    std::env::var("MORE_SEEDS").map_or(0, |more| more.parse().unwrap())
}

/// A way to state a problem that has been drawn on the unit box.
#[derive(Clone, Copy)]
pub struct View {
    pub mirrors_axis_0: bool,
    pub swaps_axes: bool,
    /// The units of length, time, `u` and the capacity, and the value of `u` that stands for zero.
    pub units: [f64; 4],
    pub zero: f64,
    /// Whether a part of each material is stated again, and whether all have a latent heat far below their values.
    pub splits_materials: bool,
    pub shifts_enthalpy: bool,
    /// Whether it has no sources, and the initial state and all surroundings are at 1.
    pub is_uniform: bool,
}

impl View {
    pub const PLAIN: Self = Self {
        mirrors_axis_0: false,
        swaps_axes: false,
        units: [1.0; 4],
        zero: 0.0,
        splits_materials: false,
        shifts_enthalpy: false,
        is_uniform: false,
    };

    pub fn axis(&self, axis: usize) -> usize {
        if self.swaps_axes && axis < 2 { 1 - axis } else { axis }
    }

    fn sign(&self, axis: usize) -> f64 {
        if self.mirrors_axis_0 && axis == 0 { -1.0 } else { 1.0 }
    }

    fn coordinate(&self, axis: usize, x: f64) -> f64 {
        self.units[0] * if self.sign(axis) < 0.0 { 1.0 - x } else { x }
    }

    pub fn point<const D: usize>(&self, x: [f64; D]) -> [f64; D] {
        std::array::from_fn(|axis| self.coordinate(self.axis(axis), x[self.axis(axis)]))
    }

    /// The point of the unit box.
    pub fn back<const D: usize>(&self, x: &[f64]) -> [f64; D] {
        std::array::from_fn(|k| 0.5 + self.sign(k) * (x[self.axis(k)] / self.units[0] - 0.5))
    }

    pub fn face(&self, axis: usize, is_high: bool) -> Face {
        if is_high == (self.sign(axis) > 0.0) { Face::high(self.axis(axis)) } else { Face::low(self.axis(axis)) }
    }

    /// The unit with these powers of the four.
    pub fn unit(&self, powers: [i32; 4]) -> f64 {
        self.units.iter().zip(powers).map(|(unit, power)| unit.powi(power)).product()
    }

    fn region<const D: usize>(self, contains: impl Fn([f64; D]) -> bool) -> impl Fn([f64; D]) -> bool {
        move |x| contains(self.back(&x))
    }

    fn field<const D: usize>(
        self,
        powers: [i32; 4],
        value: impl Fn([f64; D]) -> f64 + Send + Sync + 'static,
    ) -> Field<D> {
        Field::steady(move |x, _| self.unit(powers) * value(self.back(&x)))
    }

    fn value_back(&self, u: f64) -> f64 {
        (u - self.zero) / self.units[2]
    }
}

const CONDUCTIVITY: [i32; 4] = [2, -1, 0, 1];
const FLUX: [i32; 4] = [1, -1, 1, 1];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    Nodes,
    Voxels,
    Curved,
}

/// What has been drawn. The rest follows from the seed.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    pub seed: u64,
    pub layout: Layout,
    /// Cartesian, cylindrical, polar or spherical.
    pub coordinates: u8,
    pub is_masked: bool,
    pub has_flow: bool,
}

/// The total power of the point, line and region sources, and the density of the other source.
pub const POWER: f64 = 0.6;
pub const DENSITY: f64 = 0.7;

impl Draw {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(!seed);
        let layout = [Layout::Nodes, Layout::Voxels, Layout::Curved][random.usize(..3)];
        let (coordinates, is_masked) = (random.u8(..7).saturating_sub(3), layout == Layout::Curved || random.bool());
        Self { seed, layout, coordinates, is_masked, has_flow: random.bool() }
    }

    /// A value of `u` that differs from 1 by some function, but not on an axis, whose nodes are one point.
    fn level<const D: usize>(self, view: View, excess: fn([f64; D]) -> f64) -> Field<D> {
        let excess = move |x: [f64; D]| excess(x) * if self.coordinates == 0 { 1.0 } else { x[0] * x[1] };
        Field::steady(move |x, _| {
            view.zero + view.units[2] * (1.0 + if view.is_uniform { 0.0 } else { excess(view.back(&x)) })
        })
    }

    /// With at least so many nodes a side.
    pub fn grid<const D: usize>(self, nodes: usize, view: View) -> GridBuilder<D> {
        let random = &mut fastrand::Rng::with_seed(self.seed);
        let lines: [Vec<f64>; D] = std::array::from_fn(|_| {
            let (cells, bend) = (nodes - 1 + random.usize(..3), random.f64() * f64::from(random.u8(..2)));
            (0..=cells).map(|at| at as f64 / cells as f64).map(|s| s + 0.4 * bend * s * (1.0 - s)).collect()
        });
        let grid = GridBuilder::new(std::array::from_fn(|axis| {
            let mut own: Vec<f64> =
                lines[view.axis(axis)].iter().map(|&x| view.coordinate(view.axis(axis), x)).collect();
            own.sort_by(f64::total_cmp);
            Axis::from_nodes(own)
        }));
        let (centre, radius) = (0.7 + 0.1 * random.f64(), 0.2 + 0.1 * random.f64());
        let shape = view.region(move |x: [f64; D]| x.iter().map(|x| x - centre).fold(0.0, f64::hypot) > radius);
        let grid = match (self.layout, self.is_masked) {
            (Layout::Curved, _) => grid.curved_mask(shape),
            (_, true) => grid.mask(shape),
            _ => grid,
        };
        let grid = [|grid| grid, GridBuilder::cylindrical, GridBuilder::polar, GridBuilder::spherical]
            [usize::from(self.coordinates)](grid);
        let mut grid = self.with_walls(self.with_materials(grid, random, view), random, view, lines[1][2]);
        if self.layout == Layout::Voxels {
            let resistance = view.unit([-1, 1, 0, -1]) * random.f64();
            grid = match random.u8(..3) {
                0 => grid.voxels(),
                1 => grid.contact_between("first", "second", resistance),
                _ => grid.contact_at(view.axis(0), view.coordinate(0, lines[0][2]), resistance),
            };
        }
        if !view.is_uniform {
            let power = POWER / 3.0 * view.unit([D as i32, -1, 1, 1]);
            grid = grid
                .source(DENSITY * view.unit([0, -1, 1, 1]))
                .power_at(view.point(std::array::from_fn(|_| 0.05 + 0.3 * random.f64())), power)
                .power_along(
                    view.point([0.02; D]),
                    view.point(std::array::from_fn(|_| 0.1 + 0.25 * random.f64())),
                    power,
                )
                .power_in(view.region(|x: [f64; D]| x[0] + 0.6 * x[1] > 0.83), power);
        }
        self.with_flow(grid, view)
            .init(self.level(view, |x| 0.4 * (3.0 * x[0] + 1.0).sin() * (2.0 * x[1] - x[D - 1] * x[0]).cos()))
    }

    fn with_materials<const D: usize>(
        self,
        mut grid: GridBuilder<D>,
        random: &mut fastrand::Rng,
        view: View,
    ) -> GridBuilder<D> {
        let (k, c, first_kind) = (view.unit(CONDUCTIVITY), view.units[3], random.u8(..4));
        for (name, edge) in [("first", -1.0), ("second", 0.62)] {
            let (size, own_kind) = (k * (0.2 + 2.0 * random.f64()), random.u8(..5));
            // A flow does not change what it carries on its way.
            let kind = if self.has_flow || edge < 0.0 { first_kind } else { own_kind };
            let capacity = match kind {
                0 => Property::of_u(move |u, _| c * (1.0 + view.value_back(u).powi(2))),
                4 => 0.0.into(),
                _ => (c * f64::from(kind)).into(),
            };
            let mut material = match random.u8(..5) {
                0 => Material::new(Property::of_u(move |u, _| size * view.value_back(u).exp()), capacity),
                1 => Material::new(
                    Property::general(move |u, _, _, _| size * (1.0 + view.value_back(u).powi(2))),
                    capacity,
                ),
                2 => Material::new(view.field([0; 4], move |x: [f64; D]| size * (1.0 + x[0] * x[1])), capacity),
                _ => {
                    let (own, across) = (
                        Material::new(size, capacity).conductivity_along(view.axis(1), 2.0 * size),
                        random.f64() - 0.5,
                    );
                    let pairs = (1..D).filter(|_| self.layout == Layout::Nodes);
                    pairs.fold(own, |own, l| {
                        own.conductivity_across(view.axis(0), view.axis(l), view.sign(0) * 1.6 * across * size)
                    })
                }
            };
            let heats = [(kind == 1, 0.95), (view.shifts_enthalpy && kind != 4, -5.0)].into_iter().filter(|own| own.0);
            for (_, from) in heats {
                let [from, to] = [from, from + 0.2].map(|u| view.zero + view.units[2] * u);
                material = material.latent_heat(0.3 * view.unit([0, 0, 1, 1]), from, to);
            }
            let holds = move |x: [f64; D]| x[0] + 0.3 * x[1] > edge;
            grid = grid.material_in(view.region(holds), material.clone().named(name));
            if view.splits_materials {
                grid =
                    grid.material_in(view.region(move |x| holds(x) && x[1] + 0.2 * x[0] > 0.53), material.named(name));
            }
        }
        grid
    }

    /// Some fluxes jump on the grid line at an `edge` of axis 1.
    fn with_walls<const D: usize>(
        self,
        mut grid: GridBuilder<D>,
        random: &mut fastrand::Rng,
        view: View,
        edge: f64,
    ) -> GridBuilder<D> {
        let strength = f64::from(u8::from(!view.is_uniform));
        let faces = (0..D).flat_map(|axis| [(axis, false), (axis, true)]).filter(|&(axis, is_high)| {
            is_high || !(self.coordinates > 0 && axis == 0 || self.coordinates == 3 && axis == 1)
        });
        for face in faces.map(|(axis, is_high)| view.face(axis, is_high)).chain(self.is_masked.then(Face::surface)) {
            let film = view.unit([1, -1, 0, 1]) * 10_f64.powf(3.0 * random.f64() - 1.0);
            let (held, cooled) = (
                Boundary::dirichlet(self.level(view, |x| 0.3 * (x[0] - x[1]))),
                Boundary::convection(film, self.level(view, |x| 0.5 * x[1])),
            );
            // A step of a mask may lie in the edge's plane, where the flux would have no one value.
            let edge = if face == Face::surface() { edge + 0.01 } else { edge };
            let heated = Boundary::flux(view.field(FLUX, move |x: [f64; D]| if x[1] < edge { strength } else { 0.0 }));
            grid = match random.u8(..7) {
                0 => grid.boundary(face, Boundary::insulated()),
                1 => grid.boundary(face, Boundary::neumann(0.0)),
                2 => grid.boundary(face, held),
                3 => grid.boundary(face, cooled),
                4 => grid.boundary(face, heated.and(cooled)),
                5 => grid.boundary(
                    face,
                    Boundary::nonlinear_flux(move |u, _, _, _| view.unit(FLUX) * (1.0 - view.value_back(u).powi(3))),
                ),
                _ => grid
                    .boundary(face, heated)
                    .boundary(face, held.within(view.region(|x: [f64; D]| (5.0 * (x[0] + x[1])).sin() > 0.1))),
            };
        }
        if self.coordinates < 3 && random.u8(..4) == 0 {
            grid = [false, true]
                .iter()
                .fold(grid, |grid, &is_high| grid.boundary(view.face(D - 1, is_high), Boundary::periodic()));
        }
        grid
    }

    /// From a stream function of the first two axes.
    fn with_flow<const D: usize>(self, grid: GridBuilder<D>, view: View) -> GridBuilder<D> {
        let velocity = move |axis: usize, x: [f64; D]| {
            let [(f, df), (g, dg)] = [x[0], x[1]].map(|s| (s * s * s * (1.0 - s), s * s * (3.0 - 4.0 * s)));
            let areas = [[1.0; 2], [x[0]; 2], [x[0], 1.0], [x[0] * x[0] * x[1].sin(), x[0] * x[1].sin()]];
            view.sign(axis) * 100.0 * [f * dg, -df * g][axis] / areas[usize::from(self.coordinates)][axis].max(1e-100)
        };
        let axes = (0..2).filter(|_| self.has_flow);
        let grid = axes.fold(grid, |grid, axis| {
            grid.flow_along(view.axis(axis), view.field([1, -1, 0, 0], move |x| velocity(axis, x)))
        });
        // It does not follow the mask.
        if self.is_masked { grid.incompressible(true) } else { grid }
    }
}
