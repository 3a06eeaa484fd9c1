//! One species' flux, driven by another's gradient.

use crate::common::*;

/// `u_t = Δu + a Δv` and `v_t = Δv`, from `u = 0` and a mode of the grid whose rate is `λ`: `u = −aλt exp(−λt) v₀`.
fn driven_mode<const D: usize>(a: f64, options: AdiOptions) {
    let hill = Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product());
    let problem = unit_box::<D>(24).species(0).cross_diffusion(1, a).init(0.0).species(1).init(hill).build().unwrap();
    let (start, decay) = (initial(&problem), 0.1 * D as f64 * (50.0 * (PI / 50.0).sin()).powi(2));
    let scaled = |factor: f64| start[start.len() / 2..].iter().map(move |v| factor * (-decay).exp() * v);
    let expected: Vec<f64> = scaled(-a * decay).chain(scaled(1.0)).collect();
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
    let error = rms_error(&run_to(&mut solver, 0.1).unwrap(), &expected);
    assert!(error < 3e-6 * (1.0 + a.abs()) && steps_of(&solver) < 500, "{error} in {} steps", steps_of(&solver));
}

#[test]
fn a_mode_drives_the_other_species_at_any_strength() {
    for a in [0.5, -30.0] {
        for options in
            [AdiOptions::new(), AdiOptions::new().always_split(), AdiOptions::new().bdf(), AdiOptions::new().explicit()]
        {
            driven_mode::<1>(a, options.clone());
            driven_mode::<2>(a, options);
        }
    }
}

/// With `a` as its own conductivity, `u + v` diffuses as one species does if `v` stays.
#[test]
fn its_flux_is_that_of_conduction_in_any_body() {
    let (k, bump) = (
        || Field::steady(|[x, _]: [f64; 2], _| if x < 1.0 { 1.0 } else { 0.2 }),
        || Field::steady(|[x, y]: [f64; 2], _| x * y.cos()),
    );
    let axes = || [Axis::stretched(0.5, 1.5, 11, 1.0, 0.3), Axis::uniform(0.0, TAU, 9)];
    let body =
        || GridBuilder::new(axes()).boundaries(Boundary::insulated()).capacity(Field::steady(|[x, _], _| 1.0 + x));
    let ring =
        body().polar().boundary(Face::low(1), Boundary::periodic()).boundary(Face::high(1), Boundary::periodic());
    for grid in [body().mask(|[x, y]| x + 0.1 * y < 1.7), body().cylindrical(), ring] {
        let grid = grid.boundary(Face::low(0), Boundary::dirichlet(bump())).conductivity(k()).init(bump());
        let one = grid.clone().build().unwrap();
        let two = grid
            .species(0)
            .boundary(Face::low(0), Boundary::dirichlet(0.0))
            .init(0.0)
            .cross_diffusion(1, k())
            .species(1)
            .conductivity(0.0)
            .build()
            .unwrap();
        let (mut whole, mut parts) = (adi(&one), adi(&two));
        let (expected, found) = (run_to(&mut whole, 0.3).unwrap(), run_to(&mut parts, 0.3).unwrap());
        let sums: Vec<f64> = found.iter().zip(&found[expected.len()..]).map(|(u, v)| u + v).collect();
        let flows = [(&one, &whole), (&two, &parts)].map(|(problem, solver)| {
            problem.eqn.heat_flow_within(solver.state().y, 0.3, 0, Face::low(0), |x| x[1] < 1.6).unwrap()
        });
        assert!(rms_error(&sums, &expected) < 1e-5 && (flows[0] - flows[1]).abs() < 1e-3 * flows[0].abs(), "{flows:?}");
    }
}

/// Cells that climb a fixed signal `v` settle at `exp(χ v)` times a constant, and keep their number.
#[test]
fn chemotaxis_settles_where_it_balances_diffusion() {
    let errors = [17, 33].map(|nodes| {
        let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, nodes), Axis::uniform(0.0, 1.0, 4)])
            .boundaries(Boundary::insulated());
        let grid = grid.species(0).diffusion(1.0).init(1.0).nonlinear_cross_diffusion(1, |u, _, _, _| -2.0 * u[0]);
        let problem = grid.species(1).init(Field::steady(|[x, _], _| x)).rtol(1e-8).atol(1e-8).build().unwrap();
        let mut solver = adi(&problem);
        let y = run_to(&mut solver, 5.0).unwrap();
        assert!((problem.eqn.integral(solver.state().y, 5.0, 0).unwrap() - 1.0).abs() < 1e-7);
        assert!(rms_error(&problem.steady_state().unwrap().clone_as_vec(), &y) < 1e-6);
        (y[nodes - 1] - 2.0 / (1.0 - (-2_f64).exp())).abs()
    });
    assert!(errors[1] < 2e-3 && (observed_orders(&errors)[0] - 2.0).abs() < 0.1, "{errors:?}");
}

#[test]
fn what_cannot_work_is_refused_with_its_reason() {
    let pair = || unit_box::<2>(5).init(0.0).species(1).cross_diffusion(0, 2.0);
    for (grid, words) in [
        (pair().cross_diffusion(1, 1.0), "another species"),
        (pair().cross_diffusion(2, 1.0), "another species"),
        (pair().voxels(), "voxels"),
        (pair().boundary(Face::low(0), Boundary::neumann(0.0)), "whole flux"),
        (pair().species(0).cross_diffusion(1, 0.6), "no solution"),
        (pair().cross_diffusion(0, f64::NAN), "finite"),
    ] {
        assert_mentions(grid.build(), words);
    }
}
