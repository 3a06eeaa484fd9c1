//! Gradients by a parameter for each cell, and with data in time, against central differences of tight runs.

use crate::common::*;
use crate::support::inclusion::{self, at_cells, data_times, gradient, readings, true_conductivity};

const CELLS: usize = 7 * 6;

fn weights(readings: Vec<f64>) -> Vec<f64> {
    (0..readings.len()).map(|at| noise(at) - 0.3).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The derivative of the weighted readings along a direction.
fn by_differences<const D: usize>(grid: &GridBuilder<D>, p: &[f64], direction: &[f64], times: &[f64]) -> f64 {
    let problem = grid.clone().p(p.to_vec()).rtol(1e-11).atol(1e-11).build().unwrap();
    let [high, low] = [3e-4, -3e-4].map(|step| {
        problem.eqn.update_params(&p.iter().zip(direction).map(|(p, own)| p + step * own).collect::<Vec<_>>()).unwrap();
        readings(&problem, times).map(|own| dot(&own, &weights(own.clone()))).unwrap()
    });
    (high - low) / 6e-4
}

/// Checks each block of parameters in a direction of no pattern, by the discrete and by the continuous adjoint.
fn check(name: &str, grid: GridBuilder<2>, p: &[f64], block: usize, times: &[f64]) {
    let mut problem = grid.clone().p(p.to_vec()).rtol(1e-7).atol(1e-7).build().unwrap();
    let discrete = gradient(&problem, (times, None), weights).unwrap();
    problem.adjoint_atol = Some(problem.atol.clone() * Scale(0.1));
    let continuous = gradient(&problem, (times, None), weights).unwrap();
    assert!(discrete != continuous, "{name}");
    for first in (0..p.len()).step_by(block) {
        let direction: Vec<f64> = (0..p.len())
            .map(|at| if (first..first + block).contains(&at) { noise(at + 99) - 0.4 } else { 0.0 })
            .collect();
        let (expected, size) = (
            by_differences(&grid, p, &direction, times),
            discrete.iter().zip(&direction).map(|(a, b)| (a * b).abs()).sum::<f64>(),
        );
        let errors = [&discrete, &continuous].map(|found| (dot(found, &direction) - expected).abs() / size);
        println!("{name} from {first}: {errors:.1?}", errors = errors.map(|own| 1e7 * own));
        assert!(errors.iter().all(|&error| error < 2e-5), "{name} from {first}: {errors:?}");
    }
}

fn body() -> GridBuilder<2> {
    GridBuilder::new([Axis::stretched(0.2, 1.0, 8, 0.5, 0.4), Axis::uniform(0.0, 1.0, 7)])
        .boundaries(Boundary::convection(2.0, 0.5))
        .sensors([[0.5, 0.45], [0.75, 0.6], [0.4, 0.3]])
}

#[test]
fn conductivity_capacity_source_and_start_of_each_cell_in_any_body() {
    let field = |block: usize| Field::parameters_at_cells(block * CELLS);
    let material = || Material::new(field(0), field(1));
    let grid = body().material(material()).source(field(2)).init(field(3));
    let (round, pulse) =
        (|[x, y]: [f64; 2]| (x - 0.6).hypot(y - 0.5) < 0.37, || Field::steps([(0.0, 0.0), (0.04, 30.0), (0.041, 0.0)]));
    let held = Boundary::dirichlet(Field::series([(0.0, 1.0), (0.07, 0.0)]));
    let ring = grid.clone().boundary(Face::low(0), Boundary::periodic()).boundary(Face::high(0), Boundary::periodic());
    let p: Vec<f64> = (0..4 * CELLS).map(|at| 0.5 + noise(at)).collect();
    for (name, grid) in [
        ("plain", grid.clone()),
        ("a ring of odd length", ring),
        ("voxels with a contact", grid.clone().contact_at(1, 0.5, 0.1).cylindrical()),
        ("a mask with a held wall", grid.clone().mask(round).boundary(Face::surface(), held.within(|[x, _]| x < 0.5))),
        ("a curved body", grid.clone().curved_mask(round)),
        ("a flow and a pulse", grid.clone().diffusion(field(0)).flow_along(1, 2.0).source(pulse().times(field(2)))),
        (
            "radiation and a tensor",
            grid.clone().conductivity_across(0, 1, 0.2).boundaries(Boundary::radiation(1e7, 0.5)),
        ),
        ("a latent heat", grid.material(material().latent_heat(0.2, 0.7, 0.9))),
    ] {
        check(name, grid, &p, CELLS, &[0.0, 0.01, 0.05, 0.1]);
    }
}

#[test]
fn series_and_cross_diffusion_have_gradients() {
    let scaled = |index: usize, series: Field<2>| series.times(Field::steady(move |_, p| p[index]));
    let grid = body()
        .diffusion(0.3)
        .init(0.2)
        .boundaries(Boundary::convection(scaled(0, Field::steps([(0.0, 1.0), (0.3, 4.0)]).repeating(0.45)), 1.0))
        .power_at([0.6, 0.5], scaled(1, Field::series([(0.5, 0.0), (0.501, 300.0), (0.502, 0.0)])));
    check("series", grid.clone(), &[1.2, 0.7], 1, &[0.3, 0.6, 1.0]);
    let mut problem = grid.clone().p([1.2, 0.7]).build().unwrap();
    set_tolerance(&mut problem, 1e-7);
    let by_parameter =
        problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense_sensitivities(&[1.0]).unwrap().1;
    for (own, direction) in by_parameter.iter().zip([[1.0, 0.0], [0.0, 1.0]]) {
        let found = dot(&[0, 1, 2].map(|row| own[(row, 0)]), &weights(vec![0.0; 3]));
        assert!((found / by_differences(&grid, &[1.2, 0.7], &direction, &[1.0]) - 1.0).abs() < 2e-5);
    }

    let pair = body()
        .diffusion(0.3)
        .init(Field::steady(|[x, y], _| x * y))
        .species(0)
        .cross_diffusion(1, Field::steady(|_, p| p[0]));
    check(
        "cross-diffusion",
        pair.species(1).nonlinear_cross_diffusion(0, |u, _, _, p| -p[1] * u[1]),
        &[0.4, 0.2],
        1,
        &[0.1, 0.4],
    );
}

#[test]
fn the_adjoint_keeps_to_the_break_times_of_the_forward_run() {
    let pulse = Field::varying(|_, t, p| if (0.5..0.5001).contains(&t) { 1e4 * p[0] } else { 0.0 });
    let mut problem = uniform_body::<2>().source(pulse).sensors([[0.5, 0.5]]).p([2.0]).build().unwrap();
    for atol in [None, Some(problem.atol.clone())] {
        problem.adjoint_atol = atol;
        let mut forward =
            problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().break_times([0.5, 0.5001])).unwrap();
        let checkpoints = forward.solve_dense_with_checkpointing(&[1.0], None).unwrap().0;
        let backward =
            problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(forward), None).unwrap();
        let (state, _) = backward
            .solve_adjoint_backwards_pass(&[1.0], &[&FaerMat::from_vec(1, 1, vec![1.0], FaerContext::default())])
            .unwrap();
        assert!((state.as_ref().sg[0] - 1.0).abs() < 1e-5, "{}", state.as_ref().sg[0]);
    }
}

/// The state gives the steps no reason to be short, but each cell's start has every decay in it.
#[test]
fn a_body_at_rest_has_the_gradient_of_its_sine_series() {
    let problem = unit_box::<2>(15).init(Field::steady(|_, p| p[0])).sensors([[0.25, 0.5]]).p([0.0]).build().unwrap();
    let (times, mut forward) = ([1e-3, 0.02, 0.3], adi(&problem));
    let checkpoints = forward.solve_dense_with_checkpointing(&times, Some(10)).unwrap().0;
    let backward = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(forward), None).unwrap();
    let (state, _) = backward
        .solve_adjoint_backwards_pass(&times, &[&FaerMat::from_vec(1, 3, vec![1.0; 3], FaerContext::default())])
        .unwrap();
    let impulse: Vec<f64> = (0..225).map(|node| f64::from(node == 7 * 15 + 3)).collect();
    let responses = times.map(|t| heat_by_series(&impulse, t));
    let expected: Vec<f64> = (0..225).map(|node| responses.iter().map(|own| own[node]).sum()).collect();
    let error = state.as_ref().s.clone_as_vec().iter().zip(&expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    assert!(error < 3e-5 && (state.as_ref().sg[0] - expected.iter().sum::<f64>()).abs() < 3e-5, "{error}");
}

#[test]
fn an_inclusion_on_a_fine_grid_with_any_checkpoints() {
    let (grid, p, times) =
        (inclusion::plate(48, Field::parameters_at_cells(0)), at_cells(48, true_conductivity), data_times(100));
    let (problem, direction) =
        (grid.clone().p(p.clone()).build().unwrap(), (0..p.len()).map(|at| noise(at) - 0.3).collect::<Vec<_>>());
    let [whole, in_pieces] = [None, Some(15)].map(|interval| gradient(&problem, (&times, interval), weights).unwrap());
    let error = dot(&whole, &direction) / by_differences(&grid, &p, &direction, &times) - 1.0;
    assert!(error.abs() < 2e-5 && whole == in_pieces, "{error}");
}

#[test]
fn sensitivities_and_steady_states_agree_with_it() {
    let p: Vec<f64> = (0..CELLS).map(|at| 0.5 + noise(at)).collect();
    let problem = body()
        .conductivity(Field::parameters_at_cells(0))
        .source(3.0)
        .init(0.0)
        .p(p)
        .rtol(1e-8)
        .atol(1e-8)
        .build()
        .unwrap();
    let adjoint = gradient(&problem, (&[6.0], None), weights).unwrap();
    let forward = problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense_sensitivities(&[6.0]).unwrap().1;
    let forward: Vec<f64> =
        forward.iter().map(|own| dot(&[0, 1, 2].map(|row| own[(row, 0)]), &weights(vec![0.0; 3]))).collect();
    let steady = problem
        .steady_gradient(|own| FaerVec::from_vec(weights(own.clone_as_vec()), FaerContext::default()))
        .unwrap()
        .1;
    let size = rms_error(&adjoint, &[0.0; CELLS]);
    assert!(rms_error(&adjoint, &forward) < 1e-5 * size && rms_error(&adjoint, &steady.clone_as_vec()) < 1e-5 * size);
}

#[test]
fn an_output_of_the_whole_state_takes_a_few_calls_for_each_data_time() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let cubes = |y: &[f64], _: &[f64], _: f64, out: &mut [f64]| {
        CALLS.fetch_add(1, Relaxed);
        let count = out.len();
        out.fill(0.0);
        y.iter().enumerate().for_each(|(index, y)| out[index % count] += y.powi(3));
    };
    let slopes = |factor: f64| {
        move |y: &[f64], _: &[f64], _: f64, v: &[f64], out: &mut [f64]| {
            out.iter_mut().zip(y).for_each(|(out, y)| *out = factor * y * y * v[0])
        }
    };
    let grid = unit_box::<2>(40).diffusion(Field::steady(|_, p| p[0])).init(ball(0.3, 1.0, 0.5));
    for grid in [grid.clone(), grid.clone().out(cubes, 1600), grid.clone().out(cubes, 1).out_gradient(slopes(3.0))] {
        CALLS.store(0, Relaxed);
        let found = gradient(&grid.clone().p([0.1]).build().unwrap(), (&[0.1, 0.2], None), weights).unwrap()[0];
        assert!(CALLS.load(Relaxed) < 100, "{CALLS:?}");
        assert!((found / by_differences(&grid, &[0.1], &[0.1], &[0.1, 0.2]) - 10.0).abs() < 2e-4);
    }
    assert!(
        gradient(&grid.out(cubes, 1).out_gradient(slopes(2.9)).p([0.1]).build().unwrap(), (&[0.1], None), weights)
            .is_err()
    );
}

#[test]
fn parameters_of_cells_that_cannot_be_differentiated_are_refused() {
    let grid = || body().conductivity(Field::parameters_at_cells(1)).init(0.0).p([1.0; CELLS + 1]);
    assert_mentions(grid().p([1.0; CELLS]).build(), "needs [43]");
    assert_mentions(grid().p([-1.0; CELLS + 1]).build(), "conductivity");
    for reading in [grid().source(Field::steady(|_, p| p[5])), grid().init(Field::steady(|_, p| p[5]))] {
        assert_mentions(gradient(&reading.build().unwrap(), (&[0.1], None), weights), "a parameter of its own");
    }
    let walls =
        unit_box::<2>(40).boundaries(Boundary::dirichlet(Field::parameters_at_cells(0))).init(0.0).p([1.0; 41 * 41]);
    assert_mentions(gradient(&walls.build().unwrap(), (&[0.1], None), weights), "in walls");
}
