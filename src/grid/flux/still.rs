//! The links of a whole line at once, where its cells conduct linearly and nothing flows.
//!
//! They are those of [`links`](super::links), which takes an interval at a time and is several times slower.

use super::line::{Line, Link};
use super::site::LineSite;
use crate::grid::mesh::Corner;
use crate::grid::model::{AnyProperty, CONDUCTIVITY, Row};

/// The conductivity of a cell that is outside the body.
const OUTSIDE: f64 = -1.0;

impl LineSite<'_> {
    fn is_still(&self) -> bool {
        let own = self.own();
        let is_linear = own.materials.iter().all(|material| material.conductivity[self.axis].field().is_some());
        is_linear && own.velocity[self.axis].is_zero() && own.contacts.is_empty() && !self.model.body.is_curved()
    }

    /// Writes the conductivities of the cells along the line at a corner, whose `centres` along it are given. Returns
    /// whether all are valid.
    fn read_cells(&self, corner: &Corner, centres: &[f64], out: &mut [f64]) -> bool {
        let (mesh, side, own) = (&self.model.mesh, self.side(), self.own());
        let cell = corner.moved(self.axis, side.known.place(0), 0).cell;
        let (first, centre) = (mesh.cell_index(&cell), mesh.centre(&cell));
        let material_at = |at: usize| {
            let index = first + side.cell_stride * side.known.slot_of_own(at);
            self.model.body.contains(index).then(|| own.material_of(index))
        };
        side.cells(0).ranges().all(|mut cells| {
            while let Some(start) = cells.clone().next() {
                let material = material_at(start);
                cells.start = cells.clone().find(|&at| material_at(at) != material).unwrap_or(cells.end);
                let (out, coordinates) = (&mut out[start..cells.start], &centres[start..cells.start]);
                let (field, through) = match material.map(|material| &own.materials[material].conductivity[self.axis]) {
                    Some(AnyProperty::OnLinks(field)) if !side.has_voxels() => (field, mesh.point(&self.node)),
                    Some(AnyProperty::OnLinks(field) | AnyProperty::InCells(field)) => (field, centre),
                    _ => {
                        out.fill(OUTSIDE);
                        continue;
                    }
                };
                out.fill(0.0);
                field.add_row(Row { through, along: self.axis, coordinates }, self.moment, 1.0, out);
                if !out.iter().all(|&value| CONDUCTIVITY.allows(value)) {
                    return false;
                }
            }
            true
        })
    }
}

impl Line {
    /// Returns false if the line is of another kind, or has a conductivity that is not valid.
    pub(super) fn link_at_once(&mut self, site: &LineSite<'_>, (unit, tie): (f64, f64)) -> bool {
        let (side, cells) = (site.side(), site.side().lines().len() - 1);
        let centres = if side.has_voxels() { &side.nodes } else { &self.midpoints };
        self.conductivities.resize(self.conductivities.len().max(cells * self.corners.len()), 0.0);
        let mut rows = self.corners.iter().zip(self.conductivities.chunks_mut(cells));
        if !site.is_still() || !rows.all(|(corner, out)| site.read_cells(corner, centres, out)) {
            return false;
        }
        for interval in side.held_intervals().ranges().flatten() {
            let area = side.weight.at(self.midpoints[interval]);
            let (conductance, fills) = if side.has_voxels() {
                let own = [interval, if interval + 1 == cells { 0 } else { interval + 1 }];
                let [below, above] = own.map(|cell| self.conductivities[cell]);
                let half = |k: f64, cell: usize| (k * (2.0 * (area / unit) / (unit * side.cell_length(cell)))).recip();
                let is_open = below != OUTSIDE && above != OUTSIDE;
                let conductance = if is_open { (half(below, own[0]) + half(above, own[1])).recip() } else { 0.0 };
                (conductance, [f64::from(below != OUTSIDE), f64::from(above != OUTSIDE)])
            } else {
                let per_conductivity = tie * area / unit / (unit * side.length(interval));
                let (first, mut sums, mut is_uniform) = (self.conductivities[interval], [0.0; 2], true);
                for (corner, row) in self.corners.iter().zip(self.conductivities.chunks(cells)) {
                    let share = if row[interval] == OUTSIDE { 0.0 } else { corner.share };
                    sums = [sums[0] + share * (row[interval] * per_conductivity), sums[1] + share];
                    is_uniform &= share > 0.0 && row[interval] == first;
                }
                // Without the rounding of the shares, equal lines stay equal.
                if is_uniform { (first * per_conductivity, [1.0; 2]) } else { (sums[0], [sums[1]; 2]) }
            };
            (self.links[interval], self.fills[interval]) = (Link { conductance, carried: 0.0 }, fills);
            self.flows[interval] = 0.0;
        }
        true
    }
}
