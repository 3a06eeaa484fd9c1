//! Chooses the grids of a study and the tolerances of their solvers, and when to stop.

use super::estimate::{Estimate, Series, Trend, rms};
use super::options::StudyOptions;
use super::report::{Row, Study};
use crate::grid::error::GridError;
use crate::grid::mesh::{Axis, GridArray};
use crate::vector::require_memory;
use diffsol::DiffsolError;

/// The share of the study's tolerance that the solver's may take.
const SOLVER_SHARE: f64 = 0.02;
/// How often the solver's tolerances are tightened tenfold at most, and their least in units of rounding.
const MOST_TIGHTENINGS: usize = 6;
const LEAST_RTOL: f64 = 100.0;
/// An output is given up from this many grids on if it diverges, or if the grid that it needs is far too large.
const GRIDS_TO_GIVE_UP: usize = 5;
/// It is also given up if its error has not fallen to this share over so many grids.
const PROGRESS: f64 = 0.7;
const GRIDS_FOR_PROGRESS: usize = 4;
/// Up to this size, a grid is solved only to let an observed order settle.
const CHEAP_UNKNOWNS: f64 = 5e4;
/// No solve takes less memory for each unknown.
const LEAST_BYTES: usize = 150;

/// What the user's function has given on one grid.
pub(super) enum Outputs {
    Numbers(Vec<f64>),
    /// On the stated grid.
    Field(GridArray),
}

pub(super) struct Setting {
    pub rtol: f64,
    pub options: StudyOptions,
    pub stated: Vec<Axis>,
    /// With lines on the edges. These are the axes whose cells are divided.
    pub fitted: Vec<Axis>,
    pub has_staircase: bool,
    pub species: usize,
    /// The problem's own tolerances, and the rounding of its numbers.
    pub solver_rtol: f64,
    pub solver_atol: f64,
    pub rounding: f64,
}

/// Solves on some axes, with the problem's tolerances times a factor.
type Solve<'s> = &'s mut dyn FnMut(&[Axis], f64) -> Result<Outputs, DiffsolError>;

impl Outputs {
    /// The values of each output. A field is one output.
    fn samples(&self) -> Vec<Vec<f64>> {
        match self {
            Self::Numbers(numbers) => numbers.iter().map(|&number| vec![number]).collect(),
            Self::Field(array) => vec![array.values().to_vec()],
        }
    }

    /// Fails unless they are usable, and as many as `count` if that is known.
    fn checked(self, count: Option<usize>) -> Result<Self, DiffsolError> {
        let (samples, name) = (self.samples(), "the function of a study");
        let fits = !samples.is_empty() && count.is_none_or(|count| count == samples.len());
        GridError::require(fits, name, "must return the same number of outputs on every grid, and at least one")?;
        GridError::require(
            samples.iter().all(|own| rms(own.iter().copied()).is_finite()),
            name,
            "has returned NaN or infinity",
        )?;
        Ok(self)
    }
}

/// A number itself, and a field's RMS.
fn summary(sample: &[f64]) -> f64 {
    if let [number] = sample { *number } else { rms(sample.iter().copied()) }
}

fn cells(axes: &[Axis]) -> Vec<usize> {
    axes.iter().map(|axis| axis.count() - 1).collect()
}

/// The parts into which each cell is divided: 1, 2, 3, 4, 6, 8, 12 and so on. Doubling them would make the fourth grid
/// eight times as large in 3D.
fn divisions() -> impl Iterator<Item = usize> {
    [1].into_iter().chain((0..30).flat_map(|power| [2 << power, 3 << power]))
}

impl Setting {
    /// The error that will do for an output of some `size`, when the solver's tolerances are tightened by a factor.
    fn allowed(&self, size: f64, tightening: f64) -> f64 {
        // What the solver does not tell from zero has no relative error.
        let zero = tightening * self.solver_atol;
        self.options.atol + if size.abs() <= zero { zero } else { self.rtol * size.abs() }
    }

    fn unknowns(&self, parts: f64) -> f64 {
        cells(&self.fitted).iter().map(|&cells| cells as f64 * parts + 1.0).product::<f64>() * self.species as f64
    }

    /// Why the grid with so many parts cannot be had, if it cannot.
    fn obstacle(&self, parts: f64) -> Option<String> {
        let unknowns = self.unknowns(parts);
        match self.options.max_unknowns {
            Some(limit) if unknowns > limit as f64 => Some(format!("has more than the limit of {limit} unknowns")),
            _ => require_memory((unknowns as usize).saturating_mul(LEAST_BYTES))
                .err()
                .map(|_| "does not fit in memory".into()),
        }
    }

    /// Tightens the solver's tolerances on the stated grid until they no longer matter. Returns the factor, the outputs
    /// with it, and their errors from the solver.
    fn tighten(&self, solve: Solve<'_>) -> Result<(f64, Outputs, Vec<f64>), DiffsolError> {
        let rtol = if self.solver_rtol > 0.0 { self.solver_rtol } else { self.solver_atol };
        let least = LEAST_RTOL * self.rounding / rtol;
        let mut factor = (SOLVER_SHARE * self.rtol / rtol).max(least).min(1.0);
        let mut outputs = solve(&self.stated, factor)?.checked(None)?;
        let mut errors: Vec<f64> =
            outputs.samples().iter().map(|own| 10.0 * factor * rtol * summary(own).abs()).collect();
        for _ in 0..MOST_TIGHTENINGS {
            let tighter = (factor > least).then(|| solve(&self.stated, 0.1 * factor)?.checked(Some(errors.len())));
            let Some(Ok(tighter)) = tighter else { break };
            let (samples, better) = (outputs.samples(), tighter.samples());
            let change = |(own, better): (&Vec<f64>, &Vec<f64>)| rms(own.iter().zip(better).map(|(a, b)| a - b));
            errors = samples.iter().zip(&better).map(change).collect();
            if errors
                .iter()
                .zip(&better)
                .all(|(error, own)| *error <= SOLVER_SHARE * self.allowed(summary(own), factor))
            {
                break;
            }
            (factor, outputs) = (0.1 * factor, tighter);
        }
        Ok((factor, outputs, errors))
    }

    /// Why finer grids will not bring an output within the error that is `allowed`, judging by its estimates so far.
    fn why_hopeless(&self, estimates: &[Estimate], allowed: f64, parts: usize) -> Option<String> {
        let (last, earlier) = (estimates.last()?, &estimates[..estimates.len().saturating_sub(GRIDS_FOR_PROGRESS)]);
        if estimates.len() < GRIDS_TO_GIVE_UP {
            return None;
        }
        if estimates.iter().rev().take(3).all(|own| own.trend == Trend::Diverging) {
            return Some("it changes by no less with each finer grid, as at a singularity".into());
        }
        let least = |estimates: &[Estimate]| estimates.iter().map(|own| own.error).fold(f64::INFINITY, f64::min);
        // The first two grids have no estimate to speak of.
        if earlier.len() > 2 && least(&estimates[earlier.len()..]) >= PROGRESS * least(&earlier[2..]) {
            return Some(match last.trend {
                Trend::Settled => "the solver's own error, or rounding, is larger than the tolerance".into(),
                Trend::Irregular => "it oscillates from grid to grid".into(),
                _ => "its error has stopped falling".into(),
            });
        }
        // Even at twice the order that it shows.
        let needed = parts as f64 * (last.error / allowed).powf(0.5 / last.rate);
        let obstacle = self.obstacle(needed).filter(|_| self.options.max_unknowns.is_none() && needed.is_finite())?;
        Some(format!("the grid that the tolerance needs {obstacle}"))
    }
}

pub(super) fn run(setting: &Setting, solve: Solve<'_>) -> Result<Study, DiffsolError> {
    let (tightening, first, noise) = setting.tighten(solve)?;
    let row = |axes: &[Axis], outputs: &Outputs| Row {
        cells: cells(axes),
        values: outputs.samples().iter().map(|own| summary(own)).collect(),
    };
    // The stated grid may be solved far better than was asked, and the others not.
    let relative_error = 16.0 * setting.rounding + 0.005 * tightening * setting.solver_rtol;
    let mut series: Vec<Series> =
        noise.iter().map(|&noise| Series::new(noise, relative_error, setting.has_staircase)).collect();
    let mut estimates: Vec<Vec<Estimate>> = vec![Vec::new(); series.len()];
    let (mut rows, mut faults) = (vec![row(&setting.stated, &first)], vec![None; series.len()]);
    let (mut end, is_as_stated) = (String::new(), cells(&setting.fitted) == cells(&setting.stated));
    for parts in divisions() {
        let samples = if parts == 1 && is_as_stated {
            first.samples()
        } else {
            if let Some(obstacle) = setting.obstacle(parts as f64) {
                end = format!("the next grid {obstacle}");
                break;
            }
            let axes: Vec<Axis> = setting.fitted.iter().map(|axis| axis.divided(parts)).collect();
            log::info!("grid study: solving on {:?} cells", cells(&axes));
            match solve(&axes, tightening).and_then(|outputs| outputs.checked(Some(series.len()))) {
                Ok(outputs) => {
                    rows.push(row(&axes, &outputs));
                    outputs.samples()
                }
                Err(error) => {
                    end = format!("the grid of {:?} cells has failed: {error}", cells(&axes));
                    break;
                }
            }
        };
        let mut is_open = false;
        for (output, sample) in samples.into_iter().enumerate() {
            series[output].push(parts, sample);
            let estimate = series[output].estimate();
            let (value, error) = (summary(&estimate.value), estimate.error);
            log::info!("grid study: output {output} is {value:e} ± {error:.1e}");
            let allowed = setting.allowed(value, tightening);
            let is_met = error <= allowed && estimate.is_confirmed;
            // A corner's order is worth a cheap grid more, also to the estimate.
            let is_cheap = setting.unknowns(1.5 * parts as f64) <= CHEAP_UNKNOWNS;
            is_open |= is_cheap && estimate.trend == Trend::Slowing;
            estimates[output].iter_mut().for_each(|earlier| earlier.value = Vec::new());
            estimates[output].push(estimate);
            let hopeless = || setting.why_hopeless(&estimates[output], allowed, parts);
            faults[output] = (!is_met).then(hopeless);
            is_open |= faults[output] == Some(None);
        }
        if !is_open {
            break;
        }
    }

    let last =
        |(own, sample): (Vec<Estimate>, Vec<f64>)| own.into_iter().next_back().unwrap_or(Estimate::unknown(sample));
    let has_estimates = !estimates[0].is_empty();
    let last: Vec<Estimate> = estimates.into_iter().zip(first.samples()).map(last).collect();
    let fault = |fault: Option<Option<String>>| {
        fault.or((!has_estimates).then_some(None)).map(|own| own.unwrap_or(end.clone()))
    };
    let study = Study {
        rows,
        values: last.iter().map(|own| summary(&own.value)).collect(),
        errors: last.iter().map(|own| own.error).collect(),
        orders: last.iter().map(|own| own.order).collect(),
        faults: faults.into_iter().map(fault).collect(),
        field: if let Outputs::Field(array) = first { Some(array.with_values(last[0].value.clone())) } else { None },
        has_staircase: setting.has_staircase,
    };
    study.warn();
    Ok(study)
}
