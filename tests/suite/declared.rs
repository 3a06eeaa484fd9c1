//! Declared splits, on `u_t = ∂_x((1 + u²) u_x) + ∂_y((1 + x) u_y) + g`, whose directions do not commute.
//!
//! `g` is chosen so that `u = cos t · sin πx · sin πy` solves the discrete system exactly.

use crate::common::*;
use diffsol_adi::{AdiScalar, Partition};

const N: usize = 12;
const DX: f64 = 1.0 / (N + 1) as f64;

fn solution(t: f64) -> Vec<f64> {
    let wave = |i: usize| (PI * (i + 1) as f64 * DX).sin();
    (0..N * N).map(|i| t.cos() * wave(i % N) * wave(i / N)).collect()
}

fn second_difference(u: &[f64], i: usize, stride: usize) -> f64 {
    let k = i / stride % N;
    (if k > 0 { u[i - stride] } else { 0.0 } - 2.0 * u[i] + if k + 1 < N { u[i + stride] } else { 0.0 }) / (DX * DX)
}

#[derive(Clone, Copy, PartialEq)]
enum Term {
    X,
    Y,
    Forcing,
    All,
}

impl Term {
    fn value(self, u: &[f64], t: f64) -> Vec<f64> {
        let sum = |a: Vec<f64>, sign: f64, b: Vec<f64>| a.iter().zip(b).map(|(a, b)| a + sign * b).collect::<Vec<_>>();
        match self {
            Self::X => Self::X.product(&vec![0.0; N * N], &u.iter().map(|u| u + u.powi(3) / 3.0).collect::<Vec<_>>()),
            Self::Y => Self::Y.product(u, u),
            Self::Forcing => sum(
                sum(solution(t + PI / 2.0), -1.0, Self::X.value(&solution(t), t)),
                -1.0,
                Self::Y.value(&solution(t), t),
            ),
            Self::All => sum(sum(Self::X.value(u, t), 1.0, Self::Y.value(u, t)), 1.0, Self::Forcing.value(u, t)),
        }
    }

    fn product(self, u: &[f64], v: &[f64]) -> Vec<f64> {
        let scaled: Vec<f64> = u.iter().zip(v).map(|(u, v)| (1.0 + u * u) * v).collect();
        let along_x =
            |i: usize| if matches!(self, Self::X | Self::All) { second_difference(&scaled, i, 1) } else { 0.0 };
        let along_y = |i: usize| {
            if matches!(self, Self::Y | Self::All) {
                (1.0 + (i % N + 1) as f64 * DX) * second_difference(v, i, N)
            } else {
                0.0
            }
        };
        (0..N * N).map(|i| along_x(i) + along_y(i)).collect()
    }

    fn problem<M: Matrix<T: AdiScalar>>(
        self,
    ) -> OdeSolverProblem<impl OdeEquationsImplicit<M = M, T = M::T, V = M::V, C = M::C>> {
        OdeBuilder::<M>::new()
            .rhs_implicit(
                move |u, _, t, out| narrow(&self.value(&widen(u), widen(&[t])[0]), out),
                move |u, _, _, v, out| narrow(&self.product(&widen(u), &widen(v)), out),
            )
            .init(|_, _, u| narrow(&solution(0.0), u), N * N)
            .build()
            .unwrap()
    }
}

fn widen<T: AdiScalar>(values: &[T]) -> Vec<f64> {
    values.iter().map(|value| value.to_f64().unwrap()).collect()
}

fn narrow<T: AdiScalar>(values: &[f64], out: &mut [T]) {
    out.iter_mut().zip(values).for_each(|(out, &value)| *out = T::from_f64(value).unwrap());
}

fn error<Method: AdiMethod, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>>(steps: usize) -> f64 {
    let [x, y, forcing, mut whole] = [Term::X, Term::Y, Term::Forcing, Term::All].map(Term::problem::<M>);
    whole.ode_options.fixed_step = true;
    narrow(&[1.0 / steps as f64], std::slice::from_mut(&mut whole.h0));
    let (x, y, forcing) = (x.eqn.rhs(), y.eqn.rhs(), forcing.eqn.rhs());
    let split = Split::new().nonlinear(&x).linear(&y).explicit(&forcing);
    let mut solver = whole.adi_split::<Method, LS>(split).unwrap();
    (0..steps).for_each(|_| _ = solver.step().unwrap());
    relative_error(&widen(&solver.state().y.clone_as_vec()), &solution(1.0))
}

#[test]
fn full_order_on_a_nonlinear_problem() {
    for order in 2..=4 {
        let errors =
            [80, 160, 320].map(|steps| with_order!(order, |Method| error::<Method, Sparse, LineLU<f64>>(steps)));
        println!("nonlinear, order {order}: {:.2?}", observed_orders(&errors));
        assert!(
            observed_orders(&errors).iter().all(|&observed| observed > order as f64 - 0.3),
            "order {order}: {errors:?}"
        );
    }
}

macro_rules! back_end {
    ($($name:ident: $matrix:ty, $solver:ty, $slack:expr;)*) => {$(paste::paste! {
        #[test]
        fn [<runs_on_ $name>]() {
            let (found, expected) = (error::<AdiDimsim2, $matrix, $solver>(40), error::<AdiDimsim2, Sparse, LineLU<f64>>(40));
            assert!((found - expected).abs() < $slack && found < 2e-3, "{found:e} against {expected:e}");
        }
    })*};
}

back_end! {
    nalgebra_with_its_lu: Dense, NalgebraLU<f64>, 1e-11;
    faer_with_sparse_lu: Sparse, FaerSparseLU<f64>, 1e-11;
    dense_faer_with_lines: FaerMat<f64>, LineLU<f64>, 1e-11;
    nalgebra_in_f32: NalgebraMat<f32>, LineLU<f32>, 2e-5;
    faer_in_f32: FaerSparseMat<f32>, LineLU<f32>, 2e-5;
}

#[test]
fn a_linear_partition_is_factorised_once_for_each_step_size() {
    let [y, mut whole] = [Term::Y, Term::Y].map(Term::problem::<Sparse>);
    fix_steps(&mut whole, 1.0, 50);
    let y = y.eqn.rhs();
    let mut solver = whole.adi_split::<AdiDimsim3, LineLU<f64>>(Split::new().linear(&y)).unwrap();
    take_steps(&mut solver, 20);
    let after_start = solver.get_statistics().number_of_linear_solver_setups;
    take_steps(&mut solver, 30);
    assert_eq!(solver.get_statistics().number_of_linear_solver_setups, after_start);
    assert_eq!(solver.get_statistics().number_of_nonlinear_solver_iterations, 0);
    assert!((8..16).contains(&after_start));
}

#[test]
fn false_declarations_are_errors() {
    let [x, y, forcing, whole] = [Term::X, Term::Y, Term::Forcing, Term::All].map(Term::problem::<Sparse>);
    let (x, y, forcing, all) = (x.eqn.rhs(), y.eqn.rhs(), forcing.eqn.rhs(), whole.eqn.rhs());
    let solver = |split| whole.adi_split::<AdiDimsim2, LineLU<f64>>(split);
    assert!(matches!(solver(Split::new().nonlinear(&x).linear(&y)), Err(AdiError::SplitMismatch { .. })));
    assert!(matches!(solver(Split::new().explicit(&all)), Err(AdiError::InvalidInput { .. })));
    let mut not_linear = solver(Split::new().linear(&x).linear(&y).explicit(&forcing)).unwrap();
    assert!(run_to(&mut not_linear, 1.0).is_err());
    assert!(matches!(not_linear.last_error(), Some(AdiError::NotLinear { partition: 0, .. })));
}

/// `y' = −rate · y²`, whose stage equation is a quadratic.
struct Quadratic(f64, NalgebraContext);

impl Op for Quadratic {
    type T = f64;
    type V = NalgebraVec<f64>;
    type M = Dense;
    type C = NalgebraContext;

    fn context(&self) -> &NalgebraContext {
        &self.1
    }

    fn nstates(&self) -> usize {
        1
    }

    fn nout(&self) -> usize {
        1
    }

    fn nparams(&self) -> usize {
        0
    }
}

impl NonLinearOp for Quadratic {
    fn call_inplace(&self, x: &Self::V, _: f64, y: &mut Self::V) {
        y[0] = -self.0 * x[0] * x[0];
    }
}

impl NonLinearOpJacobian for Quadratic {
    fn jac_mul_inplace(&self, x: &Self::V, _: f64, v: &Self::V, y: &mut Self::V) {
        y[0] = -2.0 * self.0 * x[0] * v[0];
    }
}

impl Partition for Quadratic {
    fn solve_stage(&self, _: f64, gamma: f64, y: &mut Self::V) -> Option<Result<(), DiffsolError>> {
        y[0] = 2.0 * y[0] / (1.0 + (1.0 + 4.0 * gamma * self.0 * y[0]).sqrt());
        Some(Ok(()))
    }
}

#[test]
fn many_partitions_may_bring_their_own_solve() {
    let problem = scalar(1.0, |y, _| -15.0 * y * y, |y| -30.0 * y).build().unwrap();
    let partitions = [1.0, 2.0, 3.0, 4.0, 5.0].map(|rate| Quadratic(rate, NalgebraContext::default()));
    let split = partitions.iter().fold(Split::new(), Split::implicit);
    let mut solver = problem.adi_split::<AdiDimsim3, NalgebraLU<f64>>(split).unwrap();
    assert!((run_to(&mut solver, 1.0).unwrap()[0] - 1.0 / 16.0).abs() < 1e-5);
    assert_eq!(solver.get_statistics().number_of_linear_solver_setups, 0);
    assert_eq!(solver.split().to_string(), "5 declared implicit partitions");
}
