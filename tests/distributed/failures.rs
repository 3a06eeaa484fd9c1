//! What goes wrong on one rank is the same error on all. The time limit of the job catches any hang.

use crate::common::*;
use crate::job::{World, launch, on_ranks};
use crate::problems::*;
use diffsol_adi::diffsol::{FaerVec, OdeEquations, OdeSolverMethod, Vector};
use diffsol_adi::mpi::traits::Communicator;
use diffsol_adi::prelude::*;
use diffsol_adi::{AdiError, DistributedProblem, Distribution, GridError};

const COUNTS: [usize; 3] = [2, 3, 8];

fn square() -> GridBuilder<2> {
    unit_box([25, 27]).diffusion(1.0).boundaries(Boundary::insulated()).init(bump())
}

/// On the last rank alone.
fn in_corner([x, y]: [f64; 2]) -> bool {
    x.min(y) > 0.93
}

fn spoilt(good: f64, bad: f64, from: f64) -> Field<2> {
    Field::varying(move |x, t, _| if in_corner(x) && t >= from { bad } else { good })
}

fn cells(bad: f64) -> GridArray {
    GridArray::new(&[24, 26], (0..24 * 26).map(|cell| if cell + 1 == 24 * 26 { bad } else { 0.0 }).collect()).unwrap()
}

fn even(world: &World) -> Distribution<'_> {
    Distribution::new(world).cuts(&some_cuts(world, 2)[0])
}

#[test]
fn a_bad_description_has_the_serial_error() {
    let grids: [fn() -> GridBuilder<2>; 13] = [
        || square().diffusion(spoilt(1.0, -1.0, 0.0)),
        || square().capacity(Field::steady(|x, _| if in_corner(x) { -1.0 } else { 1.0 })),
        || square().conductivity(Property::of_u(|u, _| 1.0 - u)).init(spoilt(0.0, 2.0, 0.0)),
        || square().conductivity(Property::of_u(|_, _| 1.0)).init(spoilt(0.0, f64::NAN, 0.0)),
        || square().mixed(0, 1, spoilt(0.0, 3.0, 0.0)),
        || square().lower_bound(spoilt(0.0, f64::NAN, 0.0)),
        || square().boundary(Face::high(1), Boundary::convection(spoilt(1.0, -1.0, 0.0), 0.0)),
        || square().source(Field::at_cells(cells(f64::NAN))),
        || square().mask_cells(cells(f64::NAN)),
        || square().materials(cells(1.0), [Material::new(1.0, 1.0)]),
        || square().mask(|_| false),
        || square().mask(|x| !in_corner(x)).sensors([[1.0, 1.0]]),
        || unit_box([25, 27]).boundaries(Boundary::neumann(0.0).within(|x| !in_corner(x))).init(0.0),
    ];
    on_ranks(&COUNTS, |world| {
        for grid in grids {
            let [found, expected] = [grid().build_distributed(even(world)).err(), grid().build().err()];
            assert_eq!(format!("{:?}", found.unwrap()), format!("{:?}", expected.unwrap()));
        }
        // A material or a body may be on one rank alone.
        for grid in [square().material_in(in_corner, Material::new(2.0, 2.0)), square().mask(|[x, y]| x.min(y) > 0.8)] {
            let problem = grid.build_distributed(even(world)).unwrap();
            for options in [AdiOptions::new(), AdiOptions::new().unsplit()] {
                let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
                let before = problem.eqn.energy(solver.state().y, 0.0, 0).unwrap();
                solver.solve_dense(&[0.1]).unwrap();
                assert!((problem.eqn.energy(solver.state().y, 0.1, 0).unwrap() / before - 1.0).abs() < 1e-6);
            }
        }
    });
}

#[test]
fn a_run_that_goes_wrong_keeps_its_last_state() {
    type Case = (fn() -> GridBuilder<2>, fn(&AdiError) -> bool);
    let is_coefficient = |error: &AdiError| matches!(error, AdiError::InvalidCoefficient { .. });
    let is_nan = |error: &AdiError| matches!(error, AdiError::NotFinite { .. } | AdiError::NewtonFailed { .. });
    let cases: [Case; 8] = [
        (|| square().diffusion(spoilt(1.0, -1.0, 0.05)), is_coefficient),
        (|| square().mixed(0, 1, spoilt(0.0, 3.0, 0.05)), is_coefficient),
        (|| square().lower_bound(spoilt(0.0, f64::NAN, 0.05)), is_coefficient),
        (|| square().capacity(Property::of_u(|_, _| 1.0)).flow_along(0, spoilt(0.0, f64::NAN, 0.05)), is_coefficient),
        (|| square().source(spoilt(0.0, f64::NAN, 0.05)), is_nan),
        (|| square().conductivity(Property::of_u(|_, _| 1.0)).source(spoilt(0.0, f64::NAN, 0.05)), is_nan),
        (
            || {
                square().reaction_implicit(
                    |_, x, t, _, rate| rate[0] = if in_corner(x) && t > 0.05 { f64::NAN } else { 0.0 },
                    |_, _, _, _, _| (),
                )
            },
            is_nan,
        ),
        (
            || {
                square()
                    .conductivity(Property::of_u(|u, _| if u < 3.0 { 1.0 } else { f64::NAN }))
                    .source(spoilt(0.0, 2e3, 0.05))
            },
            |error| matches!(error, AdiError::OutOfRange { .. }),
        ),
    ];
    on_ranks(&COUNTS, |world| {
        for ((grid, is_expected), options) in
            cases.into_iter().flat_map(|case| [(case, AdiOptions::new()), (case, AdiOptions::new().unsplit())])
        {
            let problem = grid().rtol(1e-2).atol(1e-2).build_distributed(even(world)).unwrap();
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
            for _ in 0..2 {
                solver.solve_dense(&[1.0]).unwrap_err();
                assert!(solver.last_error().is_some_and(is_expected), "{:?}", solver.last_error());
                assert_shared(world, (solver.last_error(), solver.state().t));
                assert!(problem.eqn.integral(solver.state().y, solver.state().t, 0).unwrap().is_finite());
            }
        }
    });
}

#[test]
fn a_bad_state_on_one_rank() {
    on_ranks(&COUNTS, |world| {
        let start = square().init(spoilt(0.0, f64::NAN, 0.0)).build_distributed(world).unwrap();
        assert_mentions(start.adi::<AdiDimsim3, LineLU<f64>>(), "NaN");
        let (mut problem, is_last) = (square().build_distributed(world).unwrap(), world.rank() + 1 == world.size());
        let mut solver = stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 3);
        let good = solver.state().y[0];
        is_last.then(|| solver.state_mut().y[0] = f64::NAN);
        assert_mentions(solver.step(), "NaN");
        is_last.then(|| solver.state_mut().y[0] = good);
        solver.step().unwrap();
        let short = if is_last { FaerVec::zeros(1, Default::default()) } else { solver.state().y.clone() };
        assert_mentions(problem.eqn.integral(&short, 0.0, 0), "one entry for each unknown");
        drop(solver);
        is_last.then(|| problem.atol[0] = -1.0);
        assert_mentions(problem.adi::<AdiDimsim3, LineLU<f64>>(), "`atol`");
    });
}

#[test]
fn ranks_that_are_out_of_step() {
    on_ranks(&COUNTS, |world| {
        let (is_first, own) = (world.rank() == 0, f64::from(world.rank().min(1)));
        assert_mentions(square().rtol(1e-3 * (1.0 + own)).build_distributed(world), "same grid");
        let mut problem = square().p([1.0]).build_distributed(world).unwrap();
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        assert_mentions(problem.eqn.value_at(solver.state().y, 0.0, 0, &[own, 0.5]), "same grid");
        assert_mentions(solver.solve_dense(&[1.0 + own]), "same grid");
        match is_first {
            true => assert_mentions(problem.eqn.integral(solver.state().y, 0.0, 0), "same calls"),
            false => assert_mentions(solver.step(), "same calls"),
        }
        solver.solve_dense(&[0.01]).unwrap();
        drop(solver);
        is_first.then(|| problem.eqn.set_params(&FaerVec::from_vec(vec![1.0], Default::default())));
        assert_mentions(problem.adi::<AdiDimsim3, LineLU<f64>>(), "same grid");
    });
}

#[test]
fn a_rank_that_leaves_early() {
    on_ranks(&COUNTS, |world| {
        let problem = square().build_distributed(world).unwrap();
        let mut solver = stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 2);
        for _ in (0..2).filter(|_| world.rank() != 1) {
            assert_mentions(solver.step(), "dropped its problem");
        }
    });
}

#[test]
fn another_thread_is_refused() {
    on_ranks(&[2], |world| {
        let problem: DistributedProblem = square().build_distributed(world).unwrap();
        let elsewhere = move || assert_mentions(problem.adi::<AdiDimsim3, LineLU<f64>>(), "thread that built it");
        std::thread::spawn(elsewhere).join().unwrap();
    });
}

#[test]
fn a_thread_that_the_level_forbids_is_refused() {
    let outputs = crate::job::launch_at(diffsol_adi::mpi::Threading::Funneled, &[2], |world| {
        let elsewhere = || assert_mentions(square().build_distributed(&crate::job::World::world()), "Serialized");
        std::thread::spawn(elsewhere).join().unwrap();
        square().build_distributed(world).unwrap();
    });
    assert!(outputs.iter().all(|output| output.status.success()), "{outputs:?}");
}

#[test]
fn a_panic_ends_the_job() {
    let jobs = launch(&COUNTS, |world| {
        let source = Field::varying(|x, t, _| if in_corner(x) && t > 0.01 { panic!("the user's own") } else { 0.0 });
        let problem = square().source(source).build_distributed(world).unwrap();
        problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[1.0]).unwrap();
    });
    for job in jobs {
        // A job that runs out of time has another status.
        assert_eq!(job.status.code(), Some(101));
        assert!(String::from_utf8_lossy(&job.stderr).contains("the user's own"));
    }
}

#[test]
fn what_is_left_out_is_refused() {
    on_ranks(&[1, 3], |world| {
        let nothing = |_: &[f64], _: &[f64], _, _: &mut [f64]| ();
        assert_mentions(square().root(nothing, 1).build_distributed(world), "Distribution::roots");
        assert_mentions(square().out(nothing, 1).build_distributed(world), "Distribution::outputs");
        assert_mentions(
            square().root(nothing, 1).build_distributed(Distribution::new(world).roots_of_sensors()),
            "needs sensors",
        );
        for cuts in [&[world.size() as usize][..], &[2, 1], &[0, 3], &[usize::MAX, 3]] {
            assert_mentions(square().build_distributed(Distribution::new(world).cuts(cuts)), "the cuts");
        }
        let tiny =
            unit_box([4; 2]).diffusion(1.0).boundaries(Boundary::dirichlet(0.0)).init(0.0).build_distributed(world);
        assert_eq!(matches!(tiny, Err(GridError::InvalidInput { name: "the grid", .. })), world.size() == 3);
        let huge = unit_box([1 << 20; 2]).diffusion(1.0).boundaries(Boundary::dirichlet(0.0)).init(0.0);
        assert!(matches!(huge.build_distributed(world), Err(GridError::TooLarge { .. })));

        let problem = square().build_distributed(world).unwrap();
        assert!(matches!(problem.tsit45(), Err(AdiError::Unsupported { .. })));
        let shaped = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().shape(&[25, 27]));
        assert!(matches!(shaped, Err(AdiError::Unsupported { .. })));
        let inner = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().problem();
        assert!(inner.tsit45().and_then(|mut solver| solver.solve_dense(&[1.0])).is_err());
    });
}
