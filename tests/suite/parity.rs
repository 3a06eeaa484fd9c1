//! Programs of the kinds in diffsol's book and examples, each run with `bdf` and with `adi`.

use crate::common::*;
use crate::model::*;
use OdeSolverStopReason::{RootFound, TstopReached};
use diffsol_adi::AdiState;

type V = FaerVec<f64>;
type Numbers = Result<Vec<f64>, DiffsolError>;

/// The lines that the swap changes.
trait Swap {
    type State: OdeSolverState<V>;
    fn solver(problem: &Problem) -> Result<impl OdeSolverMethod<'_, Model, State = Self::State>, DiffsolError>;
    fn state(problem: &Problem) -> Result<Self::State, DiffsolError>;
    fn resume(
        problem: &Problem,
        state: Self::State,
    ) -> Result<impl OdeSolverMethod<'_, Model, State = Self::State>, DiffsolError>;
}

macro_rules! swap {
    ($name:ident, $state:ty, [$solver:ident, $initial:ident, $resume:ident], $($parameter:ty),+) => {
        struct $name;

        impl Swap for $name {
            type State = $state;

            fn solver(problem: &Problem) -> Result<impl OdeSolverMethod<'_, Model, State = $state>, DiffsolError> {
                problem.$solver::<$($parameter),+>()
            }

            fn state(problem: &Problem) -> Result<$state, DiffsolError> {
                problem.$initial::<$($parameter),+>()
            }

            fn resume(problem: &Problem, state: $state) -> Result<impl OdeSolverMethod<'_, Model, State = $state>, DiffsolError> {
                problem.$resume::<$($parameter),+>(state)
            }
        }
    };
}

swap!(WithBdf, BdfState<V>, [bdf, bdf_state, bdf_solver], FaerSparseLU<f64>);
swap!(WithAdi, AdiState<V>, [adi, adi_state, adi_solver], AdiDimsim3, LineLU<f64>);

/// `y' = r y (1 − y/k)`.
fn logistic() -> Model {
    Model::new(
        vec![0.1],
        &[1.0, 10.0],
        |y, p, _, f| f[0] = p[0] * y[0] * (1.0 - y[0] / p[1]),
        |y, p, v, f| f[0] = p[0] * (1.0 - 2.0 * y[0] / p[1]) * v[0],
    )
}

fn falling_ball() -> Model {
    let fall = |y: &[f64], _: &[f64], _, f: &mut [f64]| f.copy_from_slice(&[y[1], -9.81]);
    Model::new(vec![10.0, 0.0], &[], fall, |_, _, v, f| f.copy_from_slice(&[v[1], 0.0])).with_root(|y| y[0])
}

fn cooling_plate() -> Model {
    heat(12, 0.0, |_, _| 0.0, |_| 0.0)
}

fn flat(matrix: &FaerMat<f64>) -> Vec<f64> {
    matrix.triplet_iter().1.collect()
}

fn time_of_root(reason: OdeSolverStopReason<f64>) -> f64 {
    if let RootFound(t, _) = reason { t } else { f64::NAN }
}

fn solve_to_the_end<S: Swap>() -> Numbers {
    let (ys, ts, _) = S::solver(&logistic().problem())?.solve(10.0)?;
    Ok(vec![ts[0], ys[(0, 0)], ts[ts.len() - 1], ys[(0, ts.len() - 1)]])
}

fn step_and_interpolate<S: Swap>() -> Numbers {
    let problem = logistic().problem();
    let mut solver = S::solver(&problem)?;
    while solver.state().t < 3.0 {
        solver.step()?;
    }
    Ok(vec![solver.interpolate(3.0)?[0], 0.1 * solver.interpolate_dy(3.0)?[0]])
}

fn sweep_a_parameter_of_predator_and_prey<S: Swap>() -> Numbers {
    let mut problem = Model::new(
        vec![1.0, 1.0],
        &[1.0],
        |y, p, _, f| f.copy_from_slice(&[y[0] * (p[0] - 1.5 * y[1]), y[1] * (y[0] - 1.0)]),
        |y, p, v, f| {
            f.copy_from_slice(&[v[0] * (p[0] - 1.5 * y[1]) - 1.5 * y[0] * v[1], v[1] * (y[0] - 1.0) + y[1] * v[0]])
        },
    )
    .problem();
    let mut all = Vec::new();
    for birth_rate in [0.7, 1.0, 2.0] {
        problem.eqn_mut().set_params(&V::from_vec(vec![birth_rate], FaerContext::default()));
        all.extend(flat(&S::solver(&problem)?.solve_dense(&[0.0, 2.0, 5.0])?.0));
    }
    Ok(all)
}

fn bounce_by_hand<S: Swap>() -> Numbers {
    let (problem, mut bounces) = (falling_ball().problem(), Vec::new());
    let mut solver = S::solver(&problem)?;
    solver.set_stop_time(6.0)?;
    loop {
        match solver.step()? {
            RootFound(t, _) => {
                let speed = -0.8 * solver.interpolate(t)?[1];
                let state = solver.state_mut();
                (*state.t, state.y[0], state.y[1], state.dy[0]) = (t, 1e-12, speed, speed);
                bounces.push(t);
            }
            TstopReached => return Ok([bounces, state(&solver)].concat()),
            _ => {}
        }
    }
}

fn bounce_by_a_reset<S: Swap>() -> Numbers {
    let problem = falling_ball().with_reset(|y, new| new.copy_from_slice(&[1e-12, -0.8 * y[1]])).problem();
    Ok(flat(&S::solver(&problem)?.solve_dense(&[1.0, 3.0, 6.0])?.0))
}

fn give_doses_at_stop_times<S: Swap>() -> Numbers {
    let exchange = |y: &[f64], f: &mut [f64]| f.copy_from_slice(&[0.2 * y[1] - 0.5 * y[0], 0.3 * y[0] - 0.2 * y[1]]);
    let problem =
        Model::new(vec![0.0; 2], &[], move |y, _, _, f| exchange(y, f), move |_, _, v, f| exchange(v, f)).problem();
    let (mut solver, mut all) = (S::solver(&problem)?, Vec::new());
    for dose in 1..=4 {
        solver.state_mut().y[0] += 1.0;
        all.extend(run_to(&mut solver, 6.0 * f64::from(dose))?);
    }
    Ok(all)
}

/// A resistor before a coil and a capacitor in parallel. The resistor's current is algebraic, and starts wrong.
fn drive_a_circuit<S: Swap>() -> Numbers {
    let circuit =
        |y: &[f64], volts: f64, f: &mut [f64]| f.copy_from_slice(&[y[1], y[2] - y[0], volts - y[1] - 2.0 * y[2]]);
    let model =
        Model::new(vec![0.0; 3], &[], move |y, _, t, f| circuit(y, t.cos(), f), move |_, _, v, f| circuit(v, 0.0, f));
    let problem = model.diagonal_mass(vec![1.5, 0.5, 0.0]).problem();
    Ok([S::state(&problem)?.as_ref().y.clone_as_vec(), flat(&S::solver(&problem)?.solve_dense(&[1.0, 8.0])?.0)]
        .concat())
}

fn react_for_ten_decades<S: Swap>() -> Numbers {
    let rates = |a: f64, bc: f64, bb: f64, sum: f64| [1e4 * bc - 0.04 * a, 0.04 * a - 1e4 * bc - 3e7 * bb, sum];
    let model = Model::new(
        vec![1.0, 0.0, 0.0],
        &[],
        move |y, _, _, f| f.copy_from_slice(&rates(y[0], y[1] * y[2], y[1] * y[1], y[0] + y[1] + y[2] - 1.0)),
        move |y, _, v, f| {
            f.copy_from_slice(&rates(v[0], v[1] * y[2] + y[1] * v[2], 2.0 * y[1] * v[1], v[0] + v[1] + v[2]))
        },
    );
    let mut problem = model.diagonal_mass(vec![1.0, 1.0, 0.0]).problem();
    problem.atol = V::from_vec(vec![1e-8, 1e-12, 1e-8], FaerContext::default());
    Ok(flat(&S::solver(&problem)?.solve_dense(&[0.4, 400.0, 4e5, 4e9])?.0))
}

fn watch_an_output_until_a_root<S: Swap>() -> Numbers {
    let problem = cooling_plate().with_output(|u| u.iter().sum::<f64>() / 144.0).with_root(|u| u[78] - 0.5).problem();
    let (outputs, reason) = S::solver(&problem)?.solve_dense(&[0.01, 0.02, 1.0, 2.0])?;
    Ok([flat(&outputs), vec![time_of_root(reason)]].concat())
}

fn integrate_an_output<S: Swap>() -> Numbers {
    let mut problem = cooling_plate().with_output(|u| u[78] * u[78]).problem();
    problem.integrate_out = true;
    Ok(flat(&S::solver(&problem)?.solve_dense(&[0.05, 0.3])?.0))
}

fn change_a_parameter_between_stages<S: Swap>() -> Numbers {
    in_two_stages::<S>(vec![1.0, 8.0])
}

/// The rate triples, and the capacity halves, when the population reaches 2.
fn in_two_stages<S: Swap>(times: Vec<f64>) -> Numbers {
    let mut problem = logistic().with_root(|y| y[0] - 2.0).problem();
    let (mut state, mut solution) = (S::state(&problem)?, Solution::new_dense(times)?);
    while !solution.is_complete() {
        state = S::resume(&problem, state)?.solve_soln(&mut solution)?.into_state();
        if let Some(RootFound(..)) = solution.stop_reason {
            problem.eqn_mut().set_params(&V::from_vec(vec![3.0, 5.0], FaerContext::default()));
        }
    }
    Ok(flat(&solution.ys))
}

fn go_back_to_a_checkpoint<S: Swap>() -> Numbers {
    let problem = cooling_plate().problem();
    let mut solver = S::solver(&problem)?;
    run_to(&mut solver, 0.02)?;
    let checkpoint = solver.checkpoint();
    run_to(&mut solver, 0.1)?;
    solver.set_state(checkpoint.clone());
    Ok([run_to(&mut solver, 0.05)?, run_to(&mut S::resume(&problem, checkpoint)?, 0.06)?].concat())
}

fn record_checkpoints<S: Swap>() -> Numbers {
    Ok(flat(&S::solver(&cooling_plate().problem())?.solve_dense_with_checkpointing(&[0.01, 0.1], Some(20))?.1))
}

fn run_backwards<S: Swap>() -> Numbers {
    let mut problem = logistic().problem();
    problem.h0 = -1.0;
    run_to(&mut S::solver(&problem)?, -2.0)
}

fn take_fixed_steps<S: Swap>() -> Numbers {
    let mut problem = logistic().problem();
    (problem.h0, problem.ode_options.fixed_step) = (1e-3, true);
    Ok(take_steps(&mut S::solver(&problem)?, 1000))
}

fn run_to_infinity_until_a_root<S: Swap>() -> Numbers {
    let problem = cooling_plate().with_root(|u| u[78] - 0.5).problem();
    let dense = S::solver(&problem)?.solve_dense(&[0.01, f64::INFINITY])?;
    Ok([vec![time_of_root(S::solver(&problem)?.solve(f64::INFINITY)?.2)], flat(&dense.0)].concat())
}

fn leave_the_first_step_open<S: Swap>() -> Numbers {
    let mut problem = cooling_plate().problem();
    problem.h0 = 0.0;
    Ok(flat(&S::solver(&problem)?.solve_dense(&[0.1])?.0))
}

fn exempt_a_state_from_the_error_test<S: Swap>() -> Numbers {
    let mut problem = cooling_plate().problem();
    problem.atol[78] = f64::INFINITY;
    run_to(&mut S::solver(&problem)?, 0.1)
}

/// BDF takes 2,554 steps of its 5,000.
fn run_for_fifty_periods<S: Swap>() -> Numbers {
    run_to(&mut S::solver(&heat(12, 0.0, |_, t| 20.0 * (TAU * t).sin(), |_| 0.0).problem())?, 50.0)
}

fn run_out_of_steps<S: Swap>() -> Numbers {
    let mut problem = cooling_plate().problem();
    problem.ode_options.max_number_timesteps = 10;
    run_to(&mut S::solver(&problem)?, 1.0)
}

fn stop_in_the_past<S: Swap>() -> Numbers {
    run_to(&mut S::solver(&logistic().problem())?, -1.0)
}

fn stop_where_it_is<S: Swap>() -> Numbers {
    run_to(&mut S::solver(&logistic().problem())?, 0.0)
}

fn stop_with_fixed_steps<S: Swap>() -> Numbers {
    let mut problem = logistic().problem();
    problem.ode_options.fixed_step = true;
    run_to(&mut S::solver(&problem)?, 1.0)
}

fn ask_for_unsorted_times<S: Swap>() -> Numbers {
    Ok(flat(&S::solver(&logistic().problem())?.solve_dense(&[2.0, 1.0])?.0))
}

fn blow_up<S: Swap>() -> Numbers {
    let problem =
        Model::new(vec![1.0], &[], |y, _, _, f| f[0] = y[0] * y[0], |y, _, v, f| f[0] = 2.0 * y[0] * v[0]).problem();
    run_to(&mut S::solver(&problem)?, 2.0)
}

fn resume_another_problem<S: Swap>() -> Numbers {
    run_to(&mut S::resume(&cooling_plate().problem(), S::state(&logistic().problem())?)?, 1.0)
}

macro_rules! programs {
    ($($name:ident),* $(,)?) => {
        [$((stringify!($name), $name::<WithBdf> as fn() -> Numbers, $name::<WithAdi> as fn() -> Numbers)),*]
    };
}

#[test]
fn programs_that_finish_give_the_same_numbers() {
    for (name, with_bdf, with_adi) in programs![
        solve_to_the_end,
        step_and_interpolate,
        sweep_a_parameter_of_predator_and_prey,
        bounce_by_hand,
        bounce_by_a_reset,
        give_doses_at_stop_times,
        drive_a_circuit,
        react_for_ten_decades,
        watch_an_output_until_a_root,
        integrate_an_output,
        change_a_parameter_between_stages,
        go_back_to_a_checkpoint,
        record_checkpoints,
        run_backwards,
        take_fixed_steps,
        run_to_infinity_until_a_root,
        leave_the_first_step_open,
        exempt_a_state_from_the_error_test,
        run_for_fifty_periods,
    ] {
        let [expected, found] =
            [with_bdf, with_adi].map(|program| program().unwrap_or_else(|error| panic!("{name}: {error}")));
        assert_eq!(found.len(), expected.len(), "{name}");
        let differences: Vec<f64> = found.iter().zip(&expected).map(|(a, b)| (a - b).abs() / (1.0 + b.abs())).collect();
        println!("{name}: {:.1e}", differences.iter().fold(0.0, |a: f64, &b| a.max(b)));
        // Both run at 1e-6, and their errors add up where nothing damps them.
        assert!(differences.iter().all(|&difference| difference < 1e-4), "{name}: {found:?} against {expected:?}");
    }
}

#[test]
fn programs_that_fail_give_the_same_error() {
    for (name, with_bdf, with_adi) in programs![
        run_out_of_steps,
        stop_in_the_past,
        stop_where_it_is,
        stop_with_fixed_steps,
        ask_for_unsorted_times,
        blow_up,
        resume_another_problem,
    ] {
        let (Err(DiffsolError::OdeSolverError(expected)), Err(DiffsolError::OdeSolverError(found))) =
            (with_bdf(), with_adi())
        else {
            panic!("{name}: {:?} against {:?}", with_adi(), with_bdf());
        };
        assert_eq!(
            std::mem::discriminant(&found),
            std::mem::discriminant(&expected),
            "{name}: {found} against {expected}"
        );
    }
}

/// Soon after the change BDF is no reference: it keeps the history of the old equations, and is off by 0.05.
#[test]
fn a_stage_after_a_changed_parameter_is_exact_from_its_start() {
    let expected = 5.0 / (1.0 + 1.5 * (3.0 * (24.75_f64.ln() - 4.0)).exp());
    assert!((in_two_stages::<WithAdi>(vec![4.0]).unwrap()[0] - expected).abs() < 2e-5);
}
