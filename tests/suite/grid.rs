//! The grid builder against manufactured solutions.

use crate::common::*;
use approx::assert_abs_diff_eq;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Dirichlet,
    Neumann,
    Robin,
    Periodic,
    Degenerate,
}

const KINDS: [Kind; 5] = [Kind::Dirichlet, Kind::Neumann, Kind::Robin, Kind::Periodic, Kind::Degenerate];

/// The derivatives `∂_x^i ∂_y^j` of `u = cos(2t) sin(2πx + 1) cos(2πy + t) + t` at a point. They share their sines.
fn derivatives([x, y]: [f64; 2], t: f64) -> impl Fn([i32; 2]) -> f64 {
    let (size, (sin_x, cos_x), (sin_y, cos_y)) = ((2.0 * t).cos(), (TAU * x + 1.0).sin_cos(), (TAU * y + t).sin_cos());
    let (in_x, in_y) = ([sin_x, TAU * cos_x, -TAU * TAU * sin_x], [cos_y, -TAU * sin_y, -TAU * TAU * cos_y]);
    move |[i, j]| size * in_x[i as usize] * in_y[j as usize] + if i + j == 0 { t } else { 0.0 }
}

fn u(at: [f64; 2], t: f64, orders: [i32; 2]) -> f64 {
    derivatives(at, t)(orders)
}

/// A periodic polynomial within 4% of `sin 2πx`, and its slope. Real sines would take half of these tests' time.
fn wave(x: f64) -> (f64, f64) {
    let q = x * (1.0 - x);
    (6.8 * (1.0 - 2.0 * x) * q * (1.0 + 3.0 * q), 6.8 * (1.0 - 30.0 * q * q))
}

/// `u_t = Σ ∂_k(a_k ∂_k u) + b_k ∂_k u + m u_xy + s`, with every coefficient varying in space and time.
fn manufactured(kind: Kind, nodes: usize, has_mixed: bool) -> GridProblem {
    let a = move |x: f64, t: f64| {
        (1.0 + 0.5 * t) * if kind == Kind::Degenerate { x * (1.0 - x) } else { 0.5 + 0.2 * wave(x).0 }
    };
    let a_slope =
        move |x: f64, t: f64| (1.0 + 0.5 * t) * if kind == Kind::Degenerate { 1.0 - 2.0 * x } else { 0.2 * wave(x).1 };
    let b = |x: f64, t: f64| 0.3 / TAU * wave(x).1 * (1.0 - t);
    let m = move |[x, y]: [f64; 2], t: f64| if has_mixed { 0.4 * a(x, t) * a(y, t) } else { 0.0 };
    let source = move |at: [f64; 2], t: f64, _: &[f64]| {
        let u = derivatives(at, t);
        let rate = 1.0 - 2.0 * (2.0 * t).tan() * (u([0, 0]) - t) + u([0, 1]) / TAU;
        let along = |x: f64, [i, j]: [i32; 2]| a(x, t) * u([2 * i, 2 * j]) + (a_slope(x, t) + b(x, t)) * u([i, j]);
        rate - along(at[0], [1, 0]) - along(at[1], [0, 1]) - m(at, t) * u([1, 1])
    };
    let second = if kind == Kind::Periodic {
        Axis::uniform(0.0, 1.0, nodes)
    } else {
        Axis::stretched(0.0, 1.0, nodes, 0.4, 0.5)
    };
    let mut grid = GridBuilder::new([Axis::uniform(0.0, 1.0, nodes), second])
        .source(Field::varying(source))
        .init(Field::varying(|x, t, _| u(x, t, [0, 0])));
    for axis in 0..2 {
        grid = grid
            .diffusion_along(axis, Field::varying(move |x: [f64; 2], t, _| a(x[axis], t)))
            .advection_along(axis, Field::varying(move |x: [f64; 2], t, _| b(x[axis], t)));
        for (face, outward) in [(Face::low(axis), -1.0), (Face::high(axis), 1.0)] {
            let normal = move |x: [f64; 2], t: f64| outward * u(x, t, [1 - axis as i32, axis as i32]);
            let alpha = |[x, y]: [f64; 2], t: f64| 1.0 + x + y * t;
            let condition = match kind {
                Kind::Dirichlet => Boundary::dirichlet(Field::varying(|x, t, _| u(x, t, [0, 0]))),
                Kind::Neumann => Boundary::neumann(Field::varying(move |x, t, _| normal(x, t))),
                Kind::Robin => Boundary::robin(
                    Field::varying(move |x, t, _| alpha(x, t)),
                    Field::varying(move |x, t, _| normal(x, t) + alpha(x, t) * u(x, t, [0, 0])),
                ),
                Kind::Periodic => Boundary::periodic(),
                Kind::Degenerate => Boundary::degenerate(),
            };
            grid = grid.boundary(face, condition);
        }
    }
    if has_mixed { grid.mixed(1, 0, Field::varying(move |x, t, _| m(x, t))) } else { grid }.build().unwrap()
}

/// Equal steps over a span of 0.5, from the problem's own initial state or a given one at `t = 0.2`.
fn at_end<Method: AdiMethod>(mut problem: GridProblem, steps: usize, from: Option<&FaerVec<f64>>) -> Vec<f64> {
    fix_steps(&mut problem, 0.5, steps);
    let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
    if let Some(y) = from {
        let state = solver.state_mut();
        (*state.t, *state.y) = (0.2, y.clone());
    }
    take_steps(&mut solver, steps)
}

#[test]
fn second_order_in_space() {
    for kind in KINDS {
        let errors = [25, 49].map(|nodes| {
            let problem = manufactured(kind, nodes, true);
            let expected: Vec<f64> = problem.eqn.positions().map(|x| u([x[0], x[1]], 0.5, [0, 0])).collect();
            rms_error(&at_end::<AdiDimsim3>(problem, 60, None), &expected)
        });
        println!("space, {kind:?}: {:.2?}", observed_orders(&errors));
        assert!(observed_orders(&errors)[0] > 1.85, "{kind:?}: {errors:?}");
    }
}

/// At 49² nodes the larger step is about 100 times the fastest time scale. With fewer steps, the
/// small ones of the start would cover much of the run and flatter its error.
fn check_order_in_time(nodes: usize) {
    for kind in KINDS {
        // The PDE's solution is not quite that of the grid, so the run begins with a fast transient.
        let mut lead_in = manufactured(kind, nodes, false);
        fix_steps(&mut lead_in, 0.2, 200);
        let smooth = FaerVec::from_vec(
            take_steps(&mut lead_in.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 200),
            FaerContext::default(),
        );
        let expected = at_end::<AdiDimsim4>(manufactured(kind, nodes, false), 1280, Some(&smooth));
        for order in 2..=4 {
            let errors = [80, 320].map(|steps| {
                rms_error(
                    &with_order!(order, |Method| at_end::<Method>(
                        manufactured(kind, nodes, false),
                        steps,
                        Some(&smooth)
                    )),
                    &expected,
                )
            });
            let observed = observed_orders(&errors)[0] / 2.0;
            println!("time, {kind:?}, order {order}: {observed:.2}");
            assert!(observed > order as f64 - 0.3, "{kind:?}, order {order}: {errors:?}");
        }
    }
}

#[test]
fn full_order_in_time() {
    check_order_in_time(17);
}

#[test]
#[ignore = "long"]
fn full_order_in_time_on_a_finer_grid() {
    check_order_in_time(49);
}

#[test]
fn the_jacobian_is_that_of_the_right_hand_side() {
    let reacting = unit_box::<2>(5)
        .init(0.0)
        .species(1)
        .reaction(|u, [x, _], _, _, r| r.copy_from_slice(&[x * u[0] * u[1], -u[0].powi(2)]))
        .build()
        .unwrap();
    for problem in KINDS.map(|kind| manufactured(kind, 6, true)).into_iter().chain([reacting]) {
        let (rhs, size) = (problem.eqn.rhs(), problem.eqn.nstates());
        let [y, v] = [0, size]
            .map(|first| FaerVec::from_vec((first..first + size).map(noise).collect(), FaerContext::default()));
        // Central differences are exact for a quadratic.
        let expected =
            ((rhs.call(&(y.clone() + &v), 0.3) - rhs.call(&(y.clone() - &v), 0.3)) * scale(0.5)).clone_as_vec();
        let mut assembled = v.clone();
        rhs.jacobian(&y, 0.3).gemv(1.0, &v, 0.0, &mut assembled);
        for product in [assembled, rhs.jac_mul(&y, 0.3, &v)] {
            assert!(relative_error(&product.clone_as_vec(), &expected) < 1e-9);
        }
    }
}

#[test]
fn the_total_is_conserved_over_a_long_run() {
    for (order, ends) in (2..=4).flat_map(|order| [(order, Boundary::neumann(0.0)), (order, Boundary::periodic())]) {
        let axes = [Axis::stretched(0.0, 1.0, 21, 0.5, 0.2), Axis::uniform(0.0, 1.0, 17)];
        let problem = GridBuilder::new(axes)
            .diffusion(ball(0.2, 5.0, 1.0))
            .boundaries(ends)
            .init(ball(0.3, 1.0, 0.0))
            .build()
            .unwrap();
        with_order!(order, |Method| {
            let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap();
            let total = problem.eqn.integral(solver.state().y, 0.0, 0).unwrap();
            let y = run_to(&mut solver, 1e3).unwrap();
            assert_abs_diff_eq!(problem.eqn.integral(solver.state().y, 1e3, 0).unwrap(), total, epsilon = 1e-9);
            assert!(rms_error(&y, &vec![total; y.len()]) < 2e-5);
        });
    }
}

/// The product of sines decays at the sum of the axes' discrete rates.
#[test]
fn one_to_four_dimensions_in_both_precisions() {
    fn check<const D: usize, M: Matrix<T: diffsol_adi::AdiScalar>>(to_own: fn(f64) -> M::T) {
        let mode = Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product());
        let axes = std::array::from_fn(|_| Axis::uniform(0.0, 1.0, 9));
        let problem = GridBuilder::<D, M>::with_matrix(axes)
            .diffusion(1.0)
            .boundaries(Boundary::dirichlet(0.0))
            .init(mode)
            .rtol(1e-5)
            .build()
            .unwrap();
        let mut solver = problem.adi::<AdiDimsim3, LineLU<M::T>>().unwrap();
        solver.set_stop_time(to_own(0.05)).unwrap();
        while solver.step().unwrap() != OdeSolverStopReason::TstopReached {}
        let expected = (-0.05 * D as f64 * (16.0 * (PI / 16.0).sin()).powi(2)).exp();
        assert_abs_diff_eq!(
            problem.eqn.value_at(solver.state().y, 0.05, 0, &[0.5; D]).unwrap(),
            expected,
            epsilon = 1e-4
        );
        assert_eq!(solver.split().shape(), [7; D]);
    }
    check::<1, Sparse>(|t| t);
    check::<4, Sparse>(|t| t);
    check::<2, NalgebraMat<f32>>(|t| t as f32);
}

#[test]
fn a_stiff_reaction_is_solved_at_each_node() {
    let mut problem = unit_box::<2>(16)
        .boundaries(Boundary::neumann(0.0))
        .reaction_implicit(
            |u, _, _, _, r| r.copy_from_slice(&[-2e5, 1e5].map(|k| k * (u[0] * u[0] - u[1]))),
            |u, _, _, _, j| j.copy_from_slice(&[-4e5 * u[0], 2e5, 2e5 * u[0], -1e5]),
        )
        .species(0)
        .init(ball(0.3, 1.0, 0.1))
        .species(1)
        .diffusion(0.1)
        .boundary(Face::high(0), Boundary::robin(2.0, 1.0))
        .init(0.0)
        .build()
        .unwrap();
    let expected = by_bdf(&mut problem, 0.2);
    for order in 2..=4 {
        let run = outcome(&mut problem, order, 1e-5, 0.2, &expected).unwrap();
        assert!(run.error < 10.0 && run.split == "2 directions, 18 × 18, 2 species", "{run:?}");
    }
}

/// In a chain of decays at one rate `k`, the species are Poisson's probabilities of mean `k t`.
#[test]
fn any_number_of_species_reacts_on_long_rows() {
    let rate = |[x, y]: [f64; 2]| 1.0 + x + 2.0 * y;
    let chain = move |u: &[f64], x: [f64; 2], _: f64, _: &[f64], r: &mut [f64]| {
        (0..u.len()).for_each(|i| r[i] = rate(x) * (if i > 0 { u[i - 1] } else { 0.0 } - u[i]));
    };
    let slopes = move |u: &[f64], x: [f64; 2], _: f64, _: &[f64], j: &mut [f64]| {
        j.iter_mut().step_by(u.len() + 1).for_each(|diagonal| *diagonal = -rate(x));
        j.iter_mut().skip(u.len()).step_by(u.len() + 1).for_each(|below| *below = rate(x));
    };
    for (count, is_implicit) in [1, 2, 3, 5, 16].into_iter().flat_map(|count| [(count, false), (count, true)]) {
        let grid = GridBuilder::new([301, 4].map(|nodes| Axis::uniform(0.0, 1.0, nodes)));
        let grid = grid.boundaries(Boundary::neumann(0.0)).init(0.0).species(count - 1).species(0).init(1.0);
        let problem =
            if is_implicit { grid.reaction_implicit(chain, slopes) } else { grid.reaction(chain) }.build().unwrap();
        let poisson = |species: usize, mean: f64| (1..=species).fold((-mean).exp(), |p, i| p * mean / i as f64);
        let mean = |node: usize| rate([(node % 301) as f64 / 300.0, (node / 301) as f64 / 3.0]);
        let expected: Vec<f64> = (0..count * 1204).map(|index| poisson(index / 1204, mean(index % 1204))).collect();
        let error = rms_error(&run_to(&mut adi(&problem), 1.0).unwrap(), &expected);
        assert!(error < 1e-5, "{count} species, implicit {is_implicit}: {error:e}");
        // The problem is linear, so its Jacobian times the state is its right-hand side.
        let (rhs, y) = (problem.eqn.rhs(), FaerVec::from_vec(expected, FaerContext::default()));
        assert!(relative_error(&rhs.jac_mul(&y, 0.0, &y).clone_as_vec(), &rhs.call(&y, 0.0).clone_as_vec()) < 1e-8);
    }
}

/// An insulated body under a uniform source `p[0]` warms as `p[0] t`.
#[test]
fn parameters_roots_outputs_and_resets() {
    let warming = || {
        let grid = unit_box::<2>(6)
            .boundaries(Boundary::neumann(0.0))
            .source(Field::steady(|_, p| p[0]))
            .init(0.0)
            .p([2.0, 1.0]);
        grid.root(|y, p, _, out| out[0] = y[0] - p[1], 1).out(|y, _, _, out| out[0] = 10.0 * y[5], 1)
    };
    let mut problem = warming().build().unwrap();
    for rate in [2.0, 4.0] {
        problem.eqn.set_params(&FaerVec::from_slice(&[rate, 1.0], FaerContext::default()));
        let (outputs, OdeSolverStopReason::RootFound(t, 0)) =
            problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[0.1, 9.0]).unwrap()
        else {
            panic!("no root")
        };
        assert_abs_diff_eq!(t, 1.0 / rate, epsilon = 1e-7);
        assert_abs_diff_eq!(outputs.get_index(0, 0), rate, epsilon = 1e-7);
    }
    let problem = warming().reset(|_, _, _, y| y.fill(0.0)).build().unwrap();
    assert_abs_diff_eq!(
        problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap().solve_dense(&[1.2]).unwrap().0.get_index(0, 0),
        4.0,
        epsilon = 1e-6
    );
}

#[test]
fn point_values_are_exact_for_cubics_up_to_the_faces() {
    let cubic = |[x, y]: [f64; 2]| x.powi(3) - 2.0 * x * y * y + 1.0;
    let field = Field::steady(move |x, _| cubic(x));
    let axes = [Axis::from_nodes([0.0, 0.1, 0.3, 0.6, 1.0]), Axis::uniform(-1.0, 1.0, 6)];
    let problem = GridBuilder::new(axes).boundaries(Boundary::dirichlet(field.clone())).init(field).build().unwrap();
    let y = problem.eqn.init().call(0.0);
    assert_eq!((problem.eqn.coordinates(0), problem.eqn.shape()), (&[0.1, 0.3, 0.6][..], vec![3, 4]));
    for point in [[0.0, -1.0], [0.05, 0.9], [0.45, 0.1], [1.0, 0.33]] {
        assert_abs_diff_eq!(problem.eqn.value_at(&y, 0.0, 0, &point).unwrap(), cubic(point), epsilon = 1e-13);
    }
    for (species, point) in [(0, &[1.1, 0.0][..]), (0, &[f64::NAN, 0.0]), (0, &[0.5]), (1, &[0.5, 0.5])] {
        assert!(problem.eqn.value_at(&y, 0.0, species, point).is_err());
    }
}
