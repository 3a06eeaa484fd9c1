//! Solutions at several times, as ParaView opens them.

use super::collection::Collection;
use super::shared::require_shared_folder;
use super::vtk::{kind, write, write_index};
use super::{failure, replace};
use crate::grid::Geometry;
use crate::ranks::{Call, Ranks};
use crate::split::OwnSplit;
use crate::vector::AdiScalar;
use crate::{GridEquations, GridError};
use diffsol::Matrix;
use std::ops::Range;
use std::path::{Path, PathBuf};

const EXTENSIONS: [&str; 9] = ["pvd", "vtk", "vti", "vtp", "vtr", "vts", "vtu", "pvtr", "pvts"];

/// Writes a VTK file for each time, and a `.pvd` file that lists them: open that one in ParaView. It needs the feature `vtk`.
///
/// The list is whole after every write, so a run can be watched, and one that fails leaves what it had reached.
/// It does not write over an earlier run, unless it is [`replacing`](Self::replacing) or [`continuing`](Self::continuing) that.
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
    earlier: EarlierFrames,
    /// From the first write on: the number of the next frame, and on the first rank the list.
    open: Option<(usize, Collection)>,
}

/// What becomes of an earlier series of the same name.
#[derive(Clone, Copy, Debug, Hash)]
enum EarlierFrames {
    Refuse,
    Replace,
    Continue,
}

impl VtkSeries {
    /// An empty series, with a name for each species. Its folder must exist.
    ///
    /// `.pvd` is added to `path`, or takes the place of another of VTK's extensions. Any other dot stays in the name.
    pub fn new(path: impl AsRef<Path>, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let (path, names) = (path.as_ref(), names.into_iter().map(Into::into).collect());
        let is_of_vtk =
            path.extension().is_some_and(|own| EXTENSIONS.iter().any(|known| own.eq_ignore_ascii_case(known)));
        let path = if is_of_vtk { path.with_extension("pvd") } else { path.with_added_extension("pvd") };
        Self { path, names, earlier: EarlierFrames::Refuse, open: None }
    }

    /// Lets it write over an earlier series of the same name. Frames of that one beyond its own last stay on the disk.
    #[must_use]
    pub fn replacing(self) -> Self {
        Self { earlier: EarlierFrames::Replace, ..self }
    }

    /// Lets it add to an earlier series of the same name, if there is one, as a restarted run does.
    ///
    /// The earlier frames at or after the first new time are no longer shown. Their files stay, and the list keeps their
    /// times in `Superseded` elements.
    #[must_use]
    pub fn continuing(self) -> Self {
        Self { earlier: EarlierFrames::Continue, ..self }
    }

    /// Adds the state `y` at time `t`, on all nodes. Returns the path of its file, which is beside the list.
    ///
    /// The cells outside a mask are hidden, and a grid with an angle is bent to its true shape. A time that the
    /// list has already, as at a reset, is listed a billionth of the run later, so that a reader shows both frames.
    ///
    /// On a distributed problem every rank must call this. Each writes a piece, and the file that is returned joins them.
    ///
    /// # Errors
    /// If the grid has four axes, `y` or the names do not fit it, an earlier series has this name, the ranks do not share
    /// the folder, or a file cannot be written. Files that were there are then left whole.
    pub fn write<M: Matrix<T: AdiScalar>>(
        &mut self,
        grid: &GridEquations<M>,
        y: &M::V,
        t: f64,
    ) -> Result<PathBuf, GridError> {
        let ranks = grid.ranks();
        grid.meet(
            Call::Write,
            (&self.path, &self.names, self.earlier, self.open.as_ref().map(|open| open.0), t.to_bits()),
        )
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
        if self.open.is_none() {
            require_shared_folder(ranks, &self.path)?;
            let (count, list) =
                ranks.agree(if ranks.rank() == 0 { self.begin(stem, t) } else { Ok(Default::default()) })?;
            self.open = Some((ranks.total(count), list));
        }
        ranks.agree(self.open.as_ref().map_or(Ok(()), |open| open.1.check(&self.path)))?;
        let (stem, extension) =
            (format!("{stem}_{:04}", self.open.as_ref().map_or(0, |open| open.0)), kind(&geometry).1);
        let name = format!("{stem}.{}{extension}", if ranks.is_alone() { "" } else { "p" });
        let path = self.path.with_file_name(&name);
        if ranks.is_alone() {
            replace(&path, |file| write(file, &geometry, &fields))?;
        } else {
            let piece = |rank: usize| format!("{stem}_{rank}.{extension}");
            self.write_pieces(ranks, (&path, piece), &geometry, &fields)?;
        }
        let (count, list) = self.open.get_or_insert_default();
        ranks.agree(if ranks.rank() == 0 { list.add(&self.path, t, &name) } else { Ok(()) })?;
        *count += 1;
        Ok(path)
    }

    /// The number of the first frame and the list before it, for a run whose frames begin with `stem` and at the time `t`.
    fn begin(&self, stem: &str, t: f64) -> Result<(usize, Collection), GridError> {
        let list = if let EarlierFrames::Continue = self.earlier {
            Collection::continued(&self.path, t)?
        } else {
            Collection::default()
        };
        let number = |file: &str| file.strip_prefix(stem)?.strip_prefix('_')?.split('.').next()?.parse::<u32>().ok();
        let count = list.files().filter_map(number).max().map_or(0, |last| last as usize + 1);
        // The list may have been moved or deleted without its frames.
        let is_taken = |extension: &&str| {
            self.path
                .with_file_name(format!("{stem}_0000.{extension}"))
                .symlink_metadata()
                .is_ok_and(|own| own.is_file())
        };
        let has_unlisted = count == 0 && EXTENSIONS.iter().any(is_taken);
        let cause = match self.earlier {
            EarlierFrames::Refuse if has_unlisted || Collection::has_frames(&self.path) => {
                "an earlier run has written this series; choose another name, or use `replacing` or `continuing`"
            }
            EarlierFrames::Continue if has_unlisted => {
                "an earlier run has left frames that no list names; choose another name, or use `replacing`"
            }
            _ => return Ok((count, list)),
        };
        Err(failure("write", &self.path, cause))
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
}
