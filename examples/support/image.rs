//! The effective conductivity of an image whose voxels are the numbers of their phases.

use super::Outcome;
use super::methods::AdiDimsim3;
use diffsol::OdeSolverMethod;
use diffsol_adi::prelude::*;

/// The run ends when the flows in and out agree, and have stopped changing, to this share.
const SETTLED: f64 = 1e-5;
const MOST_ROUNDS: usize = 12;

/// A face-centred cubic cell of spheres that just overlap. They are phase 0, and the pores phase 1.
pub fn packed_spheres(voxels: usize) -> Outcome<GridArray> {
    let phase = |flat: usize| {
        let x =
            [flat % voxels, flat / voxels % voxels, flat / voxels / voxels].map(|at| (at as f64 + 0.5) / voxels as f64);
        let centres = (0..27).map(|at| [at % 3, at / 3 % 3, at / 9]).filter(|at| at.iter().sum::<i32>() % 2 == 0);
        let mut distances = centres.map(|at| (0..3).map(|k| x[k] - 0.5 * f64::from(at[k])).fold(0.0, f64::hypot));
        f64::from(u8::from(distances.all(|distance| distance > 0.25 * 2_f64.sqrt() / 0.975)))
    };
    Ok(GridArray::new(&[voxels; 3], (0..voxels.pow(3)).map(phase).collect())?)
}

/// The conductivity of each voxel.
pub fn conductivities(image: &GridArray, of_phases: &[f64]) -> Outcome<GridArray> {
    let of_voxel = |&phase: &f64| {
        let own = of_phases.get(phase as usize).copied().filter(|_| phase >= 0.0 && phase.fract() == 0.0);
        own.ok_or_else(|| {
            format!("the image has a voxel of {phase}, which is no phase; give --conductivities for each")
        })
    };
    Ok(GridArray::new(image.shape(), image.values().iter().map(of_voxel).collect::<Result<_, _>>()?)?)
}

/// Between two plates across an axis of an image of `D` dimensions, from the conductivity of each voxel.
pub fn effective_conductivity<const D: usize>(voxels: &GridArray, axis: usize) -> Outcome<f64> {
    let (sides, best) = (voxels.shape(), voxels.values().iter().copied().fold(0.0, f64::max));
    let length = *sides.get(axis).ok_or(format!("the image has no axis {axis}; they are counted from 0"))? as f64;
    // With the conductivity as the capacity, all phases settle in about the same time.
    let problem = GridBuilder::<D>::new(std::array::from_fn(|k| Axis::uniform(0.0, sides[k] as f64, sides[k] + 1)))
        .voxels()
        .mask_cells(voxels.clone())
        .material(Material::new(Field::at_cells(voxels.clone()), Field::at_cells(voxels.clone())))
        .boundaries(Boundary::insulated())
        .boundary(Face::low(axis), Boundary::dirichlet(1.0))
        .boundary(Face::high(axis), Boundary::dirichlet(0.0))
        .init(Field::steady(move |x: [f64; D], _| 1.0 - x[axis] / length))
        .rtol(1e-5)
        .atol(1e-5)
        .build()?;
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit())?;
    let (area, mut last) = (voxels.values().len() as f64 / length, f64::NAN);
    for t in std::iter::successors(Some(length * length), |t| Some(10.0 * t)).take(MOST_ROUNDS) {
        solver.solve_dense(&[t])?;
        let flow = |face: Face| problem.eqn.heat_flow(solver.state().y, t, 0, face).map(|flow| flow * length / area);
        let (entering, leaving) = (flow(Face::low(axis))?, -flow(Face::high(axis))?);
        if (entering - leaving).abs().max((entering - last).abs()) <= SETTLED * entering + 1e-10 * best {
            return Ok(entering.max(0.0));
        }
        last = entering;
    }
    Err("the flow through the image does not settle; lower the contrast of the conductivities".into())
}
