//! Saves a run to one file, and resumes it on any number of ranks.
//!
//! The first rank writes, and each rank reads for itself. Neither holds more of the others' entries than a parcel.

use super::restart_format::{LISTS, Reader, Writer};
use super::{failure, replace};
use crate::error::AdiError;
use crate::grid::{GridError, difference};
use crate::method::AdiMethod;
use crate::ranks::{Call, Ranks};
use crate::solver::{Adi, AnyProblem};
use crate::split::OwnSplit;
use crate::vector::{AdiScalar, Real, all_finite, batches, copy_batches_in, widened};
use diffsol::{LinearSolver, Matrix, OdeEquations, OdeSolverMethod, Op};
use std::io;
use std::ops::Range;
use std::path::Path;

/// The numbers that are gathered or read at once.
const PARCEL: usize = 1 << 18;

/// Where a rank's numbers are in a list of the file.
#[derive(Clone)]
struct Places {
    /// Each with its first place, in order.
    runs: Vec<(usize, Range<usize>)>,
    length: usize,
    /// From here on every rank has the numbers.
    shared_from: usize,
}

impl Places {
    fn shared(length: usize) -> Self {
        Self { runs: vec![(0, 0..length)], length, shared_from: 0 }
    }

    /// Visits the rank's numbers in a `parcel` of the list: by their places there, and among its own.
    fn overlaps(&self, parcel: Range<usize>, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let runs = &self.runs[self.runs.partition_point(|(first, own)| first + own.len() <= parcel.start)..];
        for (first, own) in runs.iter().take_while(|run| run.0 < parcel.end) {
            let (from, to) = (parcel.start.max(*first), parcel.end.min(first + own.len()));
            visit(from - parcel.start..to - parcel.start, own.start + from - first..own.start + to - first);
        }
    }

    /// The whole list, a parcel at a time, from each rank's `values`.
    fn gathered(&self, ranks: &Ranks, values: &[f64]) -> impl Iterator<Item = Vec<f64>> {
        parcels(self.length).map(move |parcel| {
            let mut all = vec![0.0; parcel.len()];
            let end = if ranks.rank() == 0 { parcel.end } else { self.shared_from.clamp(parcel.start, parcel.end) };
            self.overlaps(parcel.start..end, |there, own| all[there].copy_from_slice(&values[own]));
            ranks.add_up(&mut all);
            all
        })
    }
}

fn parcels(length: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(PARCEL).map(move |first| first..length.min(first + PARCEL))
}

/// A rank's part of the lists: the grid, the time and the step, the parameters, the state, the integrated outputs, and the
/// sensitivities.
struct Contents {
    lists: [Vec<f64>; LISTS],
    places: [Places; LISTS],
    ranks: Ranks,
}

impl Contents {
    fn new<M: Matrix<T: AdiScalar>>(problem: &dyn AnyProblem<M>, times: [f64; 2], [y, g, s]: [&M::V; 3]) -> Self {
        let [p, y, g, s] = [&problem.parameter_values(), y, g, s].map(|vector| widened(&batches(vector)));
        let grid = problem.grid().filter(|grid| grid.nstates() == y.len());
        let lists = [grid.map_or(Vec::new(), |grid| grid.description()), times.to_vec(), p, y, g, s];
        let mut places = lists.each_ref().map(|list| Places::shared(list.len()));
        if let Some((runs, length)) = grid.map(|grid| grid.runs_in_whole()) {
            places[3] = Places { shared_from: runs[runs.len() - 1].0, runs, length };
            if problem.out().is_none() && !lists[4].is_empty() {
                places[4] = places[3].clone();
            }
        }
        Self { lists, places, ranks: grid.map_or(Ranks::ALONE, |grid| grid.ranks().clone()) }
    }

    fn write(&self, path: &Path) -> Result<(), GridError> {
        let Self { lists, places, ranks } = self;
        ranks.meet(Call::Write, (path, lists[1][0].to_bits())).map_err(GridError::out_of_step)?;
        let fits = |(list, places): (&Vec<f64>, &Places)| {
            all_finite(list) && places.runs.iter().all(|run| run.1.end <= list.len())
        };
        if !ranks.all(lists.iter().zip(places).all(fits)) {
            return Err(failure(
                "write",
                path,
                "the state or the parameters have NaN or infinity; save a state that a step has reached",
            ));
        }
        let mut parcels = places.iter().zip(lists).flat_map(|(places, list)| places.gathered(ranks, list));
        let write = |file: &mut dyn io::Write| {
            let mut writer = Writer::new(file, places.each_ref().map(|own| own.length))?;
            parcels.by_ref().try_for_each(|parcel| writer.write(&parcel))?;
            writer.finish()
        };
        let outcome = if ranks.rank() == 0 { replace(path, |file| { write }(file)) } else { Ok(()) };
        // After a failure the others are still sending.
        parcels.for_each(drop);
        ranks.agree(outcome)
    }

    /// Replaces the lists with those of a file, and returns its checksum.
    fn read_own(&mut self, path: &Path) -> io::Result<u32> {
        let mut reader = Reader::open(path)?;
        let (lengths, grid) = (reader.lengths, reader.read(reader.lengths[0])?);
        for ((list, places), length) in self.lists.iter_mut().zip(&self.places).zip(lengths).skip(1) {
            for parcel in parcels(length) {
                let numbers = reader.read(parcel.len())?;
                places.overlaps(parcel, |there, own| list[own].copy_from_slice(&numbers[there]));
            }
        }
        let checksum = reader.finish()?;
        if let Some(difference) = difference(&grid, &self.lists[0]) {
            return Err(io::Error::other(format!(
                "it is from another grid, since {difference}; build the problem as it was saved"
            )));
        }
        let names = ["times", "parameters", "entries of the state", "integrated outputs", "entries of sensitivities"];
        for ((name, found), own) in names.into_iter().zip(&lengths[1..]).zip(&self.places[1..]) {
            if *found != own.length {
                let cause = format!("it is from another problem, with {found} {name} in place of {}", own.length);
                return Err(io::Error::other(cause + "; make the problem and its solver as they were saved"));
            }
        }
        Ok(checksum)
    }

    fn read(&mut self, path: &Path) -> Result<(), GridError> {
        self.ranks.meet(Call::Save, path).map_err(GridError::out_of_step)?;
        let own = self.read_own(path).map_err(|error| failure("read", path, error));
        let checksum = f64::from(self.ranks.agree(own)?);
        let [most, negated_least] = self.ranks.maxima([checksum, -checksum]);
        if most == -negated_least {
            Ok(())
        } else {
            Err(failure("read", path, "the ranks see different files there; put one in a folder that all share"))
        }
    }
}

fn as_solver_error(error: GridError) -> AdiError {
    AdiError::RestartFile { cause: error.to_string() }
}

impl<Eqn: OdeEquations<T: AdiScalar>, Method: AdiMethod, LS: LinearSolver<Eqn::M>> Adi<'_, Eqn, Method, LS> {
    fn contents(&self) -> Contents {
        let state = self.state();
        Contents::new(self.any_problem(), [state.t.as_f64(), state.h.as_f64()], [state.y, state.g, state.s])
    }

    /// Writes the run to a restart file, which replaces an earlier one only once it is whole. It needs the feature `restart`.
    ///
    /// The file holds the time, the state, any integrated outputs and sensitivities, and the parameters. On a distributed
    /// problem every rank must call it.
    ///
    /// # Errors
    /// If the file cannot be written, or the state is not finite.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), AdiError> {
        self.contents().write(path.as_ref()).map_err(as_solver_error)
    }

    /// Goes on from a file that [`Self::save`] has written, with any method and on any number of ranks.
    ///
    /// The run makes a new start there. A problem from the builder takes the file's parameters, as by
    /// [`update_params`](crate::GridEquations::update_params). Any other must have them already.
    ///
    /// # Errors
    /// If the file is damaged or cut short, or is from another grid or problem. The solver then stays as it was.
    pub fn restore(&mut self, path: impl AsRef<Path>) -> Result<(), AdiError> {
        let (mut contents, path) = (self.contents(), path.as_ref());
        let own_p = contents.lists[2].clone();
        contents.read(path).map_err(as_solver_error)?;
        let [_, times, p, y, g, s] = contents.lists.map(|list| list.into_iter().map(Eqn::T::of).collect::<Vec<_>>());
        let refuse = |cause: &str| Err(as_solver_error(failure("read", path, cause)));
        if !contents.ranks.all([&times, &y, &g, &s].into_iter().all(|list| all_finite(list))) {
            return refuse("it has numbers that are not finite in this precision; use `f64`");
        }
        match self.any_problem().grid() {
            _ if widened(&p) == own_p => {}
            Some(grid) if s.is_empty() => grid.update_params(&widened(&p)).map_err(as_solver_error)?,
            _ => return refuse("it is from a run with other parameters; give the problem those"),
        }
        self.resume_at([times[0], times[1]], |state| {
            [(state.y, y), (state.g, g), (state.s, s)]
                .into_iter()
                .for_each(|(field, list)| copy_batches_in(field, &list));
        })
    }
}
