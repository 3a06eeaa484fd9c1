//! Steep and narrow laws, many species, and the axis of a disc.

use crate::common::*;
use crate::solved::*;

#[test]
fn a_steep_general_conductivity_is_not_missed() {
    let grid = unit_grid::<1>(21)
        .conductivity(Property::general(|u, _, _, _| (3.0 * u).exp() + 1e-12))
        .boundary(Face::low(0), Boundary::dirichlet(0.0))
        .boundary(Face::high(0), Boundary::dirichlet(-100.0));
    assert_near(Solved::new(grid.init(-100.0), 1e5).flow(Face::low(0)), 1.0 / 3.0, 1e-5);
}

/// The capacity and the conductivity of van Genuchten's soil at a head.
fn soil(n: f64, head: f64) -> [f64; 2] {
    let (m, suction) = (1.0 - 1.0 / n, 3.0 * (-head).max(0.0));
    let saturation = (1.0 + suction.powf(n)).powf(-m);
    let capacity = 0.35 * 3.0 * m * n * suction.powf(n - 1.0) * (1.0 + suction.powf(n)).powf(-m - 1.0);
    [capacity + 1e-5, 0.22 * saturation.sqrt() * (1.0 - (1.0 - saturation.powf(1.0 / m)).powf(m)).powi(2)]
}

#[test]
fn a_wetting_front_moves_as_by_the_kirchhoff_transform() {
    for n in [1.6, 1.4] {
        let column = |conductivity: Property<1>| {
            let grid = unit_grid(21).material(Material::new(conductivity, Property::of_u(move |u, _| soil(n, u)[0])));
            let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(0.0));
            Solved::new(grid.init(-100.0).rtol(1e-4).atol(1e-4), 0.3)
        };
        let general = column(Property::general(move |u, _, _, _| soil(n, u)[1]));
        let tabulated = column(Property::of_u(move |u, _| soil(n, u)[1]));
        assert!(tabulated.energy_gained() > 0.02);
        assert_near(general.energy_gained() / tabulated.energy_gained(), 1.0, 1e-6);
        assert!(general.steps < tabulated.steps + 10, "{} steps for {}", general.steps, tabulated.steps);
    }
}

#[test]
fn narrow_peaks_take_up_their_heat() {
    // Each takes up 1 on its way to the end, at which all is uniform again.
    let peak = |u: f64, _: &[f64]| 1.0 + (-((u - 5e-4) / 1e-5).powi(2)).exp() / (1e-5 * PI.sqrt());
    let mut materials = vec![(Material::new(1.0, Property::of_u(peak)), 0.0)];
    for (start, from) in [(0.0, 0.0), (-0.5, 0.0), (0.0, -5e-13), (-1.0, -5e-13), (-1e-3, -1e-12)] {
        let taken = if start == 0.0 && from < 0.0 { 0.5 } else { 1.0 };
        materials.push((Material::new(1.0, 1.0).latent_heat(1.0 / taken, from, from + 1e-12), start));
    }
    for (number, (material, start)) in materials.into_iter().enumerate() {
        let heater = Boundary::flux(Field::varying(|_, t, _| 3.0 * (-t).exp()));
        let grid =
            unit_grid::<1>(11).material(material).boundaries(Boundary::insulated()).boundary(Face::low(0), heater);
        let solved = Solved::new(grid.init(start), 30.0);
        assert!((solved.at(&[0.5]) - start - 2.0).abs() < 1e-4, "{number}: {}", solved.at(&[0.5]));
    }
}

#[test]
fn the_gradient_is_right_next_to_the_axis() {
    let grid = GridBuilder::new([Axis::uniform(0.0, 1.0, 21), Axis::uniform(0.0, TAU, 33)])
        .polar()
        .diffusion(1.0)
        .boundaries(Boundary::periodic())
        .boundary(Face::high(0), Boundary::dirichlet(Field::steady(|[_, phi], _| -f64::cos(phi))));
    let solved = Solved::new(grid.init(0.0), 10.0);
    for radius in [0.0, 1e-6, 1e-3, 0.02] {
        let gradient = solved.gradient(&[radius, 0.3]);
        assert!((gradient[0] + 0.3_f64.cos()).hypot(gradient[1] - 0.3_f64.sin()) < 2e-2, "{radius}: {gradient:?}");
    }
}

#[test]
fn a_chain_of_twenty_species_decays() {
    let rates = |u: &[f64], _: [f64; 2], _: f64, _: &[f64], r: &mut [f64]| {
        (0..20).for_each(|j| r[j] = if j > 0 { u[j - 1] } else { 0.0 } - u[j]);
    };
    let jacobian = |_: &[f64], _: [f64; 2], _: f64, _: &[f64], out: &mut [f64]| {
        (0..20).for_each(|j| out[21 * j] = -1.0);
        (1..20).for_each(|j| out[21 * j - 1] = 1.0);
    };
    let chain =
        || unit_grid(5).diffusion(1.0).boundaries(Boundary::insulated()).init(0.0).species(19).species(0).init(1.0);
    let check = |y: &[f64]| {
        let exact =
            (0..20).scan((-8_f64).exp(), |term, j| Some(std::mem::replace(term, *term * 8.0 / f64::from(j + 1))));
        exact.enumerate().for_each(|(j, exact)| assert_near(y[25 * j + 7], exact, 2e-5));
    };
    for options in routes() {
        for grid in [chain().reaction(rates), chain().reaction_implicit(rates, jacobian)] {
            check(&Solved::with(grid, 8.0, options.clone()).y.clone_as_vec());
        }
    }
    // The same through the swap, which finds the species for itself.
    let problem = std::rc::Rc::new(chain().reaction(rates).build().unwrap());
    let start = initial(&problem);
    let apply = move |y: &[f64], out: &mut [f64]| {
        out.copy_from_slice(
            &problem.eqn.rhs().call(&FaerVec::from_slice(y, FaerContext::default()), 0.0).clone_as_vec(),
        );
    };
    let swapped = linear::<Sparse>(start, apply).build().unwrap();
    let mut solver = adi(&swapped);
    run_to(&mut solver, 8.0).unwrap();
    assert_eq!((solver.split().species(), solver.split().shape()), (20, &[5, 5][..]));
    check(&state(&solver));
}
