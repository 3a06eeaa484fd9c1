//! How many steps a run takes. Times are the benchmark's business.

use crate::common::*;

fn steps_and_solution(problem: &mut GridProblem, order: usize, tolerance: f64, end: f64) -> (usize, Vec<f64>) {
    steps_with(problem, (order, AdiOptions::new()), tolerance, end)
}

fn steps_with(
    problem: &mut GridProblem,
    (order, options): (usize, AdiOptions),
    tolerance: f64,
    end: f64,
) -> (usize, Vec<f64>) {
    set_tolerance(problem, tolerance);
    with_order!(order, |Method| {
        let mut solver = problem.adi_with::<Method, LineLU<f64>>(options).unwrap();
        let y = run_to(&mut solver, end).unwrap();
        (solver.get_statistics().number_of_steps, y)
    })
}

#[test]
fn the_papers_problem_reaches_1e_4_in_fourteen_steps() {
    for heat in [Heat::new(2, 127), Heat::new(3, 31)] {
        for (order, tolerance) in [(2, 1e-3), (3, 1e-2)] {
            let (steps, y) = steps_and_solution(&mut heat.problem().unwrap(), order, tolerance, 1.0);
            assert!(steps <= 14 && heat.error(&y) <= 1e-4, "{heat:?}, order {order}: {steps}, {:e}", heat.error(&y));
        }
    }
}

#[test]
fn a_looser_tolerance_never_takes_many_more_steps() {
    let heated = unit_box::<2>(31).source(0.01).init(0.0).build().unwrap();
    let problems = [Heat::new(3, 15).problem().unwrap(), Heat::new(2, 47).problem().unwrap(), hot_disc(31), heated];
    for (index, mut problem) in problems.into_iter().enumerate() {
        // Steps of different kinds differ in their work, so only those of one kind can be compared.
        let split = (2..=4).map(|order| (order, AdiOptions::new().always_split()));
        for (order, options) in split.chain([(3, AdiOptions::new().bdf())]) {
            let steps = [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.7, 3.0]
                .map(|tolerance| steps_with(&mut problem, (order, options.clone()), tolerance, 1.0).0);
            let is_modest = |k: usize| steps[..k].iter().all(|&tighter| steps[k] <= tighter + tighter / 4 + 2);
            assert!((1..steps.len()).all(is_modest), "problem {index}, order {order}: {steps:?}");
        }
    }
}

/// No stage of a long first step would see this pulse. At the start it is 1e-41, and the drift is lost in rounding.
#[test]
fn a_start_near_rest_does_not_pass_over_an_early_pulse() {
    for (level, drift) in [(0.0, 0.0), (1.0, 1e-14)] {
        let pulse = Field::varying(move |_, t, _| drift + 1e3 * (-((t - 0.012) / 0.0012).powi(2)).exp());
        let mut problem =
            unit_box::<2>(15).boundaries(Boundary::neumann(0.0)).source(pulse).init(level).build().unwrap();
        for tolerance in [1e-2, 1e-5] {
            let y = steps_and_solution(&mut problem, 3, tolerance, 1.0).1;
            let error = rms_error(&y, &vec![level + 1.2 * PI.sqrt(); y.len()]);
            assert!(error < 20.0 * tolerance, "from {level} at {tolerance}: {error:e}");
        }
    }
}

/// Left alone, the defect of these first steps would stay for the whole run.
#[test]
fn order_4_sheds_its_defect_while_the_steps_are_not_stiff() {
    let (mut problem, end) = (hot_disc(31), 1e-3);
    set_tolerance(&mut problem, 1e-9);
    let mut solver = problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap();
    while solver.state().t < end {
        solver.step().unwrap();
    }
    let error = rms_error(&state(&solver), &heat_by_series(&initial(&problem), solver.state().t));
    assert!(solver.splitting_defect() < 0.3 && error < 3e-9, "defect {}, error {error:e}", solver.splitting_defect());
}
