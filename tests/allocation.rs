//! A step at constant size allocates nothing. This has its own binary for the sake of the allocator.

#[path = "../examples/support/counting.rs"]
mod counting;
#[path = "../examples/support/mod.rs"]
mod support;

use diffsol::{OdeEquations, OdeSolverMethod};
use diffsol_adi::prelude::*;
use support::methods::AdiDimsim3;
use support::paper::{Forcing, Heat, fix_steps};
use support::unsplit::unsplit;

#[track_caller]
fn check<'a, Eqn: OdeEquations + 'a>(mut solver: impl OdeSolverMethod<'a, Eqn>) {
    let mut allocations_in = |steps: usize| {
        let before = counting::allocations();
        (0..steps).for_each(|_| _ = solver.step().unwrap());
        counting::allocations() - before
    };
    assert!(allocations_in(10) > 0, "the start allocates, so the counter must move");
    assert_eq!(allocations_in(20), 0);
}

#[test]
fn steps_at_constant_size_do_not_allocate() {
    let fixed = |heat: Heat| {
        let mut problem = heat.problem().unwrap();
        fix_steps(&mut problem, 1.0, 30);
        problem
    };
    // From outside a pool, rayon's queue takes a new block for every 63 jobs.
    rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap().install(|| {
        for heat in [Heat::new(3, 32), Heat { dimensions: 2, points: 20, forcing: Forcing::Explicit }] {
            check(fixed(heat).adi::<AdiDimsim3, LineLU<f64>>().unwrap());
        }
        check(unsplit(fixed(Heat::new(2, 20))).adi::<AdiDimsim3, LineLU<f64>>().unwrap());
        // Its lines are assembled and factorised at every stage.
        let mut varying = GridBuilder::new([Axis::uniform(0.0, 1.0, 20), Axis::uniform(0.0, 1.0, 20)])
            .diffusion(Field::varying(|[x, y], t, _| 1.0 + x * y * t))
            .boundaries(Boundary::dirichlet(1.0))
            .init(0.0)
            .build()
            .unwrap();
        fix_steps(&mut varying, 1.0, 30);
        check(varying.adi::<AdiDimsim3, LineLU<f64>>().unwrap());
        let mut melting = GridBuilder::new([Axis::uniform(0.0, 1.0, 20), Axis::uniform(0.0, 1.0, 20)])
            .material(Material::new(Property::of_u(|u, _| 1.0 + u * u), 1.0).latent_heat(1.0, 0.3, 0.6))
            .mask(|[x, y]| x + y < 1.5)
            .boundaries(Boundary::convection(3.0, 1.0))
            .lower_bound(0.1)
            .init(0.0)
            .build()
            .unwrap();
        fix_steps(&mut melting, 0.03, 30);
        check(melting.adi::<AdiDimsim3, LineLU<f64>>().unwrap());
        let mut line = GridBuilder::new([Axis::uniform(0.0, 1.0, 50)])
            .diffusion(1.0)
            .boundaries(Boundary::dirichlet(1.0))
            .init(0.0)
            .build()
            .unwrap();
        fix_steps(&mut line, 1.0, 30);
        check(line.adi_split::<AdiDimsim3, LineLU<f64>>(Split::new().linear(&line.eqn.rhs())).unwrap());
    });
}
