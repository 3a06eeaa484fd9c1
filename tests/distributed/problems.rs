//! Problems that between them have every term of the builder. No side divides evenly.

use crate::combinations::Layout;
use diffsol_adi::prelude::*;
use std::f64::consts::{PI, TAU};

pub fn unit_box<const D: usize>(sides: [usize; D]) -> GridBuilder<D> {
    GridBuilder::new(sides.map(|nodes| Axis::uniform(0.0, 1.0, nodes)))
}

pub fn bump<const D: usize>() -> Field<D> {
    Field::steady(|x: [f64; D], _| 0.2 + (0..D).map(|k| (2.0 * x[k] + 0.3 * k as f64 + 0.4).sin()).product::<f64>())
}

/// Equal lines, with a face of each linear kind.
pub fn plain() -> GridBuilder<3> {
    unit_box([11, 13, 19])
        .diffusion(1.0)
        .boundaries(Boundary::dirichlet(Field::varying(|[x, y, z], t, _| (x + 2.0 * y - z + t).cos())))
        .boundary(Face::high(1), Boundary::robin(2.0, 1.0))
        .boundary(Face::low(2), Boundary::neumann(0.5))
        .source(Field::varying(|[x, y, z], t, _| x * y + z * t))
        .init(bump())
}

/// No coefficient is periodic, so one that is taken on the wrong side of the seam shows.
pub fn rings() -> GridBuilder<2> {
    GridBuilder::new([Axis::stretched(0.0, 1.0, 24, 0.3, 0.4), Axis::uniform(0.0, 1.0, 20)])
        .diffusion(Field::varying(|[x, y], t, _| 0.1 + x * x + y * (1.0 + t)))
        .advection_along(0, Field::steady(|[x, y], _| x - y))
        .flow_along(1, Field::steady(|[x, _], _| 1.0 + x))
        .mixed(0, 1, 0.1)
        .boundaries(Boundary::periodic())
        .init(bump())
}

/// Mixed derivatives at faces of all kinds, two species, and an implicit reaction.
pub fn coupled() -> GridBuilder<3> {
    unit_box([12, 11, 13])
        .diffusion(Field::steady(|[x, y, z], _| 0.5 + 0.3 * x * y + 0.2 * z))
        .mixed(0, 2, Field::varying(|[x, _, _], t, _| 0.2 * (x + t).sin()))
        .mixed(1, 2, 0.15)
        .boundaries(Boundary::robin(1.0, 0.5))
        .boundary(Face::low(1), Boundary::dirichlet(0.3))
        .boundary(Face::high(2), Boundary::flux(0.1))
        .init(bump())
        .species(1)
        .diffusion(0.2)
        .boundary(Face::high(0), Boundary::dirichlet(Field::varying(|[_, y, _], t, _| y + t)))
        .init(0.5)
        .reaction_implicit(
            |u, _, _, _, rate| (rate[0], rate[1]) = (-5.0 * u[0] * u[1], 2.0 * u[0] - u[1]),
            |u, _, _, _, slopes| slopes.copy_from_slice(&[-5.0 * u[1], -5.0 * u[0], 2.0, -1.0]),
        )
}

/// Two materials in a masked body, with given values on its surface and on a part of a face.
pub fn body() -> GridBuilder<2> {
    unit_box([26, 23])
        .material(Material::new(1.0, 2.0))
        .material_in(|[x, y]| x + y > 1.1, Material::new(7.0, Field::steady(|[x, _], _| 1.0 + x)))
        .mask(|[x, y]| (x - 0.45).hypot(y - 0.5) > 0.17)
        .boundaries(Boundary::convection(3.0, 0.1))
        .boundary(Face::surface(), Boundary::dirichlet(Field::varying(|[x, _], t, _| x + t)).within(|[_, y]| y < 0.5))
        .boundary(Face::low(1), Boundary::dirichlet(1.0).within(|[x, _]| x < 0.5))
        .boundary(Face::high(0), Boundary::dirichlet(0.0))
        .reaction(|u, [x, _], _, _, rate| rate[0] = x - u[0] * u[0])
        .init(bump())
}

/// A conductivity of `u`, radiation, and a ring.
pub fn radiating() -> GridBuilder<2> {
    unit_box([21, 20])
        .conductivity(Property::of_u(|u, _| 1.0 + u * u))
        .conductivity_along(1, Property::general(|u, [x, y], _, _| 1.0 + x * y * u * u))
        .boundaries(Boundary::periodic())
        .boundary(Face::low(0), Boundary::radiation(2e7, 0.5))
        .boundary(Face::high(0), Boundary::dirichlet(1.0))
        .init(bump())
}

/// Enthalpies of three kinds, carried by a flow around a hole.
pub fn melting() -> GridBuilder<2> {
    unit_box([19, 22])
        .material(Material::new(Property::table([(0.0, 1.0), (1.0, 2.0)]), 1.0).latent_heat(0.5, 0.5, 0.9))
        .material_in(|[_, y]| y > 0.7, Material::new(0.5, Property::general(|u, [x, _], _, _| 1.0 + x * u * u)))
        .material_in(|[x, _]| x > 0.8, Material::new(2.0, Property::of_u(|u, _| 2.0 + u.sin())))
        .mask(|[x, y]| (x - 0.5).hypot(y - 0.3) > 0.12)
        .flow_along(0, 0.7)
        .boundaries(Boundary::insulated())
        .boundary(Face::surface(), Boundary::dirichlet(1.2))
        .boundary(Face::low(0), Boundary::dirichlet(0.1))
        .init(bump())
}

/// A disc with a moving obstacle.
pub fn obstacle() -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(0.0, 1.0, 14), Axis::uniform(0.0, TAU, 24)])
        .polar()
        .diffusion(0.3)
        .boundaries(Boundary::periodic())
        .boundary(Face::low(0), Boundary::insulated())
        .boundary(Face::high(0), Boundary::dirichlet(0.0))
        .lower_bound(Field::varying(|[r, angle], t, _| 0.8 - r * r * (1.5 + (angle + t).sin() / PI)))
        .init(Field::steady(|[r, _], _| 1.0 - r * r))
}

/// On eight ranks, some have one node.
pub fn rod() -> GridBuilder<1> {
    unit_box([11])
        .diffusion(Field::steady(|[x], _| 1.0 + x))
        .boundaries(Boundary::neumann(1.0))
        .reaction_implicit(
            |u, _, _, _, rate| rate[0] = -u[0].powi(3),
            |u, _, _, _, slope| slope[0] = -3.0 * u[0] * u[0],
        )
        .init(bump())
}

pub fn four_axes() -> GridBuilder<4> {
    let grid = unit_box([7, 6, 7, 8]).diffusion(1.0).mixed(0, 3, 0.3).boundaries(Boundary::neumann(0.1));
    grid.boundary(Face::low(3), Boundary::periodic()).boundary(Face::high(3), Boundary::periodic()).init(bump())
}

/// Tensors in a masked ring, with a flow that is found to be incompressible, and every kind of source.
pub fn laminate() -> GridBuilder<2> {
    let map = GridArray::new(&[2, 3], vec![1.0, 0.0, 2.0, 3.0, 0.5, 1.5]).unwrap();
    unit_box([23, 21])
        .material(Material::new(1.0, 2.0).conductivity_across(0, 1, 0.4))
        .material_in(
            |[x, y]| x + y > 1.1,
            Material::new(2.0, 1.0).conductivity_across(0, 1, Field::steady(|[x, _], _| -x)),
        )
        .mask(|[x, y]| (x - 0.45).hypot(y - 0.5) > 0.17)
        .flow_along(0, Field::steady(|[_, y], _| (y - 0.8).max(0.0)))
        .boundaries(Boundary::periodic())
        .boundary(Face::surface(), Boundary::dirichlet(0.2))
        .boundary(Face::low(1), Boundary::dirichlet(Field::varying(|[x, _], t, _| x + t)))
        .boundary(Face::high(1), Boundary::flux(Field::steady(|[x, _], _| f64::from(u8::from(x < 0.5)))))
        .source(Field::resampled(map, [Axis::uniform(0.0, 1.0, 3), Axis::uniform(0.0, 1.0, 4)]))
        .power_in(|[x, y]| x > y, 1.0)
        .power_along([0.0, 0.1], [1.0, 0.25], 2.0)
        .init(bump())
}

/// Voxels on a ring, with a contact, a layer of one voxel, and a conductivity of `u`.
pub fn image() -> GridBuilder<2> {
    unit_box([21, 24])
        .material(Material::new(Property::of_u(|u, _| 1.0 + u * u), 1.0).named("matrix"))
        .material_in(|[x, _]| (0.7..0.75).contains(&x), Material::new(0.1, 2.0).named("film"))
        .contact_between("matrix", "film", 0.05)
        .mask(|[x, y]| (x - 0.3).hypot(y - 0.5) > 0.17)
        .flow_along(1, 0.5)
        .boundaries(Boundary::periodic())
        .boundary(Face::surface(), Boundary::convection(3.0, 0.0))
        .boundary(Face::low(0), Boundary::dirichlet(1.0))
        .boundary(Face::high(0), Boundary::neumann(0.3))
        .power_at([0.5, 0.99], 1.0)
        .init(bump())
}

/// A pipe that is held inside, and cooled outside.
pub fn pipe() -> GridBuilder<2> {
    unit_box([26, 23])
        .diffusion(1.0)
        .curved_mask(|[x, y]| (0.17..0.6).contains(&(x - 0.45).hypot(y - 0.5)))
        .boundaries(Boundary::convection(60.0, 0.1))
        .boundary(Face::surface(), Boundary::dirichlet(1.0).within(|[x, y]| (x - 0.45).hypot(y - 0.5) < 0.3))
        .source(Field::varying(|[x, _], t, _| x + t))
        .init(bump())
}

/// A body with a hole, of which every field is an array.
pub fn of_arrays(layout: Layout, at_cells: bool) -> GridBuilder<2> {
    let field = |size: f64| {
        let sides = [31, 33].map(|nodes| nodes - usize::from(at_cells));
        let values = (0..sides[0] * sides[1]).map(|at| size * (1.5 + (at as f64).sin())).collect();
        [Field::at_nodes, Field::at_cells][usize::from(at_cells)](GridArray::new(&sides, values).unwrap())
    };
    let (grid, shape) = (unit_box([31, 33]), |[x, y]: [f64; 2]| (x - 0.45).hypot(y - 0.52) > 0.17);
    let material = Material::new(field(1.0), field(2.0));
    let grid = match layout {
        Layout::Nodes => grid.mask(shape).material(material.conductivity_across(0, 1, field(0.1))),
        Layout::Voxels => grid.mask(shape).material(material).contact_at(0, 0.5, field(0.01)),
        Layout::Curved => grid.curved_mask(shape).material(material),
    };
    grid.flow_along(0, field(0.5))
        .boundaries(Boundary::periodic())
        .boundary(Face::surface(), Boundary::convection(field(3.0), field(0.2)))
        .boundary(Face::surface(), Boundary::dirichlet(field(0.3)).within(|[_, y]| y > 0.6))
        .boundary(Face::low(1), Boundary::dirichlet(field(0.4)))
        .boundary(Face::high(1), Boundary::flux(field(0.6)))
        .source(field(0.7))
        .power_in(|[x, y]| x + y < 0.3, 0.8)
        .power_at([0.9, 0.9], 0.9)
        .lower_bound(field(-1.0))
        .init(field(1.0))
}
