//! A stiff reaction whose Jacobian is taken by differences.

use crate::common::*;

/// Robertson's kinetics, whose middle species is tiny and fast.
#[test]
fn it_takes_the_steps_of_one_with_its_jacobian() {
    let rates = |u: &[f64], _: [f64; 2], _: f64, _: &[f64], out: &mut [f64]| {
        let (net, made) = (1e4 * u[1] * u[2] - 0.04 * u[0], 3e7 * u[1] * u[1]);
        out.copy_from_slice(&[net, -net - made, made]);
    };
    let jacobian = |u: &[f64], _: [f64; 2], _: f64, _: &[f64], out: &mut [f64]| {
        let (a, b, c) = (1e4 * u[2], 1e4 * u[1], 6e7 * u[1]);
        out.copy_from_slice(&[-0.04, a, b, 0.04, -a - c, -b, 0.0, c, 0.0]);
    };
    let grid = uniform_body::<2>()
        .diffusion(1e-3)
        .species(2)
        .species(1)
        .species_atol(1e-10)
        .species(0)
        .init(Field::steady(|[x, _], _| 1.0 + x));
    let mut exact = grid.clone().reaction_implicit(rates, jacobian).build().unwrap();
    let (expected, differenced) = (by_bdf(&mut exact, 40.0), grid.reaction_stiff(rates).build().unwrap());
    for options in [AdiOptions::new(), AdiOptions::new().always_split()] {
        let steps = [&exact, &differenced].map(|problem| {
            let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap();
            assert!(rms_error(&run_to(&mut solver, 40.0).unwrap(), &expected) < 2e-5);
            steps_of(&solver)
        });
        assert!(steps[1] < 2000 && 10 * steps[1] < 12 * steps[0], "{steps:?}");
    }
}
