//! The effective conductivity of an image whose voxels are the numbers of their phases.

use super::Outcome;
use diffsol_adi::prelude::*;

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

/// An image of `D` dimensions between two plates at 1 and 0 across an axis, from the conductivity of each voxel.
pub fn between_plates<const D: usize>(voxels: &GridArray, axis: usize) -> Outcome<GridBuilder<D>> {
    let sides = voxels.shape();
    sides.get(axis).ok_or(format!("the image has no axis {axis}; they are counted from 0"))?;
    Ok(GridBuilder::new(std::array::from_fn(|k| Axis::uniform(0.0, sides[k] as f64, sides[k] + 1)))
        .voxels()
        .mask_cells(voxels.clone())
        .conductivity(Field::at_cells(voxels.clone()))
        .boundaries(Boundary::insulated())
        .boundary(Face::low(axis), Boundary::dirichlet(1.0))
        .boundary(Face::high(axis), Boundary::dirichlet(0.0))
        .init(0.0))
}

pub fn effective_conductivity<const D: usize>(voxels: &GridArray, axis: usize) -> Outcome<f64> {
    // Beside the cold plate, the flow into a good conductor is no small difference of large values.
    let problem = between_plates::<D>(voxels, axis)?.rtol(1e-7).atol(1e-11).build()?;
    let leaving = -problem.eqn.heat_flow(&problem.steady_state()?, 0.0, 0, Face::high(axis))?;
    Ok((leaving * voxels.shape()[axis].pow(2) as f64 / voxels.values().len() as f64).max(0.0))
}
