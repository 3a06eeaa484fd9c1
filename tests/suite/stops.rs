//! Stop times, on the heat equation with solutions from its sine series.

use crate::common::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

fn steps_through(order: usize, stops: &[f64]) -> (usize, f64) {
    let problem = hot_disc(16);
    let y0 = initial(&problem);
    with_order!(order, |Method| {
        let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
        for &stop in stops {
            let y = run_to(&mut solver, stop).unwrap();
            assert_eq!(solver.state().t, stop);
            assert!(rms_error(&y, &heat_by_series(&y0, stop)) < 1e-5, "order {order} at {stop}");
        }
        (solver.get_statistics().number_of_steps, solver.state().h)
    })
}

#[test]
fn a_thousand_stops_cost_one_step_each() {
    let mut uneven: Vec<f64> = (0..999).map(|i| 0.1 * noise(i)).chain([0.1]).collect();
    uneven.sort_by(f64::total_cmp);
    let even: Vec<f64> = (1..=1000).map(|i| f64::from(i) * 1e-4).collect();
    for (order, stops) in (2..=4).flat_map(|order| [(order, &uneven), (order, &even)]) {
        let ((alone, h_alone), (steps, h)) = (steps_through(order, &[0.1]), steps_through(order, stops));
        assert!(steps <= 1000 + 2 * alone && h > 0.5 * h_alone, "order {order}: {steps} steps, h = {h}");
    }
}

#[test]
fn stops_a_rounding_error_apart_do_not_slow_the_run() {
    let cluster =
        |t: f64| [t, t.next_up(), t.next_up().next_up(), t * (1.0 + 1e-13), t * (1.0 + 1e-9), t * (1.0 + 1e-5)];
    let stops = [&[1e-300, 1e-18][..], &cluster(0.01), &cluster(0.05), &[0.1]].concat();
    for order in 2..=4 {
        assert!(steps_through(order, &stops).0 <= steps_through(order, &[0.1]).0 + 60, "order {order}");
    }
}

/// Here the defect is near its limit at the stops, which must not be mistaken for their own error.
#[test]
fn stops_do_not_disturb_a_run_with_a_defect() {
    let mut problem = Heat::new(2, 96).problem().unwrap();
    set_tolerance(&mut problem, 1e-8);
    let work = |stops: &[f64]| {
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        stops.iter().for_each(|&stop| _ = run_to(&mut solver, stop).unwrap());
        assert!(solver.splitting_defect() > 0.0 && solver.state().h > 1e-3);
        solver.get_statistics().number_of_steps + solver.get_statistics().number_of_error_test_failures
    };
    // The first stop bounds the first step, so both runs share it. Each other stop costs one step.
    let stops: Vec<f64> = (1..=50).map(|stop| f64::from(stop) / 50.0).collect();
    assert!(work(&stops) <= work(&[stops[0], 1.0]) + 48);
}

#[test]
fn nothing_is_evaluated_past_a_stop() {
    let latest = Arc::new(AtomicU64::new(0));
    let make = || {
        let latest = latest.clone();
        // The bits of a positive float are ordered like the float.
        let spy = Field::varying(move |_: [f64; 2], t, _| {
            latest.fetch_max(t.to_bits(), Ordering::Relaxed);
            t.cos()
        });
        unit_box(10).source(spy).init(1.0).build().unwrap()
    };
    fn check<Eqn: OdeEquationsImplicit<T = f64>>(problem: OdeSolverProblem<Eqn>, latest: &AtomicU64) {
        latest.store(0, Ordering::Relaxed);
        let mut solver = problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap();
        for stop in [1e-14, 1e-9, 1e-3, 1e-3_f64.next_up(), 0.3, 2.0] {
            run_to(&mut solver, stop).unwrap();
            assert!(f64::from_bits(latest.load(Ordering::Relaxed)) <= stop);
        }
    }
    check(make(), &latest);
    check(unsplit(make()), &latest);
}

/// The source `sin πx sin πy` drives one mode, so its amplitude solves `a' = −λ a + on(t)`.
#[test]
fn a_source_may_switch_at_stops() {
    let rate = 2.0 * (2.0 * 17.0 * (PI / 34.0).sin()).powi(2);
    let stops = [0.1, 0.2, 0.3, 0.3 + 1e-7, 0.4, 0.5];
    let strengths = [0.0, 20.0, 0.0, 1e6, 0.0, 20.0];
    for (order, includes_stop) in (2..=4).flat_map(|order| [(order, true), (order, false)]) {
        let interval =
            move |t: f64| stops.partition_point(|&stop| if includes_stop { stop < t } else { stop <= t }).min(5);
        let mode = |[x, y]: [f64; 2]| (PI * x).sin() * (PI * y).sin();
        let problem = unit_box(16)
            .source(Field::varying(move |x, t, _| strengths[interval(t)] * mode(x)))
            .init(0.0)
            .build()
            .unwrap();
        with_order!(order, |Method| {
            let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
            let (mut amplitude, mut t) = (0.0, 0.0);
            for (stop, strength) in stops.into_iter().zip(strengths) {
                amplitude += (amplitude - strength / rate) * (-rate * (stop - t)).exp_m1();
                t = stop;
                let expected: Vec<f64> = problem.eqn.positions().map(|x| amplitude * mode([x[0], x[1]])).collect();
                let error = rms_error(&run_to(&mut solver, stop).unwrap(), &expected);
                assert!(error < 1e-5, "order {order} at {stop}: {error:e}");
            }
        });
    }
}

#[test]
fn a_jump_without_a_stop_is_found_by_the_error_control() {
    let make = |t0: f64| {
        unit_box::<2>(16)
            .source(Field::varying(|_, t, _| if t < 0.3 { 0.0 } else { 20.0 }))
            .init(0.0)
            .t0(t0)
            .build()
            .unwrap()
    };
    let expected = by_bdf(&mut make(0.3), 0.35);
    for order in 2..=4 {
        let run = outcome(&mut make(0.0), order, 1e-5, 0.35, &expected).unwrap();
        assert!(run.error < 10.0, "order {order}: {run:?}");
    }
}

#[test]
fn stops_that_are_not_ahead_are_refused() {
    use diffsol::error::OdeSolverError::{BuilderError, StopTimeAtCurrentTime, StopTimeBeforeCurrentTime};
    let problem = hot_disc(4);
    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
    run_to(&mut solver, 0.5).unwrap();
    assert!(matches!(solver.set_stop_time(0.5), Err(DiffsolError::OdeSolverError(StopTimeAtCurrentTime))));
    assert!(matches!(solver.set_stop_time(0.4), Err(DiffsolError::OdeSolverError(StopTimeBeforeCurrentTime { .. }))));
    assert!(matches!(solver.solve(f64::NAN), Err(DiffsolError::OdeSolverError(BuilderError(_)))));
    assert!(matches!(
        solver.solve(-f64::INFINITY),
        Err(DiffsolError::OdeSolverError(StopTimeBeforeCurrentTime { .. }))
    ));
    assert!(run_to(&mut solver, 0.6).is_ok());
}
