//! Sensitivities and adjoints at 256², against a plain run and against BDF, on one thread.

use crate::counting::peak_bytes;
use crate::peers::is_chosen;
use crate::support::Outcome;
use crate::support::methods::AdiDimsim3;
use crate::support::paper::GridProblem;
use crate::{on_threads, timed};
use diffsol::{
    AdjointOdeSolverMethod, DenseMatrix, FaerContext, FaerMat, FaerSparseLU, FaerVec, OdeSolverMethod, OdeSolverState,
    SensitivitiesOdeSolverMethod, Vector,
};
use diffsol_adi::GridEquations;
use diffsol_adi::prelude::*;

const POINTS: usize = 256;
const TIMES: usize = 20;
const SENSORS: usize = 9;
const TOLERANCE: f64 = 1e-6;
const ROUNDS: usize = 3;

/// A hot disc and a pulsing heater on a plate that is cooled at one edge.
#[derive(Clone, Copy)]
struct Plate {
    /// The diffusivity's level or its growth with `u`, the heater, the film coefficient, and then bumps in the diffusivity.
    parameters: usize,
    is_linear: bool,
}

fn bump([x, y]: [f64; 2], [left, bottom]: [f64; 2], radius: f64) -> f64 {
    (1.0 - ((x - left).powi(2) + (y - bottom).powi(2)) / (radius * radius)).max(0.0).powi(3)
}

fn times() -> Vec<f64> {
    (1..=TIMES).map(|number| number as f64 / TIMES as f64).collect()
}

/// The cost's derivatives by the readings, which have no pattern.
fn weights() -> FaerMat<f64> {
    let mut random = fastrand::Rng::with_seed(2019);
    FaerMat::from_vec(
        SENSORS,
        TIMES,
        (0..SENSORS * TIMES).map(|_| random.f64() - 0.3).collect(),
        FaerContext::default(),
    )
}

impl Plate {
    fn problem(self, tolerance: f64) -> GridProblem {
        let value = |p: &[f64], index: usize| p.get(index).copied().unwrap_or(1.0);
        let centre = |index: usize| [0.754_877_7, 0.569_840_3].map(|step| (index as f64 * step).fract());
        let heater =
            move |x, t: f64, p: &[f64]| 10.0 * value(p, 1) * (1.0 - (6.0 * t).cos()) * bump(x, [0.4, 0.6], 0.3);
        let grid = GridBuilder::new([0; 2].map(|_| Axis::uniform(0.0, 1.0, POINTS)))
            .boundaries(Boundary::insulated())
            .boundary(Face::high(0), Boundary::convection(Field::steady(move |_, p| value(p, 2)), 0.0))
            .source(Field::varying(heater))
            .init(Field::steady(|x, _| f64::from(bump(x, [0.6, 0.3], 0.2) > 0.0)))
            .sensors((0..SENSORS).map(|sensor| [sensor % 3, sensor / 3].map(|place| 0.25 * (1 + place) as f64)));
        let bumps = move |x, p: &[f64]| (3..20).map(|index| value(p, index) * bump(x, centre(index), 0.2)).sum::<f64>();
        let grid = match self.is_linear {
            true => grid.diffusion(Field::steady(move |x, p| 0.1 * (p[0] + 0.5 * bumps(x, p)))),
            false => grid.conductivity(Property::of_u(|u, p| 0.1 * (0.5 * p[0] * u).exp())),
        };
        grid.p(vec![1.0; self.parameters]).rtol(tolerance).atol(tolerance).build().expect("the problem is valid")
    }

    fn name(self) -> String {
        format!("{}, {}", if self.is_linear { "linear" } else { "k(u)" }, self.parameters)
    }

    fn plain(self) -> Vec<f64> {
        adi(&self.problem(TOLERANCE)).solve_dense(&times()).expect("it is solved");
        Vec::new()
    }

    fn forward(self, tolerance: f64) -> Vec<f64> {
        by_sensitivities(self.problem(tolerance).adi_sens::<AdiDimsim3, LineLU<f64>>().expect("it has derivatives"))
    }

    fn bdf_forward(self) -> Vec<f64> {
        by_sensitivities(self.problem(TOLERANCE).bdf_sens::<FaerSparseLU<f64>>().expect("it has derivatives"))
    }

    /// With `adjoint_atol` if one is given.
    fn adjoint(self, atol: Option<f64>, interval: Option<usize>) -> Vec<f64> {
        let mut problem = self.problem(TOLERANCE);
        problem.adjoint_atol = atol.map(|atol| FaerVec::from_element(POINTS * POINTS, atol, FaerContext::default()));
        let mut solver = adi(&problem);
        let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&times(), interval).expect("it is solved");
        by_adjoint(
            problem
                .adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(1))
                .expect("it has derivatives"),
        )
    }

    fn bdf_adjoint(self) -> Vec<f64> {
        let problem = self.problem(TOLERANCE);
        let mut solver = problem.bdf::<FaerSparseLU<f64>>().expect("it is valid");
        let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&times(), None).expect("it is solved");
        by_adjoint(
            problem
                .bdf_solver_adjoint::<FaerSparseLU<f64>, _>(checkpoints, Some(solver), Some(1))
                .expect("it has derivatives"),
        )
    }
}

fn adi(problem: &GridProblem) -> diffsol_adi::Adi<'_, GridEquations, AdiDimsim3, LineLU<f64>> {
    problem.adi().expect("the problem is valid")
}

fn by_sensitivities<'a>(mut solver: impl SensitivitiesOdeSolverMethod<'a, GridEquations>) -> Vec<f64> {
    let (weights, (_, sensitivities, _)) =
        (weights(), solver.solve_dense_sensitivities(&times()).expect("it is solved"));
    let places = || (0..SENSORS * TIMES).map(|at| (at % SENSORS, at / SENSORS));
    sensitivities.iter().map(|own| places().map(|at| own[at] * weights[at]).sum()).collect()
}

fn by_adjoint<'a, S: OdeSolverMethod<'a, GridEquations>>(
    solver: impl AdjointOdeSolverMethod<'a, GridEquations, S>,
) -> Vec<f64> {
    solver.solve_adjoint_backwards_pass(&times(), &[&weights()]).expect("it is solved").0.as_ref().sg.clone_as_vec()
}

type Contender<'c> = (&'static str, &'c (dyn Fn() -> Vec<f64> + Sync));

/// Prints each one's least time, and the worst error of its gradient. The first is the plain run, and slow ones run once.
fn compare(plate: Plate, contenders: &[Contender<'_>]) {
    let chosen: Vec<_> = contenders.iter().filter(|own| is_chosen(&format!("{} {}", plate.name(), own.0))).collect();
    if chosen.is_empty() {
        return;
    }
    let (exact, mut plain) = (plate.forward(1e-2 * TOLERANCE), f64::INFINITY);
    let mut results = vec![(f64::INFINITY, Vec::new()); chosen.len()];
    for round in 0..ROUNDS {
        for (result, (_, work)) in results.iter_mut().zip(&chosen).filter(|(result, _)| round == 0 || result.0 < 30.0) {
            plain = plain.min(on_threads(1, || timed(|| plate.plain())).0);
            let (seconds, gradient) = on_threads(1, || timed(work));
            *result = (seconds.min(result.0), gradient);
        }
    }
    for ((seconds, gradient), (name, _)) in results.iter().zip(chosen) {
        let errors =
            gradient.iter().zip(&exact).map(|(found, exact)| (found - exact).abs() / (TOLERANCE * (1.0 + exact.abs())));
        println!(
            "| {} | {name} | {seconds:.1} | {:.1} | {:.1} |",
            plate.name(),
            seconds / plain,
            errors.fold(0.0, f64::max)
        );
    }
}

pub fn against_plain_runs() -> Outcome {
    println!("| problem, parameters | method | seconds | plain runs | error, tolerances |\n|---|---|---|---|---|");
    for (parameters, is_linear) in [(1, true), (2, true), (20, true), (1, false), (3, false)] {
        let plate = Plate { parameters, is_linear };
        let contenders: [Contender<'_>; 5] = [
            ("forward", &|| plate.forward(TOLERANCE)),
            ("adjoint", &|| plate.adjoint(None, None)),
            ("adjoint, loose", &|| plate.adjoint(Some(1e-4), None)),
            ("BDF forward", &|| plate.bdf_forward()),
            ("BDF adjoint", &|| plate.bdf_adjoint()),
        ];
        compare(
            plate,
            &contenders[..match (parameters, is_linear) {
                (1, _) => 1,
                (_, false) => 3,
                _ => 5,
            }],
        );
    }
    if is_chosen("memory") {
        println!("\n| steps between checkpoints | vectors of an adjoint gradient |\n|---|---|");
        for interval in [20, 500] {
            let bytes =
                peak_bytes(|| drop(Plate { parameters: 2, is_linear: true }.adjoint(Some(1e-4), Some(interval))));
            println!("| {interval} | {} |", bytes / (POINTS * POINTS * size_of::<f64>()));
        }
    }
    Ok(())
}
