//! Solutions at several times, as ParaView opens them.

use super::vtk::{escaped, kind, write, write_index};
use super::{failure, replace};
use crate::grid::Geometry;
use crate::ranks::{Call, Ranks};
use crate::split::OwnSplit;
use crate::vector::AdiScalar;
use crate::{GridEquations, GridError};
use diffsol::Matrix;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Writes a VTK file for each time, and a `.pvd` file that lists them: open that one in ParaView. It needs the feature `vtk`.
///
/// The list is whole after every write, so a run can be watched, and one that fails leaves what it had reached.
///
/// ```no_run
/// # use diffsol_adi::{VtkSeries, diffsol::OdeSolverMethod, prelude::*};
/// # adi_dimsim!(order = 3);
/// # let square = GridBuilder::new([Axis::uniform(0.0, 1.0, 9), Axis::uniform(0.0, 1.0, 9)]);
/// # let problem = square.diffusion(1.0).boundaries(Boundary::dirichlet(1.0)).init(0.0).build()?;
/// let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
/// let mut series = VtkSeries::new("plate.pvd", ["temperature"]);
/// for t in [0.1, 0.2, 0.3] {
///     solver.solve_dense(&[t])?;
///     series.write(&problem.eqn, solver.state().y, t)?;
/// }
/// # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
/// ```
#[derive(Clone, Debug)]
pub struct VtkSeries {
    path: PathBuf,
    names: Vec<String>,
    /// Each time, and the name of its file.
    frames: Vec<(f64, String)>,
}

impl VtkSeries {
    /// An empty series, with a name for each species. `path` is given the extension `pvd`, and its folder must exist.
    pub fn new(path: impl AsRef<Path>, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let names = names.into_iter().map(Into::into).collect();
        Self { path: path.as_ref().with_extension("pvd"), names, frames: Vec::new() }
    }

    /// Adds the state `y` at time `t`, on all nodes. Returns the path of its file, which is beside the list.
    ///
    /// The cells outside a mask are hidden, and a grid with an angle is bent to its true shape.
    ///
    /// On a distributed problem every rank must call this. Each writes a piece, and the file that is returned joins them.
    ///
    /// # Errors
    /// If the grid has four axes, `y` or the names do not fit it, or a file cannot be written. Files that were there are
    /// then left whole.
    pub fn write<M: Matrix<T: AdiScalar>>(
        &mut self,
        grid: &GridEquations<M>,
        y: &M::V,
        t: f64,
    ) -> Result<PathBuf, GridError> {
        let ranks = grid.ranks();
        grid.meet(Call::Write, (&self.path, &self.names, self.frames.len(), t.to_bits()))
            .map_err(GridError::out_of_step)?;
        let is_new = |(count, name): (usize, &String)| {
            !(name.is_empty() || name.contains(char::is_control) || self.names[..count].contains(name))
        };
        let fits = self.names.len() == grid.species() && self.names.iter().enumerate().all(is_new);
        GridError::require(fits, "a VTK series", "must have one printable name for each species, all different")?;
        GridError::require(t.is_finite(), "the time in a VTK series", "must be finite")?;
        let geometry = grid.geometry()?;
        let values =
            (0..grid.species()).map(|species| grid.drawn_values(y, t, species)).collect::<Result<Vec<_>, _>>()?;
        let fields: Vec<_> =
            self.names.iter().zip(&values).map(|(name, values)| (&name[..], values.values())).collect();
        let stem = self.path.file_stem().and_then(|stem| stem.to_str());
        let stem = stem.ok_or_else(|| failure("write", &self.path, "it needs a file name in Unicode"))?;
        let (stem, extension) = (format!("{stem}_{:04}", self.frames.len()), kind(&geometry).1);
        let name = format!("{stem}.{}{extension}", if ranks.is_alone() { "" } else { "p" });
        let path = self.path.with_file_name(&name);
        if ranks.is_alone() {
            replace(&path, |file| write(file, &geometry, &fields))?;
        } else {
            let piece = |rank: usize| format!("{stem}_{rank}.{extension}");
            self.write_pieces(ranks, (&path, piece), &geometry, &fields)?;
        }
        ranks.agree(if ranks.rank() == 0 { self.write_list((t, &name)) } else { Ok(()) })?;
        self.frames.push((t, name));
        Ok(path)
    }

    /// Writes a file for each rank that has cells, with the name of its `piece`, and the `index` of them.
    fn write_pieces(
        &self,
        ranks: &Ranks,
        (index, piece): (&Path, impl Fn(usize) -> String),
        geometry: &Geometry,
        fields: &[(&str, &[f64])],
    ) -> Result<(), GridError> {
        let own = geometry.extent.clone().map(|nodes| [nodes.start as f64, nodes.end as f64]);
        let all = ranks.gather(own.as_flattened());
        let extent = |ends: &[f64]| [0, 2, 4].map(|at| ends[at] as usize..ends[at + 1] as usize);
        let extents = all.chunks_exact(6).map(extent).enumerate();

        let has_cells =
            |nodes: &[Range<usize>; 3]| nodes.iter().zip(geometry.whole).all(|(nodes, all)| nodes.len() >= all.min(2));
        let pieces: Vec<_> =
            extents.filter(|(_, nodes)| has_cells(nodes)).map(|(rank, nodes)| (nodes, piece(rank))).collect();
        let own = index.with_file_name(piece(ranks.rank()));
        ranks.agree(if has_cells(&geometry.extent) {
            replace(&own, |file| write(file, geometry, fields))
        } else {
            Ok(())
        })?;
        let join = || replace(index, |file| write_index(file, geometry, &self.names, &pieces));
        ranks.agree(if ranks.rank() == 0 { join() } else { Ok(()) })
    }

    /// With one more frame.
    fn write_list(&self, (t, name): (f64, &String)) -> Result<(), GridError> {
        replace(&self.path, |file| {
            writeln!(file, "<?xml version=\"1.0\"?>\n<VTKFile type=\"Collection\" version=\"1.0\">\n<Collection>")?;
            for (t, name) in self.frames.iter().map(|(t, name)| (*t, name)).chain([(t, name)]) {
                writeln!(file, r#"<DataSet timestep="{t:?}" part="0" file="{}"/>"#, escaped(name))?;
            }
            writeln!(file, "</Collection>\n</VTKFile>")
        })
    }
}
