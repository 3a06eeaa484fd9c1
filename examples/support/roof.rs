//! The roof section of ISO 10211, case 2: 500 × 47.5 mm, with an aluminium profile through its insulation.
//!
//! Lengths are in metres and temperatures in °C. The sides are insulated, and air is at 20 °C below.

use diffsol_adi::prelude::*;

pub const WIDTH: f64 = 0.5;
pub const HEIGHT: f64 = 0.0475;
pub const INSIDE_AIR: f64 = 20.0;
/// Film coefficients, in W/(m² K).
pub const INSIDE_FILM: f64 = 1.0 / 0.11;
const OUTSIDE_FILM: f64 = 1.0 / 0.06;
/// The steady state does not depend on the heat capacity, so all materials get this one, in J/(m³ K).
const CAPACITY: f64 = 1e6;
const CONCRETE: f64 = 1.15;
const ALUMINIUM: f64 = 230.0;

/// In W/(m K), at a point that is on no material's edge.
fn conductivity(x: f64, y: f64) -> f64 {
    match (1e3 * x, 1e3 * y) {
        (_, 41.5..) => CONCRETE,
        (..15.0, 36.5..) => 0.12,
        (_, ..1.5) | (..1.5, _) | (..15.0, 35.0..) => ALUMINIUM,
        _ => 0.029,
    }
}

/// Nodes through each edge, given in millimetres with the share of the nodes up to it.
/// In the last stretch they grow apart by the power `grading`.
fn nodes(edges: &[(f64, f64)], count: usize, grading: f64) -> Vec<f64> {
    let index = |share: f64| (share * (count - 1) as f64).round() as usize;
    let mut nodes = vec![0.0];
    for pair in edges.windows(2) {
        let (cells, power) = (index(pair[1].1) - index(pair[0].1), if pair[1].1 == 1.0 { grading } else { 1.0 });
        let place = |cell: usize| pair[0].0 + (pair[1].0 - pair[0].0) * (cell as f64 / cells as f64).powf(power);
        nodes.extend((1..=cells).map(|cell| place(cell) / 1e3));
    }
    nodes
}

/// The mean of `value` over the one or two cells beside the node at `at`, by their widths.
fn beside(nodes: &[f64], at: f64, value: impl Fn(f64) -> f64) -> f64 {
    let node = nodes.partition_point(|&node| node < at);
    let ends = &nodes[node.saturating_sub(1)..nodes.len().min(node + 2)];
    let sum: f64 = ends.windows(2).map(|cell| (cell[1] - cell[0]) * value(0.5 * (cell[0] + cell[1]))).sum();
    sum / (ends[ends.len() - 1] - ends[0])
}

/// The section on `points` nodes a side, at least 21, from 10 °C. `outside` is the air's temperature above at a time.
pub fn roof(points: usize, outside: fn(f64) -> f64) -> GridBuilder<2> {
    let xs = nodes(&[(0.0, 0.0), (1.5, 0.1), (15.0, 0.4), (500.0, 1.0)], points, 2.0);
    let ys = nodes(&[(0.0, 0.0), (1.5, 0.1), (35.0, 0.55), (36.5, 0.65), (41.5, 0.85), (47.5, 1.0)], points, 1.0);
    let (above, below) = (OUTSIDE_FILM / CONCRETE, INSIDE_FILM / ALUMINIUM);
    GridBuilder::new([Axis::from_nodes(xs.clone()), Axis::from_nodes(ys.clone())])
        .diffusion_along(0, Field::steady(move |[x, y], _| beside(&ys, y, |y| conductivity(x, y)) / CAPACITY))
        .diffusion_along(1, Field::steady(move |[x, y], _| beside(&xs, x, |x| conductivity(x, y)) / CAPACITY))
        .boundaries(Boundary::neumann(0.0))
        .boundary(Face::low(1), Boundary::robin(below, below * INSIDE_AIR))
        .boundary(Face::high(1), Boundary::robin(above, Field::varying(move |_, t, _| above * outside(t))))
        .init(10.0)
}
