//! Runs one of the paper's convergence experiments: every method on every grid and step count.

use super::chart::{Panel, log_log};
use super::methods::{AdiDimsim2, AdiDimsim3, AdiDimsim4, Ark4};
use super::paper::{Forcing, Heat};
use super::{Outcome, at_least_one, make_folder, progress};
use clap::Parser;
use diffsol_adi::diffsol::DiffsolError;
use diffsol_adi::{AdiMethod, GlmTableau, Start};
use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

const HEADER: &str = "method,points,steps,relative_l2_error\n";

/// The paper's plots of fourth-order methods end here, where rounding takes over.
const MOST_AT_ORDER_4: usize = 1500;

type Run = fn(&Heat, usize, Start<f64>, &dyn Fn()) -> Result<f64, DiffsolError>;
/// The error for a method's name, the points and the steps.
type Errors = BTreeMap<(String, usize, usize), f64>;

const METHODS: [(GlmTableau, Run); 4] = [
    (AdiDimsim2::TABLEAU, Heat::run::<AdiDimsim2>),
    (AdiDimsim3::TABLEAU, Heat::run::<AdiDimsim3>),
    (AdiDimsim4::TABLEAU, Heat::run::<AdiDimsim4>),
    (Ark4::TABLEAU, Heat::run::<Ark4>),
];

/// Reruns an experiment of Sarshar, Roberts and Sandu (2019), and writes its CSV and plot.
#[derive(Parser)]
struct Flags {
    /// The folder for the CSV and the SVG.
    #[arg(long, default_value = "out")]
    out: PathBuf,
    /// Use the paper's own grids and steps. Rows already in the CSV are kept, so a run can resume.
    #[arg(long)]
    full: bool,
    /// Start ADI-DIMSIM3 and 4 from the exact derivatives. The files are named apart.
    #[arg(long)]
    exact_start: bool,
    /// Interior nodes per direction, separated by commas, in place of the experiment's.
    #[arg(long, value_delimiter = ',', value_parser = at_least_one())]
    points: Vec<usize>,
    /// Step counts, separated by commas, in place of the experiment's.
    #[arg(long, value_delimiter = ',', value_parser = at_least_one())]
    steps: Vec<usize>,
}

pub struct Sweep {
    pub points: &'static [usize],
    pub steps: &'static [usize],
}

pub struct Experiment {
    pub name: &'static str,
    pub dimensions: usize,
    pub forcing: Forcing,
    pub quick: Sweep,
    pub full: Sweep,
}

impl Experiment {
    pub fn run(&self) -> Outcome {
        let flags = Flags::parse();
        let sweep = if flags.full { &self.full } else { &self.quick };
        let [points, steps] = [(&flags.points[..], sweep.points), (&flags.steps[..], sweep.steps)]
            .map(|(given, own)| if given.is_empty() { own } else { given });
        // The paper has no Runge-Kutta run with an explicit partition.
        let methods = &METHODS[..if self.forcing == Forcing::Explicit { 3 } else { 4 }];
        if flags.full {
            println!("This run needs up to {:.1} GB of memory.", self.bytes(methods, points) / 1e9);
        }
        make_folder(&flags.out)?;
        let suffix = |is_set: bool, suffix: &'static str| if is_set { suffix } else { "" };
        let path = flags
            .out
            .join([self.name, suffix(flags.full, "_full"), suffix(flags.exact_start, "_exact"), ".csv"].concat());
        let mut errors = if flags.full { read_rows(&path) } else { Errors::new() };
        let mut csv = rewrite(&path, &errors)?;

        println!("{:<16}{:>7}{:>7}{:>12}{:>7}", "method", "points", "steps", "error", "order");
        for (&points, (tableau, run)) in
            points.iter().flat_map(|points| methods.iter().map(move |method| (points, method)))
        {
            let (heat, name) = (Heat { dimensions: self.dimensions, points, forcing: self.forcing }, tableau.name());
            let mut before: Option<(usize, f64)> = None;
            let is_capped = flags.full && flags.steps.is_empty() && tableau.order() == 4;
            for &steps in steps.iter().filter(|&&steps| !is_capped || steps <= MOST_AT_ORDER_4) {
                let key = (name.to_string(), points, steps);
                if !errors.contains_key(&key) {
                    let bar = progress(steps, format!("{name}, {points} points"));
                    let is_exact = flags.exact_start && tableau.stage_order() > 2;
                    let start = if is_exact { heat.exact_start(tableau.order()) } else { Start::graded() };
                    errors.insert(key.clone(), run(&heat, steps, start, &|| bar.inc(1))?);
                    csv.write_all(row(&key, errors[&key]).as_bytes())?;
                    log_log(&path.with_extension("svg"), &panels(methods, &errors))?;
                }
                let error = errors[&key];
                let order = before
                    .replace((steps, error))
                    .map(|(fewer, larger)| (larger / error).ln() / (steps as f64 / fewer as f64).ln());
                println!(
                    "{name:<16}{points:>7}{steps:>7}{error:>12.3e}{:>7}",
                    order.map_or(String::new(), |order| format!("{order:.2}"))
                );
            }
        }
        log_log(&path.with_extension("svg"), &panels(methods, &errors))?;
        println!("wrote {} and {}", path.display(), path.with_extension("svg").display());
        Ok(())
    }

    /// Two steps' slopes and carries, and a few whole states.
    fn bytes(&self, methods: &[(GlmTableau, Run)], points: &[usize]) -> f64 {
        let stages = methods.iter().map(|method| method.0.c().len()).max().unwrap_or(0);
        let vectors = 2 * (stages + 1) * (self.dimensions + usize::from(self.forcing == Forcing::Explicit)) + 10;
        8.0 * vectors as f64 * (points.iter().copied().max().unwrap_or(0) as f64).powi(self.dimensions as i32)
    }
}

fn row((name, points, steps): &(String, usize, usize), error: f64) -> String {
    format!("{name},{points},{steps},{error:.4e}\n")
}

/// The complete rows of an earlier run.
fn read_rows(path: &Path) -> Errors {
    let parse = |line: &str| match line.strip_suffix('\n')?.trim().split(',').collect::<Vec<_>>()[..] {
        [name, points, steps, error] => {
            Some(((name.to_string(), points.parse().ok()?, steps.parse().ok()?), error.parse().ok()?))
        }
        _ => None,
    };
    std::fs::read_to_string(path).unwrap_or_default().split_inclusive('\n').filter_map(parse).collect()
}

/// Replaces the file in one move, and opens it for more rows.
fn rewrite(path: &Path, errors: &Errors) -> Outcome<std::fs::File> {
    let draft = path.with_extension("tmp");
    std::fs::write(&draft, errors.iter().fold(HEADER.to_string(), |text, (key, &error)| text + &row(key, error)))?;
    std::fs::rename(draft, path)?;
    Ok(std::fs::OpenOptions::new().append(true).open(path)?)
}

fn panels(methods: &[(GlmTableau, Run)], errors: &Errors) -> Vec<Panel> {
    let panel = |(tableau, _): &(GlmTableau, Run)| {
        let mut curves = BTreeMap::<usize, Vec<(f64, f64)>>::new();
        for ((_, points, steps), &error) in errors.iter().filter(|(key, _)| key.0 == tableau.name()) {
            curves.entry(*points).or_default().push((*steps as f64, error));
        }
        Panel {
            title: tableau.name().into(),
            axes: ["steps", "relative error"],
            curves: curves.into_iter().map(|(points, curve)| (format!("{points} points"), curve)).collect(),
            guides: if tableau.stage_order() < tableau.order() {
                vec![2, tableau.order()]
            } else {
                vec![tableau.order()]
            },
        }
    };
    methods.iter().map(panel).collect()
}
