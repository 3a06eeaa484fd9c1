//! Where a rank's entries are in the state of the whole grid, and what tells that grid from others.

use super::equations::GridEquations;
use crate::grid::mesh::{Coordinates, Mesh1d};
use crate::vector::AdiScalar;
use diffsol::Matrix;
use std::ops::Range;

/// The numbers that open a description, and those for each axis after them. The grid lines follow.
const GENERAL: usize = 6;
const PER_AXIS: usize = 3;
/// How far a grid line may be from its place, as a share of the box. Mathematical functions differ among machines.
const LINE_ROUNDING: f64 = 1e-10;

impl<M: Matrix<T: AdiScalar>> GridEquations<M> {
    /// This rank's runs of entries in order, each with its first place in the whole state; and the length of that.
    pub(crate) fn runs_in_whole(&self) -> (Vec<(usize, Range<usize>)>, usize) {
        let (mesh, mut runs) = (&self.model.mesh, Vec::new());
        mesh.for_each_row(0, mesh.unknowns(), |species, node, range| {
            let place = |(side, at): (&Mesh1d, usize)| (side.chain.length(), at - side.first + side.chain.own().start);
            let places = mesh.axes.iter().zip(node).map(place).rev();
            runs.push((places.fold(species, |index, (length, at)| index * length + at), range));
        });
        let body = mesh.axes.iter().fold(mesh.species, |count, side| count * side.chain.length());
        runs.push((body, mesh.unknowns()..self.model.states()));
        (runs, body + self.model.states() - mesh.unknowns())
    }

    /// The same on any number of ranks. `docs/restart.md` lists its numbers.
    pub(crate) fn description(&self) -> Vec<f64> {
        let (model, mesh) = (&self.model, &self.model.mesh);
        let kinds = [Coordinates::Cartesian, Coordinates::Cylindrical, Coordinates::Polar, Coordinates::Spherical];
        let coordinates = kinds.iter().position(|&kind| kind == mesh.coordinates).unwrap_or(0);
        let entries = self.runs_in_whole().0.into_iter().flat_map(|(first, range)| (first..).zip(range));
        let idle = entries.filter(|&(_, own)| own < mesh.unknowns() && !model.roles.is_free(own));
        let idle = mesh.ranks().total(
            idle.map(|(index, _)| (((index as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15)) >> 48) as usize).sum(),
        );
        let general: [usize; GENERAL] = [
            mesh.axes.len(),
            mesh.species,
            model.states() - mesh.unknowns(),
            coordinates,
            mesh.has_voxels().into(),
            idle,
        ];
        let of_axis = |side: &Mesh1d| -> [usize; PER_AXIS] {
            [side.lines().len(), side.first - side.chain.own().start, side.chain.length()]
        };
        let counts = general.into_iter().chain(mesh.axes.iter().flat_map(of_axis)).map(|count| count as f64);
        counts.chain(mesh.axes.iter().flat_map(|side| side.lines().iter().copied())).collect()
    }
}

/// How the grid of one description differs from that of our `own`, if it does.
pub(crate) fn difference(found: &[f64], own: &[f64]) -> Option<String> {
    let of_axes = |numbers: &[f64], which: usize| -> Vec<f64> {
        numbers.iter().skip(GENERAL + which).step_by(PER_AXIS).take(numbers[0] as usize).copied().collect()
    };
    if found.is_empty() || own.is_empty() {
        let text = if own.is_empty() {
            "it has a grid from the builder, and this problem has none"
        } else {
            "it has no grid from the builder"
        };
        return (found.len() != own.len()).then(|| text.into());
    }
    let counts = [found, own].map(|numbers| of_axes(numbers, 0));
    if counts[0] != counts[1] || found.len() != own.len() {
        return Some(format!("it has {:.0?} nodes, and this one has {:.0?}", counts[0], counts[1]));
    }
    let mut first = GENERAL + PER_AXIS * counts[1].len();
    for (axis, count) in counts[1].iter().map(|&count| count as usize).enumerate() {
        let [found, own] = [found, own].map(|numbers| &numbers[first..][..count]);
        if !found.iter().zip(own).all(|(a, b)| (a - b).abs() <= LINE_ROUNDING * (own[count - 1] - own[0])) {
            return Some(format!("its nodes along axis {axis} are at other places"));
        }
        first += count;
    }
    let causes = [
        (found[1] != own[1], "it has another number of species"),
        (found[2] != own[2], "it has another number of lumps"),
        (found[3] != own[3], "it has other coordinates"),
        (found[4] != own[4], "only one of the two has voxels"),
        (
            (1..PER_AXIS).any(|which| of_axes(found, which) != of_axes(own, which)),
            "other faces of it are held or periodic",
        ),
        (found[5] != own[5], "it has another mask, or other held nodes"),
    ];
    causes.into_iter().find(|cause| cause.0).map(|cause| cause.1.into())
}
