//! Ordinary diffsol problems through `adi`, against BDF at a tight tolerance.

use crate::common::*;
use crate::support::paper::forcing;

fn check<Eqn>(name: &str, mut problem: OdeSolverProblem<Eqn>, t: f64, split: &str)
where
    Eqn: OdeEquationsImplicit<M = Sparse, T = f64, V = FaerVec<f64>, C = FaerContext>,
{
    let expected = by_bdf(&mut problem, t);
    for (order, tolerance) in (2..=4).flat_map(|order| [(order, 1e-4), (order, 1e-6)]) {
        let run = outcome(&mut problem, order, tolerance, t, &expected).unwrap();
        println!("{name}, order {order}, tolerance {tolerance:e}: {run:.2?}");
        assert!(
            run.error < 20.0 && run.split.contains(split),
            "{name}, order {order}, tolerance {tolerance:e}: {run:?}"
        );
        assert!(order != 3 || run.split.contains("unsplit") == split.contains("unsplit"), "{name}: {run:?}");
    }
}

const N: usize = 20;

/// The five-point Laplacian on the nodes `(i, j)` of an `N × N` grid that `index` numbers.
fn laplacian(u: &[f64], index: impl Fn(usize, usize) -> Option<usize>, out: &mut [f64]) {
    let value = |i: usize, j: usize| (i < N && j < N).then(|| index(i, j)).flatten().map_or(0.0, |k| u[k]);
    for (i, j) in (0..N * N).map(|k| (k % N, k / N)) {
        if let Some(k) = index(i, j) {
            out[k] = (N * N) as f64
                * (value(i + 1, j) + value(i.wrapping_sub(1), j) + value(i, j + 1) + value(i, j.wrapping_sub(1))
                    - 4.0 * u[k]);
        }
    }
}

fn by_rows(i: usize, j: usize) -> Option<usize> {
    Some(j * N + i)
}

fn bump(k: usize) -> f64 {
    (-20.0 * from_centre(&[k % N, k / N].map(|i| (i + 1) as f64 / (N + 1) as f64)).powi(2)).exp()
}

#[test]
fn boundary_data_keeps_the_accuracy_of_the_declared_split() {
    for (heat, order) in (2..=4).flat_map(|order| [(Heat::new(2, 128), order), (Heat::new(3, 16), order)]) {
        let mut problem = unsplit(heat.problem().unwrap());
        fix_steps(&mut problem, 1.0, 80);
        let (declared, y) = with_order!(order, |Method| (
            heat.run::<Method>(80, Start::graded(), &|| ()).unwrap(),
            take_steps(&mut problem.adi::<Method, LineLU<f64>>().unwrap(), 80)
        ));
        println!("{heat:?}, order {order}: swapped {:.3e}, declared {declared:.3e}", heat.error(&y));
        assert!(heat.error(&y) < 3.0 * declared, "order {order}");
    }
}

/// The paper's problem with its boundary values as algebraic rows `0 = g(t) − u`.
#[test]
fn algebraic_rows_may_move() {
    let position = |k: usize| [k % N, k / N].map(|i| i as f64 / (N - 1) as f64);
    let is_edge = move |k: usize| position(k).iter().any(|&x| x == 0.0 || x == 1.0);
    let apply = move |u: &[f64], k: usize| {
        if is_edge(k) {
            -u[k]
        } else {
            ((N - 1) * (N - 1)) as f64 * (u[k - 1] + u[k + 1] + u[k - N] + u[k + N] - 4.0 * u[k])
        }
    };
    let data = move |k: usize, t: f64| if is_edge(k) { exact(&position(k), t) } else { forcing(&position(k), t) };
    // The initial boundary values are inconsistent on purpose.
    let y0 = (0..N * N).map(|k| if is_edge(k) { 0.0 } else { exact(&position(k), 0.0) }).collect();
    let mut problem = closures::<Sparse>(
        y0,
        move |u, t, out| (0..N * N).for_each(|k| out[k] = apply(u, k) + data(k, t)),
        move |_, _, v, out| (0..N * N).for_each(|k| out[k] = apply(v, k)),
    )
    .mass(move |v, _, _, beta, out| {
        (0..N * N).for_each(|k| out[k] = beta * out[k] + if is_edge(k) { 0.0 } else { v[k] })
    })
    .build()
    .unwrap();
    for order in 2..=4 {
        let run =
            outcome(&mut problem, order, 1e-7, 1.0, &(0..N * N).map(|k| exact(&position(k), 1.0)).collect::<Vec<_>>())
                .unwrap();
        assert!(run.error < 10.0 && run.split == "2 directions, 20 × 20" && run.steps < 1000, "{run:?}");
    }
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
    let expected: Vec<f64> = (0..N * N).map(|k| exact(&position(k), 1.0)).collect();
    assert!(rms_error(&run_to(&mut solver, 1.0).unwrap(), &expected) < 1e-6);
    assert!(solver.number_of_multigrid_cycles() >= 3 * solver.number_of_unsplit_steps());
}

#[test]
fn a_brusselator_with_periodic_ends() {
    let problem = unit_box(23)
        .boundaries(Boundary::periodic())
        .reaction(|u, _, _, _, r| {
            r.copy_from_slice(&[1.0 + u[0] * u[0] * u[1] - 4.4 * u[0], 3.4 * u[0] - u[0] * u[0] * u[1]])
        })
        .species(0)
        .diffusion(0.02)
        .init(Field::steady(|[x, y]: [f64; 2], _| 1.0 + 0.5 * (TAU * x).sin() * (TAU * y).cos()))
        .species(1)
        .diffusion(0.01)
        .init(Field::steady(|[x, _]: [f64; 2], _| 3.0 + (TAU * x).cos()));
    check("Brusselator", unsplit(problem.build().unwrap()), 5.0, "2 directions, 24 × 24, 2 species");
}

/// `2A ⇌ B` at a rate of 10⁵, with the species interleaved.
#[test]
fn stiff_kinetics() {
    let diffuse = |u: &[f64], out: &mut [f64]| {
        (0..2).for_each(|s| laplacian(u, |i, j| Some(2 * (j * N + i) + s), out));
        out.iter_mut().skip(1).step_by(2).for_each(|b| *b *= 0.1);
    };
    let react = |out: &mut [f64], k: usize, net: f64| {
        (out[2 * k], out[2 * k + 1]) = (out[2 * k] - 2e5 * net, out[2 * k + 1] + 1e5 * net)
    };
    let problem = closures::<Sparse>(
        (0..2 * N * N).map(|k| if k % 2 == 0 { bump(k / 2) } else { 0.0 }).collect(),
        move |u, _, out| {
            diffuse(u, out);
            (0..N * N).for_each(|k| react(out, k, u[2 * k] * u[2 * k] - u[2 * k + 1]));
        },
        move |u, _, v, out| {
            diffuse(v, out);
            (0..N * N).for_each(|k| react(out, k, 2.0 * u[2 * k] * v[2 * k] - v[2 * k + 1]));
        },
    );
    check("kinetics", problem.build().unwrap(), 0.1, "2 directions, 20 × 20, 2 species");
}

/// `u_t = Δ(u + 3u³)`.
fn nonlinear_diffusion() -> Closures<Sparse> {
    closures(
        (0..N * N).map(bump).collect(),
        |u, _, out| laplacian(&u.iter().map(|u| u + 3.0 * u.powi(3)).collect::<Vec<_>>(), by_rows, out),
        |u, _, v, out| {
            laplacian(&u.iter().zip(v).map(|(u, v)| (1.0 + 9.0 * u * u) * v).collect::<Vec<_>>(), by_rows, out)
        },
    )
}

#[test]
fn diffusion_that_depends_on_the_state_or_the_time() {
    check("nonlinear diffusion", nonlinear_diffusion().build().unwrap(), 0.1, "2 directions, 20 × 20");
    let awakening = Field::varying(|[x, _]: [f64; 2], t, _| 0.1 + 50.0 * (1.0 + x) * (t - 0.05).max(0.0).powi(2));
    check(
        "varying diffusion",
        unsplit(unit_box(20).diffusion(awakening).source(5.0).init(ball(0.3, 1.0, 0.0)).build().unwrap()),
        0.5,
        "2 directions, 20 × 20",
    );
}

/// The problem seems linear until `t = 0.01`, when a term begins that has no value at zero.
#[test]
fn a_nonlinear_term_may_begin_late() {
    let rate = |t: f64| 100.0 * (t - 0.01).max(0.0).powi(2);
    let problem = closures::<Sparse>(
        vec![1.0; N * N],
        move |u, t, out| {
            laplacian(u, by_rows, out);
            out.iter_mut().zip(u).filter(|_| t > 0.01).for_each(|(out, u)| *out -= rate(t) * u.ln());
        },
        move |u, t, v, out| {
            laplacian(v, by_rows, out);
            (0..N * N).for_each(|k| out[k] -= rate(t) * v[k] / u[k]);
        },
    );
    check("late term", problem.build().unwrap(), 0.1, "2 directions, 20 × 20");
}

/// The diffusivity triples during the run, so the Jacobian is refreshed many times.
#[test]
fn refreshing_the_jacobian_keeps_the_order() {
    let wave = |[x, y]: [f64; 2], t: f64| (2.0 * t).cos() * x * (1.0 - x) * y * (1.0 - y);
    let source = move |[x, y]: [f64; 2], t: f64, _: &[f64]| {
        2.0 * wave([x, y], t + PI / 4.0) + 2.0 * (1.0 + 2.0 * t) * (2.0 * t).cos() * (x * (1.0 - x) + y * (1.0 - y))
    };
    let make = || {
        unit_box(24)
            .diffusion(Field::varying(|_, t, _| 1.0 + 2.0 * t))
            .source(Field::varying(source))
            .init(Field::varying(move |x, t, _| wave(x, t)))
            .build()
            .unwrap()
    };
    let expected: Vec<f64> = make().eqn.positions().map(|x| wave([x[0], x[1]], 1.0)).collect();
    for order in 2..=4 {
        let errors = if order < 4 { [80, 320] } else { [160, 640] }.map(|steps| {
            let mut problem = unsplit(make());
            fix_steps(&mut problem, 1.0, steps);
            relative_error(
                &with_order!(order, |Method| take_steps(&mut problem.adi::<Method, LineLU<f64>>().unwrap(), steps)),
                &expected,
            )
        });
        assert!(
            errors[0] < 1e-2 && observed_orders(&errors)[0] / 2.0 > order as f64 - 0.4,
            "order {order}: {errors:?}"
        );
    }
    // With longer steps, order 4 cannot bear the change of the Jacobian within one.
    let mut problem = unsplit(make());
    fix_steps(&mut problem, 1.0, 80);
    let mut solver = problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap();
    assert!((0..80).any(|_| solver.step().is_err()) && matches!(solver.last_error(), Some(AdiError::Unstable { .. })));
}

#[test]
fn advection_at_cell_peclet_numbers_up_to_10() {
    for peclet in [0.1, 1.0, 10.0] {
        let blob = Field::steady(|[x, y]: [f64; 2], _| (-((x - 0.3).powi(2) + (y - 0.3).powi(2)) / 0.01).exp());
        let problem =
            unit_box(31).diffusion(1.0 / (32.0 * peclet)).advection_along(0, -1.0).advection_along(1, -0.7).init(blob);
        check(&format!("Péclet {peclet}"), unsplit(problem.build().unwrap()), 0.5, "2 directions, 31 × 31");
    }
}

#[test]
fn an_l_shaped_domain() {
    let is_inside = |i: usize, j: usize| i < N / 2 || j < N / 2;
    let packed =
        move |i: usize, j: usize| is_inside(i, j).then(|| j.min(N / 2) * N + j.saturating_sub(N / 2) * (N / 2) + i);
    check(
        "packed L",
        linear(vec![1.0; 3 * N * N / 4], move |u, out| laplacian(u, packed, out)).build().unwrap(),
        0.05,
        "unsplit",
    );
    let masked = move |u: &[f64], out: &mut [f64]| {
        out.fill(0.0);
        laplacian(u, |i, j| by_rows(i, j).filter(|_| is_inside(i, j)), out);
    };
    check("masked L", linear(vec![1.0; N * N], masked).build().unwrap(), 0.05, "2 directions, 20 × 20");
}

#[test]
fn shuffled_unknowns() {
    let mut order: Vec<usize> = (0..N * N).collect();
    order.sort_by(|&a, &b| noise(a).total_cmp(&noise(b)));
    let problem =
        linear((0..N * N).map(noise).collect(), move |u, out| laplacian(u, |i, j| Some(order[j * N + i]), out));
    check("shuffled", problem.build().unwrap(), 0.05, "unsplit: the Jacobian shows no grid");
}

/// A contrast of 1,000 holds the split to steps far shorter than this span.
#[test]
fn a_split_that_cannot_finish_is_left() {
    let mut problem = unsplit(
        unit_box::<2>(24)
            .diffusion(ball(0.26, 1e3, 1.0))
            .source(Field::varying(|_, t, _| 20.0 * t.cos()))
            .init(0.0)
            .build()
            .unwrap(),
    );
    let expected = by_bdf(&mut problem, 60.0);
    let mut solver = problem.adi::<AdiDimsim4, LineLU<f64>>().unwrap();
    let error = rms_error(&run_to(&mut solver, 60.0).unwrap(), &expected) / 1e-6;
    let (split, unsplit) = (solver.number_of_split_steps(), solver.number_of_unsplit_steps());
    println!("{split} split and {unsplit} unsplit steps");
    assert!(error < 20.0 && unsplit > 0, "{error} after {split} + {unsplit} steps");
}
