//! `LineLU` against nalgebra's dense LU with pivoting.

use crate::common::*;
use nalgebra::{DMatrix, DVector};
use proptest::prelude::*;

struct Given(DMatrix<f64>, NalgebraContext);

impl LaLinearOp for Given {
    type T = f64;
    type V = NalgebraVec<f64>;
    type M = Dense;
    type C = NalgebraContext;

    fn nrows(&self) -> usize {
        self.0.nrows()
    }

    fn ncols(&self) -> usize {
        self.0.ncols()
    }

    fn context(&self) -> &NalgebraContext {
        &self.1
    }

    fn matrix_inplace(&self, y: &mut Dense) {
        *y = Dense::from_vec(self.nrows(), self.ncols(), self.0.as_slice().to_vec(), self.1);
    }
}

fn factorised(matrix: &DMatrix<f64>) -> LineLU<f64> {
    let mut lu = LineLU::default();
    diffsol_la::LinearSolver::<Dense>::set_linearisation(&mut lu, &Given(matrix.clone(), NalgebraContext::default()));
    lu
}

fn solve(lu: &LineLU<f64>, b: &[f64], is_transposed: bool) -> Result<Vec<f64>, LaError> {
    let mut x = NalgebraVec::from_slice(b, NalgebraContext::default());
    match is_transposed {
        false => diffsol_la::LinearSolver::<Dense>::solve_in_place(lu, &mut x)?,
        true => diffsol_la::LinearSolver::<Dense>::solve_transpose_in_place(lu, &mut x)?,
    }
    Ok(x.clone_as_vec())
}

/// Checks both solves, and returns whether they went by lines.
fn check(matrix: &DMatrix<f64>) -> bool {
    let (lu, b) = (factorised(matrix), DVector::from_fn(matrix.nrows(), |i, _| noise(i) - 0.3));
    for (is_transposed, dense) in [(false, matrix.clone()), (true, matrix.transpose())] {
        let expected = dense.lu().solve(&b).unwrap();
        assert!(relative_error(&solve(&lu, b.as_slice(), is_transposed).unwrap(), expected.as_slice()) < 1e-9);
    }
    lu.uses_lines()
}

/// Lines in the array `[blocks][length][stride]`, whose values repeat every `period` lines.
fn lines(
    [blocks, length, stride]: [usize; 3],
    half: usize,
    is_cyclic: bool,
    period: usize,
    diagonal: f64,
) -> DMatrix<f64> {
    let size = blocks * length * stride;
    DMatrix::from_fn(size, size, |i, j| {
        let place = |index: usize| (index / (length * stride) * stride + index % stride, index / stride % length);
        let ((line, k), (other, l)) = (place(i), place(j));
        let distance = if is_cyclic { k.abs_diff(l).min(length - k.abs_diff(l)) } else { k.abs_diff(l) };
        let value = 2.0 * noise((line % period * length + k) * length + l) - 1.0;
        if line != other || distance > half { 0.0 } else { value + if i == j { diagonal } else { 0.0 } }
    })
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn dominant_lines_take_the_fast_path(
        blocks in 1..4_usize, length in 1..14_usize, stride in prop::sample::select(vec![1, 2, 3, 16, 19]),
        half in 0..4_usize, is_cyclic: bool, period in prop::sample::select(vec![1, 2, 1000]),
    ) {
        prop_assert!(check(&lines([blocks, length, stride], half, is_cyclic, period, 8.0)));
    }

    #[test]
    fn lines_without_dominance_are_solved_too(length in 2..20_usize, stride in 1..4_usize, half in 1..3_usize, is_cyclic: bool) {
        check(&lines([2, length, stride], half, is_cyclic, 1000, 0.0));
    }
}

#[test]
fn many_lines_span_several_panels() {
    assert!(check(&lines([70, 20, 1], 1, false, 33, 4.0)));
    assert!(check(&lines([1, 2, 600], 1, false, 1000, 4.0)));
    assert!(check(&lines([1, 300, 1], 2, true, 1, 6.0)));
}

#[test]
fn small_pivots_and_other_matrices_take_the_slow_path() {
    for pivot in [0.0, 1e-14] {
        let mut matrix = lines([2, 6, 2], 1, false, 1000, 4.0);
        matrix[(12, 12)] = pivot;
        assert!(!check(&matrix));
    }
    assert!(!check(&(lines([12, 12, 1], 1, false, 1, 4.0) + lines([1, 12, 12], 1, false, 1, 4.0))));
}

#[test]
fn misuse_and_singular_matrices_are_errors() {
    let mut with_nan = DMatrix::identity(4, 4);
    with_nan[(2, 1)] = f64::NAN;
    for matrix in
        [DMatrix::zeros(4, 4), DMatrix::repeat(4, 4, 1.0), with_nan, DMatrix::identity(3, 3), DMatrix::identity(4, 5)]
    {
        assert!(solve(&factorised(&matrix), &[1.0, 2.0, 3.0, 4.0], false).is_err(), "{matrix}");
    }
    assert!(solve(&LineLU::default(), &[1.0], false).is_err());
}

#[test]
fn diffsols_own_solver_can_use_it() {
    let mut problem = unit_box::<1>(50).init(ball(0.2, 1.0, 0.0)).build().unwrap();
    let expected = by_bdf(&mut problem, 0.05);
    assert!(rms_error(&run_to(&mut problem.bdf::<LineLU<f64>>().unwrap(), 0.05).unwrap(), &expected) < 1e-5);
}
