//! Forward sensitivities and adjoints on a 2D nonlinear problem, from the builder and through the swap.

use crate::common::*;
use crate::derived::*;

const TIMES: [f64; 4] = [0.01, 0.05, 0.12, 0.2];
const P: [f64; 3] = [0.7, 1.5, 4.0];

/// `u_t = ∇·(k e^(p₀u) ∇u) + p₂ x (1 + sin 20t)`, with `u = p₁ y sin 9t` at `x = 0`. `k` is `contrast` in a block.
fn plate(contrast: f64) -> GridBuilder<2> {
    let material = |k: f64| Material::new(Property::of_u(move |u, p| k * (p[0] * u).exp()), 1.0);
    GridBuilder::new([Axis::uniform(0.0, 1.0, 13), Axis::uniform(0.0, 1.0, 11)])
        .material(material(1.0))
        .material_in(|[x, y]| x > 0.5 && (0.3..0.7).contains(&y), material(contrast))
        .boundaries(Boundary::insulated())
        .boundary(Face::low(0), Boundary::dirichlet(Field::varying(|[_, y], t, p| p[1] * y * (9.0 * t).sin())))
        .source(Field::varying(|[x, _], t, p| p[2] * x * (1.0 + (20.0 * t).sin())))
        .init(ball(0.3, 1.0, 0.0))
        .p(P)
        .sens_rtol(1e-6)
}

/// Returns the share of the forward steps that were unsplit.
fn check<Eqn: Forward + Backward>(problem: &OdeSolverProblem<Eqn>, expected: &Derivatives) -> f64 {
    let (costs, mut solver) =
        (costs(problem.eqn.nout(), TIMES.len()), problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap());
    let of_costs = contract(expected, &costs);
    let errors = [
        error(&sample(&mut solver, &TIMES), expected, &[1.0; 3], 1e-6),
        error(&by_adjoint(problem, &TIMES, &costs, AdiOptions::new()), &of_costs, &[1.0; 3], 1e-6),
        error(&by_adjoint(problem, &TIMES, &costs, AdiOptions::new().unsplit()), &of_costs, &[1.0; 3], 1e-6),
    ];
    println!("{}: {errors:.1?}", solver.split());
    assert!(errors.iter().all(|&error| error < 30.0), "{errors:?}");
    solver.number_of_unsplit_steps() as f64 / solver.get_statistics().number_of_steps as f64
}

/// Returns the same from the builder and through the swap.
fn all_ways_agree(contrast: f64) -> [f64; 2] {
    let mut problem = plate(contrast).build().unwrap();
    let expected = by_differences(&mut problem, &TIMES, &P);
    let of_bdf =
        error(&sample(&mut problem.bdf_sens::<FaerSparseLU<f64>>().unwrap(), &TIMES), &expected, &[1.0; 3], 1e-6);
    assert!(of_bdf < 30.0, "{of_bdf}");
    [check(&problem, &expected), check(&unsplit(problem), &expected)]
}

#[test]
fn forward_adjoint_differences_and_bdf_agree() {
    assert_eq!(all_ways_agree(1.0)[0], 0.0);
}

#[test]
#[ignore = "long"]
fn they_agree_where_the_run_goes_on_unsplit() {
    let shares = all_ways_agree(1e6);
    assert!(shares.iter().all(|&share| share > 0.2), "{shares:?}");
}

/// `u = e^(p₀p₁t) g(x, y)`, where the differences of `g` are exact. `p₀` is the diffusivity.
fn manufactured() -> GridProblem {
    let g = |[x, y]: [f64; 2]| x * (1.0 - x) * y * (1.0 - y) + (x + 1.0 / 3.0).powi(2) + (y + 0.25).powi(2);
    let laplacian = |[x, y]: [f64; 2]| 4.0 - 2.0 * (x * (1.0 - x) + y * (1.0 - y));
    unit_box::<2>(23)
        .diffusion(Field::steady(|_, p| p[0]))
        .boundaries(Boundary::dirichlet(Field::varying(move |x, t, p| (p[0] * p[1] * t).exp() * g(x))))
        .source(Field::varying(move |x, t, p| (p[0] * p[1] * t).exp() * p[0] * (p[1] * g(x) - laplacian(x))))
        .init(Field::steady(move |x, _| g(x)))
        .p([0.8, 2.5])
        .build()
        .unwrap()
}

fn check_orders<Eqn: Forward>(mut problem: OdeSolverProblem<Eqn>) {
    let lane = |factor: f64| initial(&problem).iter().map(|g| factor * 2.0_f64.exp() * g).collect::<Vec<_>>();
    let exact = [lane(2.5), lane(0.8)];
    for order in 2..=4 {
        let errors = [20, 40, 80].map(|steps| {
            fix_steps(&mut problem, 1.0, steps);
            with_order!(order, |Method| {
                let mut solver = problem.adi_sens::<Method, LineLU<f64>>().unwrap();
                take_steps(&mut solver, steps);
                [0, 1].map(|index| {
                    rms_error(&solver.state().s.get_batch(index).into_owned().clone_as_vec(), &exact[index])
                })
            })
        });
        for index in 0..2 {
            let observed = (errors[0][index] / errors[2][index]).log2() / 2.0;
            println!("order {order}: {observed:.2}, {:.1e}", errors[2][index]);
            assert!(observed > order as f64 - 0.3, "order {order}, parameter {index}: {errors:?}");
        }
    }
}

#[test]
fn with_fixed_steps_they_have_the_order_of_the_method() {
    check_orders(manufactured());
    check_orders(unsplit(manufactured()));
}

fn linear_plate() -> GridBuilder<2> {
    let source = Field::varying(|[x, _], t, p| p[1] * x * (5.0 * t).cos());
    unit_box::<2>(12)
        .diffusion(Field::steady(|[x, _], p| p[0] + x))
        .source(source)
        .init(ball(0.3, 1.0, 0.0))
        .p([1.0, 3.0])
}

#[test]
fn they_share_the_steps_and_the_factors_of_the_state() {
    let problem = linear_plate().build().unwrap();
    for options in [AdiOptions::new().always_split(), AdiOptions::new().unsplit()] {
        let mut plain = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap();
        let mut solver = problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        assert!(rms_error(&run_to(&mut plain, 0.2).unwrap(), &run_to(&mut solver, 0.2).unwrap()) < 1e-12);
        let counts = [plain, solver]
            .map(|own| (own.get_statistics().number_of_steps, own.get_statistics().number_of_linear_solver_setups));
        assert_eq!(counts[0], counts[1]);
    }
}

#[test]
fn their_own_tolerances_are_held() {
    let expected = by_differences(&mut linear_plate().rtol(1e-7).atol(1e-7).build().unwrap(), &TIMES, &[0.3, 1.0]);
    for tolerance in [1e-5, 1e-8] {
        let problem = linear_plate().rtol(1e-2).atol(1e-2).sens_rtol(tolerance).sens_atol(tolerance).build().unwrap();
        let found = sample(&mut problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap(), &TIMES);
        assert!(error(&found, &expected, &[1.0; 2], tolerance) < 5.0, "{tolerance}");
    }
}

#[test]
fn a_checkpoint_continues_exactly_and_states_pass_to_and_from_bdf() {
    let problem = plate(1.0).capacity(Property::of_u(|u, p| 1.0 + p[0] * u * u)).build().unwrap();
    let lanes =
        |s: &FaerVec<f64>| (0..3).map(|index| s.get_batch(index).into_owned().clone_as_vec()).collect::<Derivatives>();
    let state = problem.adi_state_sens::<AdiDimsim3, LineLU<f64>>().unwrap();
    let mut solver = problem.adi_solver_sens::<AdiDimsim3, LineLU<f64>>(state).unwrap();
    run_to(&mut solver, 0.02).unwrap();
    let mut others = [problem.adi_solver_sens::<AdiDimsim3, LineLU<f64>>(solver.checkpoint()).unwrap(), solver.clone()];
    let mut bdf = problem
        .bdf_solver_sens::<FaerSparseLU<f64>>(BdfState::new_from_common(solver.checkpoint().into_common()))
        .unwrap();
    run_to(&mut solver, 0.05).unwrap();
    for other in &mut others {
        run_to(other, 0.05).unwrap();
        assert_eq!(other.get_statistics().number_of_error_test_failures, 0);
        assert!(error(&lanes(other.state().s), &lanes(solver.state().s), &[1.0; 3], 1e-6) < 1e-3);
    }
    run_to(&mut bdf, 0.035).unwrap();
    others[0].set_state(diffsol_adi::AdiState::new_from_common(bdf.into_state().into_common()));
    run_to(&mut others[0], 0.05).unwrap();
    assert!(error(&lanes(others[0].state().s), &lanes(solver.state().s), &[1.0; 3], 1e-6) < 30.0);

    // The slopes are those of the sensitivities of `u`, though the enthalpy is integrated.
    let earlier = lanes(&solver.interpolate_sens(0.05 - 1e-7).unwrap());
    let slope = |(now, earlier): (&Vec<f64>, &Vec<f64>)| now.iter().zip(earlier).map(|(a, b)| (a - b) / 1e-7).collect();
    assert!(
        error(
            &lanes(solver.state().ds),
            &lanes(solver.state().s).iter().zip(&earlier).map(slope).collect(),
            &[1.0; 3],
            1e-4
        ) < 1.0
    );
}

#[test]
fn single_precision() {
    let grid = GridBuilder::<2, FaerSparseMat<f32>>::with_matrix([0; 2].map(|_| Axis::uniform(0.0, 1.0, 14)));
    let source = Field::varying(|[x, _], t, p| p[1] * x * (5.0 * t).cos());
    let grid = grid.boundaries(Boundary::dirichlet(0.0)).diffusion(Field::steady(|[x, _], p| p[0] + x)).source(source);
    let problem = grid.init(ball(0.3, 1.0, 0.0)).p([1.0, 3.0]).rtol(1e-4).atol(1e-4).build().unwrap();
    let mut solver = problem.adi_sens::<AdiDimsim3, LineLU<f32>>().unwrap();
    solver.solve_dense_sensitivities(&[0.05]).unwrap();
    let lane =
        |index| solver.state().s.get_batch(index).into_owned().clone_as_vec().into_iter().map(f64::from).collect();
    let expected = by_differences(&mut linear_plate().build().unwrap(), &[0.05], &[1.0; 2]);
    assert!(error(&vec![lane(0), lane(1)], &expected, &[1.0; 2], 1e-4) < 5.0);
}

const SIDE: usize = 10;

fn is_boundary(row: usize) -> bool {
    [row % SIDE, row / SIDE].iter().any(|&at| at == 0 || at + 1 == SIDE)
}

/// The terms of `u_t = p₀ Δu − p₂ u²`, with rows `0 = p₁ x sin 9t − u` on the boundary. `visit` gets each row with its
/// value, its derivatives by `p`, and those by the state.
fn heat_terms(u: &[f64], p: &[f64], t: f64, mut visit: impl FnMut(usize, f64, [f64; 3], &[(usize, f64)])) {
    for row in 0..SIDE * SIDE {
        if is_boundary(row) {
            let data = (row % SIDE) as f64 / 9.0 * (9.0 * t).sin();
            visit(row, p[1] * data - u[row], [0.0, data, 0.0], &[(row, -1.0)]);
            continue;
        }
        let neighbours = [row - 1, row + 1, row - SIDE, row + SIDE];
        let laplacian = 81.0 * neighbours.iter().map(|&other| u[other] - u[row]).sum::<f64>();
        let entries =
            [&neighbours.map(|other| (other, 81.0 * p[0]))[..], &[(row, -324.0 * p[0] - 2.0 * p[2] * u[row])]].concat();
        visit(row, p[0] * laplacian - p[2] * u[row].powi(2), [laplacian, 0.0, -u[row].powi(2)], &entries);
    }
}

#[test]
fn a_swap_with_its_own_derivatives_and_algebraic_boundary_rows() {
    let rhs = |u: &[f64], p: &[f64], t, out: &mut [f64]| heat_terms(u, p, t, |row, value, _, _| out[row] = value);
    let product = |u: &[f64], p: &[f64], t, v: &[f64], out: &mut [f64]| {
        heat_terms(u, p, t, |row, _, _, entries| {
            out[row] = entries.iter().map(|(column, value)| value * v[*column]).sum()
        })
    };
    let by_p = |u: &[f64], p: &[f64], t, v: &[f64], out: &mut [f64]| {
        heat_terms(u, p, t, |row, _, own, _| out[row] = own.iter().zip(v).map(|(a, b)| a * b).sum())
    };
    let transposed = |u: &[f64], p: &[f64], t, v: &[f64], out: &mut [f64]| {
        out.fill(0.0);
        heat_terms(u, p, t, |row, _, _, entries| {
            entries.iter().for_each(|(column, value)| out[*column] -= value * v[row])
        });
    };
    let by_p_transposed = |u: &[f64], p: &[f64], t, v: &[f64], out: &mut [f64]| {
        out.fill(0.0);
        heat_terms(u, p, t, |row, _, own, _| out.iter_mut().zip(own).for_each(|(out, own)| *out -= own * v[row]));
    };
    let mass = |v: &[f64], _: &[f64], _, beta: f64, out: &mut [f64]| {
        (0..v.len()).for_each(|row| out[row] = beta * out[row] + if is_boundary(row) { 0.0 } else { 2.0 * v[row] })
    };
    let init = |_: &[f64], _, u: &mut [f64]| (0..u.len()).for_each(|row| u[row] = f64::from(!is_boundary(row)));
    let zero = |_: &[f64], _, _: &[f64], out: &mut [f64]| out.fill(0.0);
    let builder = || OdeBuilder::<Sparse>::new().p(P);
    let mut forward =
        builder().rhs_sens_implicit(rhs, product, by_p).mass(mass).init_sens(init, zero, SIDE * SIDE).build().unwrap();
    let backward = builder().rhs_adjoint_implicit(rhs, product, transposed, by_p_transposed).mass_adjoint(mass, mass);
    let backward = backward.init_adjoint(init, zero, SIDE * SIDE).build().unwrap();

    let (expected, costs) = (by_differences(&mut forward, &TIMES, &P), costs(SIDE * SIDE, TIMES.len()));
    for options in [AdiOptions::new(), AdiOptions::new().unsplit(), AdiOptions::new().shape(&[SIDE * SIDE])] {
        let mut solver = forward.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options.clone()).unwrap();
        let errors = [
            error(&sample(&mut solver, &TIMES), &expected, &P, 1e-6),
            error(&by_adjoint(&backward, &TIMES, &costs, options), &contract(&expected, &costs), &P, 1e-6),
        ];
        println!("{}: {errors:.1?}", solver.split());
        assert!(errors.iter().all(|&error| error < 30.0), "{}: {errors:?}", solver.split());
    }
    let mut solver = adi(&backward);
    let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&TIMES, None).unwrap();
    let mut adjoint =
        backward.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(1)).unwrap();
    adjoint.step().unwrap();
    assert_eq!(adjoint.split().unwrap().to_string(), "2 directions, 10 × 10");
}
