//! A chip package: two dies on a board, under a copper lid that a heat sink cools. Lengths are in millimetres here.

use diffsol_adi::prelude::*;

/// The lower and the upper corner of a block.
pub type Block = [[f64; 3]; 2];

/// Each with its name, and its power in W.
pub const DIES: [(&str, Block, f64); 2] =
    [("processor", [[4.0, 5.0, 1.6], [14.0, 15.0, 2.1]], 40.0), ("memory", [[18.0, 7.0, 1.6], [26.0, 13.0, 2.1]], 5.0)];
pub const AMBIENT: f64 = 25.0;
const BOARD: Block = [[0.0; 3], [30.0, 20.0, 1.6]];
const LID: Block = [[2.0, 2.0, 2.1], [28.0, 18.0, 4.1]];

/// Whether a point, in metres, is in a block.
pub fn holds([low, high]: Block, point: &[f64]) -> bool {
    (0..3).all(|axis| (low[axis]..high[axis]).contains(&(1e3 * point[axis])))
}

fn is_die(point: [f64; 3]) -> bool {
    DIES.iter().any(|die| holds(die.1, &point))
}

pub fn is_solid(point: [f64; 3]) -> bool {
    holds(BOARD, &point) || holds(LID, &point) || is_die(point)
}

/// With grid lines on the faces of all blocks, and cells no longer than a `spacing`.
fn axis(axis: usize, spacing: f64) -> Axis {
    let mut faces: Vec<f64> = [BOARD, LID, DIES[0].1, DIES[1].1].as_flattened().iter().map(|own| own[axis]).collect();
    faces.sort_by(f64::total_cmp);
    let between = faces.windows(2).flat_map(|pair| {
        let cells = ((pair[1] - pair[0]) / spacing).ceil();
        (1..=cells as usize).map(move |line| pair[0] + (pair[1] - pair[0]) * line as f64 / cells)
    });
    Axis::from_nodes([0.0].into_iter().chain(between).map(|mm| 1e-3 * mm))
}

/// With cells of about a `spacing` in the plane, and a `resistance` in m² K/W between the dies and the lid.
pub fn package(spacing: f64, resistance: f64) -> GridBuilder<3> {
    // Its copper layers conduct along the board, and hardly through it.
    let board = Material::new(20.0, 1.8e6).conductivity_along(2, 0.4);
    let grid = GridBuilder::new([axis(0, spacing), axis(1, spacing), axis(2, spacing / 4.0)])
        .mask(is_solid)
        .material(board)
        .material_in(is_die, Material::new(130.0, 1.63e6).named("die"))
        .material_in(|x| holds(LID, &x), Material::new(390.0, 3.45e6).named("lid"))
        .contact_between("die", "lid", resistance)
        .boundaries(Boundary::convection(10.0, AMBIENT))
        .boundary(Face::high(2), Boundary::convection(5000.0, AMBIENT))
        .init(AMBIENT);
    DIES.iter().fold(grid, |grid, &(_, block, power)| grid.power_in(move |x| holds(block, &x), power))
}
