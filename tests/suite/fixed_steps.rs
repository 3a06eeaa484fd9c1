//! Fixed steps against the errors of an independent NumPy implementation, and exact solutions.

use crate::common::*;
use approx::assert_relative_eq;

adi_glm!(file = "tests/tableaux/short-dimsim.toml", name = ShortDimsim);
adi_glm!(file = "tests/tableaux/sbdf2.toml", name = Sbdf2);

const LAST: Forcing = Forcing::LastDirection;

/// Dimensions, points, forcing, steps, and the errors of orders 2, 3 and 4 from exact derivatives.
const DIMSIM_ERRORS: [(usize, usize, Forcing, usize, [f64; 3]); 7] = [
    (2, 16, LAST, 20, [3.4201e-05, 1.7687e-06, 2.7057e-07]),
    (2, 16, LAST, 160, [3.5611e-07, 7.7556e-10, 2.7260e-11]),
    (2, 64, LAST, 40, [7.3047e-06, 2.1172e-07, 3.4933e-08]),
    (2, 64, LAST, 160, [3.8593e-07, 1.3867e-09, 7.3925e-11]),
    (2, 64, Forcing::Explicit, 80, [4.7137e-06, 2.6282e-08, 3.9873e-09]),
    (3, 4, LAST, 160, [3.2727e-07, 1.2720e-09, 1.9978e-11]),
    (3, 16, LAST, 80, [1.7748e-06, 1.8314e-08, 6.7772e-10]),
];

fn error<Method: AdiMethod>(heat: Heat, steps: usize, start: Start<f64>) -> f64 {
    heat.run::<Method>(steps, start, &|| ()).unwrap()
}

#[test]
fn dimsims_match_the_reference_and_lose_little_to_the_default_start() {
    for (dimensions, points, forcing, steps, errors) in DIMSIM_ERRORS {
        let heat = Heat { dimensions, points, forcing };
        for (order, expected) in (2..).zip(errors) {
            let [exact, graded] = [heat.exact_start(order), Start::graded()]
                .map(|start| with_order!(order, |Method| error::<Method>(heat, steps, start)));
            assert_relative_eq!(exact, expected, max_relative = 0.02);
            assert!(graded <= 1.5 * expected, "{heat:?}, order {order}: {graded:e}");
        }
    }
}

#[test]
fn runge_kutta_methods_match_the_reference() {
    for (dimensions, points, steps, ark, douglas) in
        [(2, 64, 80, 1.1882e-07, 1.0116e-05), (3, 4, 320, 5.6255e-11, 5.5293e-07), (3, 16, 40, 6.6641e-07, 5.1613e-05)]
    {
        let heat = Heat::new(dimensions, points);
        assert_relative_eq!(error::<Ark4>(heat, steps, Start::graded()), ark, max_relative = 0.02);
        assert_relative_eq!(error::<Douglas>(heat, steps, Start::graded()), douglas, max_relative = 0.02);
    }
}

/// The paper's central claim.
#[test]
fn on_a_fine_grid_runge_kutta_loses_its_order_and_the_dimsims_keep_theirs() {
    fn order<Method: AdiMethod>(heat: Heat) -> f64 {
        (error::<Method>(heat, 80, Start::graded()) / error::<Method>(heat, 320, Start::graded())).log2() / 2.0
    }
    let (coarse, fine) = (Heat::new(2, 3), Heat::new(2, 64));
    assert!(order::<Ark4>(coarse) > 3.8);
    assert!(order::<Ark4>(fine) < 2.6);
    for (p, heat) in (2..=4).flat_map(|p| [(p, coarse), (p, fine)]) {
        let observed = with_order!(p, |Method| order::<Method>(heat));
        assert!(observed > p as f64 - 0.5, "order {p} on {heat:?}: {observed}");
    }
}

#[test]
fn a_short_file_gives_the_same_method_as_the_full_one() {
    assert_eq!(size_of::<ShortDimsim>(), 0);
    assert_eq!(ShortDimsim::TABLEAU.implicit(), AdiDimsim2::TABLEAU.implicit());
    assert_eq!(ShortDimsim::TABLEAU.explicit(), AdiDimsim2::TABLEAU.explicit());
}

#[test]
fn a_multistep_method_runs_at_its_order() {
    let heat = Heat { dimensions: 2, points: 8, forcing: Forcing::Explicit };
    for start in [Start::graded(), heat.exact_start(2)] {
        let errors = [80, 160, 320].map(|steps| error::<Sbdf2>(heat, steps, start.clone()));
        assert!(observed_orders(&errors).iter().all(|order| (order - 2.0).abs() < 0.2), "{errors:?}");
    }
}

fn disc_error(order: usize, start: Start<f64>) -> f64 {
    let mut problem = hot_disc(64);
    fix_steps(&mut problem, 0.1, 80);
    let y0 = initial(&problem);
    let y = with_order!(order, |Method| take_steps(
        &mut problem.adi::<Method, LineLU<f64>>().unwrap().with_start(start).unwrap(),
        80
    ));
    rms_error(&y, &heat_by_series(&y0, 0.1)) / rms_error(&y0, &vec![0.0; y0.len()])
}

#[test]
fn the_graded_start_survives_rough_data() {
    for order in 2..=4 {
        let error = disc_error(order, Start::graded());
        println!("hot disc, order {order}: {error:.2e}");
        assert!(error < 1e-4, "order {order}: {error:e}");
    }
}

#[test]
fn the_papers_start_works_on_smooth_data_only() {
    for (order, expected) in (2..).zip(DIMSIM_ERRORS[2].4) {
        let found = with_order!(order, |Method| error::<Method>(Heat::new(2, 64), 40, Start::finite_difference()));
        assert!(found < 3.0 * expected, "order {order}: {found:e}");
    }
    assert_relative_eq!(disc_error(3, Start::finite_difference()), 2.1, max_relative = 0.1);
}

#[test]
fn every_step_lands_on_a_multiple_of_h_and_interpolates_rough_data() {
    let mut problem = hot_disc(24);
    fix_steps(&mut problem, 0.1, 40);
    let (y0, h) = (initial(&problem), problem.h0);
    let mut solver = problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap();
    for step in 1..=16 {
        solver.step().unwrap();
        assert_eq!(solver.state().t, step as f64 * h);
        let t = (step as f64 - 0.9) * h;
        assert!(
            rms_error(&solver.interpolate(t).unwrap().clone_as_vec(), &heat_by_series(&y0, t)) < 3e-5,
            "step {step}"
        );
    }
    assert!(matches!(
        solver.set_stop_time(1.0),
        Err(DiffsolError::OdeSolverError(error::OdeSolverError::StopTimeWithFixedStep))
    ));
}

#[test]
fn results_do_not_depend_on_the_thread_count() {
    let run = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            let problem = unit_box::<3>(33).diffusion(ball(0.3, 5.0, 1.0)).init(ball(0.4, 1.0, 0.0)).build().unwrap();
            take_steps(&mut problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 30)
        })
    };
    let serial = run(1);
    assert!(serial == run(2) && serial == run(5));
}
