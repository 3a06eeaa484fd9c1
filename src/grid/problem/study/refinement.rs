//! Makes the builder of a finer grid from that of the stated one.

use super::edges::{Description, Edges};
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, Centring, GridArray, Mask, cell_weights, linear_weights};
use crate::grid::model::{Moment, Placement, Species};
use crate::grid::problem::builder::GridBuilder;
use crate::vector::AdiScalar;
use diffsol::Matrix;

fn lines_of(axes: &[Axis]) -> Result<Vec<Vec<f64>>, GridError> {
    axes.iter().enumerate().map(|(number, axis)| axis.nodes(number)).collect()
}

/// An array of the grid with the first `lines` on that with the second, which has them all. A side of 1 stays.
fn carried_over(array: &GridArray, place: Centring, [from, to]: [&[Vec<f64>]; 2]) -> Result<GridArray, GridError> {
    let weights = array.shape().iter().zip(from.iter().zip(to)).map(|(&side, (from, to))| match place {
        _ if side == 1 => vec![vec![(0, 1.0)]],
        Centring::Node => linear_weights(from, to),
        Centring::Cell => cell_weights(from, to),
    });
    Ok(array.loaded()?.combined(&weights.collect::<Vec<_>>()))
}

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    fn all_species(&self) -> &[Species] {
        if self.species.is_empty() { std::slice::from_ref(&self.shared) } else { &self.species }
    }

    fn all_species_mut(&mut self) -> &mut [Species] {
        if self.species.is_empty() { std::slice::from_mut(&mut self.shared) } else { &mut self.species }
    }

    /// The stated axes with a line on every edge that can have one, and whether other edges remain. `levels` are
    /// typical values of the species.
    pub(super) fn fitted_axes(&self, levels: &[f64]) -> Result<(Vec<Axis>, bool), GridError> {
        let (lines, moment) = (lines_of(&self.axes)?, Moment { t: self.t0, p: &self.p });
        let (mask, species, reaction) = (self.mask.as_ref(), self.all_species(), self.reaction.as_ref());
        let Edges { planes, has_staircase } =
            Edges::of(Description { lines: &lines, mask, species, reaction, moment, levels });
        let fitted = |(axis, (mut lines, planes)): (&Axis, (Vec<f64>, Vec<f64>))| {
            lines.extend(&planes);
            lines.sort_by(f64::total_cmp);
            if planes.is_empty() { axis.clone() } else { Axis::from_nodes(lines) }
        };
        Ok((self.axes.iter().zip(lines.into_iter().zip(planes)).map(fitted).collect(), has_staircase))
    }

    /// On other `axes`, which have all the stated lines, and with all tolerances times a factor.
    pub(super) fn refined(&self, axes: &[Axis], tightening: f64) -> Result<Self, GridError> {
        let mut grid = Self { axes: std::array::from_fn(|axis| axes[axis].clone()), ..self.clone() };
        let (from, to) = (lines_of(&self.axes)?, lines_of(axes)?);
        let cells: Vec<usize> = from.iter().map(|lines| lines.len() - 1).collect();
        let carry = |array: &GridArray, place: Centring| carried_over(array, place, [&from, &to]);
        if let Some(Mask::Voxels(voxels)) = &mut grid.mask {
            *voxels = carry(voxels, Centring::Cell)?;
        }
        for species in grid.all_species_mut() {
            for placement in &mut species.placements {
                if let Placement::Numbered { numbers, .. } = placement {
                    *numbers = carry(numbers, Centring::Cell)?;
                }
            }
            species.number_cells(&cells, self.p.len())?;
            species.replace_arrays(&carry)?;
            species.atol = species.atol.map(|atol| tightening * atol);
        }
        let tolerances =
            [&mut grid.rtol, &mut grid.atol].into_iter().chain(&mut grid.sens_rtol).chain(&mut grid.sens_atol);
        tolerances.for_each(|tolerance| *tolerance *= tightening);
        Ok(grid)
    }
}
