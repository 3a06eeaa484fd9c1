//! The roof section of ISO 10211, case 2: 500 × 47.5 mm, with an aluminium profile through its insulation.
//!
//! Lengths are in metres and temperatures in °C. The sides are insulated, and air is at 20 °C below.

use diffsol_adi::prelude::*;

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

/// The section on `points` nodes a side, at least 21, from 10 °C. `outside` is the air's temperature above at a time.
pub fn roof(points: usize, outside: fn(f64) -> f64) -> GridBuilder<2> {
    let xs = nodes(&[(0.0, 0.0), (1.5, 0.1), (15.0, 0.4), (500.0, 1.0)], points, 2.0);
    let ys = nodes(&[(0.0, 0.0), (1.5, 0.1), (35.0, 0.55), (36.5, 0.65), (41.5, 0.85), (47.5, 1.0)], points, 1.0);
    // The steady state does not depend on the heat capacity, so all materials get the same.
    let [insulation, concrete, wood, aluminium] = [0.029, 1.15, 0.12, 230.0].map(|k| Material::new(k, 1e6));
    GridBuilder::new([Axis::from_nodes(xs), Axis::from_nodes(ys)])
        .material(insulation)
        .material_in(|[x, y]| y < 0.0015 || x < 0.0015 || x < 0.015 && y > 0.035, aluminium)
        .material_in(|[x, y]| x < 0.015 && y > 0.0365, wood)
        .material_in(|[_, y]| y > 0.0415, concrete)
        .boundaries(Boundary::insulated())
        .boundary(Face::low(1), Boundary::convection(1.0 / 0.11, 20.0))
        .boundary(Face::high(1), Boundary::convection(1.0 / 0.06, Field::varying(move |_, t, _| outside(t))))
        .init(10.0)
}
