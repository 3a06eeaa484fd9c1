//! One type of equations with every optional part, so that the solvers are compiled once for many programs.

use crate::common::*;
use diffsol::matrix::sparsity::MatrixSparsity;
use std::cell::RefCell;

type V = FaerVec<f64>;
/// `|y, p, t, out|`, and the length of `out`.
type Function = (Box<dyn Fn(&[f64], &[f64], f64, &mut [f64])>, usize);
/// `|y, p, v, out|`.
type Product = Box<dyn Fn(&[f64], &[f64], &[f64], &mut [f64])>;
pub type Problem = OdeSolverProblem<Model>;

/// What `jac_mul_inplace` does. The assembled Jacobian is always right.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Products {
    Right,
    /// Both Jacobians insist that the right-hand side was last called at their point.
    AfterTheRhs,
    Panic,
    Untouched,
    Nan,
}

pub struct Model {
    y0: Vec<f64>,
    p: Vec<f64>,
    rhs: Function,
    product: Product,
    pattern: Vec<(usize, usize)>,
    products: Products,
    last_call: RefCell<(Vec<f64>, f64)>,
    mass: Option<Vec<f64>>,
    functions: [Option<Function>; 3],
    context: FaerContext,
}

impl Model {
    pub fn new(
        y0: Vec<f64>,
        p: &[f64],
        rhs: impl Fn(&[f64], &[f64], f64, &mut [f64]) + 'static,
        product: impl Fn(&[f64], &[f64], &[f64], &mut [f64]) + 'static,
    ) -> Self {
        let (n, generic) = (y0.len(), (0..y0.len()).map(|k| 0.25 + 0.5 * noise(k)).collect::<Vec<_>>());
        let mut model = Self {
            rhs: (Box::new(rhs), n),
            product: Box::new(product),
            y0,
            p: p.to_vec(),
            pattern: Vec::new(),
            products: Products::Right,
            last_call: RefCell::default(),
            mass: None,
            functions: [None, None, None],
            context: FaerContext::default(),
        };
        for column in 0..n {
            let values = model.column(&generic, column);
            model.pattern.extend((0..n).filter(|&row| row == column || values[row] != 0.0).map(|row| (row, column)));
        }
        model
    }

    pub fn products(self, products: Products) -> Self {
        Self { products, ..self }
    }

    pub fn diagonal_mass(self, diagonal: Vec<f64>) -> Self {
        Self { mass: Some(diagonal), ..self }
    }

    fn with(mut self, index: usize, function: Function) -> Self {
        self.functions[index] = Some(function);
        self
    }

    pub fn with_root(self, root: impl Fn(&[f64]) -> f64 + 'static) -> Self {
        self.with(0, (Box::new(move |y, _, _, out| out[0] = root(y)), 1))
    }

    pub fn with_output(self, output: impl Fn(&[f64]) -> f64 + 'static) -> Self {
        self.with(1, (Box::new(move |y, _, _, out| out[0] = output(y)), 1))
    }

    pub fn with_reset(self, reset: impl Fn(&[f64], &mut [f64]) + 'static) -> Self {
        let length = self.y0.len();
        self.with(2, (Box::new(move |y, _, _, out| reset(y, out)), length))
    }

    pub fn problem(self) -> Problem {
        OdeBuilder::<Sparse>::new().p(self.p.clone()).build_from_eqn(self).unwrap()
    }

    fn column(&self, y: &[f64], column: usize) -> Vec<f64> {
        let (mut v, mut out) = (vec![0.0; y.len()], vec![0.0; y.len()]);
        v[column] = 1.0;
        (self.product)(y, &self.p, &v, &mut out);
        out
    }

    fn part(&self, index: usize) -> Option<Part<'_>> {
        self.functions[index].as_ref().map(|function| Part(self, function))
    }

    fn check_order(&self, y: &V, t: f64) {
        let is_cached = *self.last_call.borrow() == (y.clone_as_vec(), t);
        assert!(is_cached || self.products != Products::AfterTheRhs, "a Jacobian without its right-hand side");
    }
}

/// The five-point Laplacian on the unit square, with `outside` beyond the edges, or else insulated.
pub fn laplacian(u: &[f64], outside: Option<f64>, out: &mut [f64]) {
    let n = u.len().isqrt();
    let scale = (n + usize::from(outside.is_some())).pow(2) as f64;
    for (k, out) in out.iter_mut().enumerate() {
        let at = |i: usize, j: usize| if i < n && j < n { u[n * j + i] } else { outside.unwrap_or(u[k]) };
        let (i, j) = (k % n, k / n);
        *out = scale * (at(i + 1, j) + at(i.wrapping_sub(1), j) + at(i, j + 1) + at(i, j.wrapping_sub(1)) - 4.0 * u[k]);
    }
}

/// `u_t = Δu + source(u, t)` on `n²` nodes from 1, with `edge` on the faces. `slope` is the source's derivative.
pub fn heat(n: usize, edge: f64, source: impl Fn(f64, f64) -> f64 + 'static, slope: fn(f64) -> f64) -> Model {
    Model::new(
        vec![1.0; n * n],
        &[],
        move |u, _, t, out| {
            laplacian(u, Some(edge), out);
            out.iter_mut().zip(u).for_each(|(out, &u)| *out += source(u, t));
        },
        move |u, _, v, out| {
            laplacian(v, Some(0.0), out);
            (0..u.len()).for_each(|k| out[k] += slope(u[k]) * v[k]);
        },
    )
}

pub struct Part<'m>(&'m Model, &'m Function);

macro_rules! impl_op {
    ($type:ty, |$this:ident| $model:expr, $outputs:expr) => {
        impl Op for $type {
            type T = f64;
            type V = V;
            type M = Sparse;
            type C = FaerContext;

            fn context(&self) -> &FaerContext {
                let $this = self;
                &$model.context
            }

            fn nstates(&self) -> usize {
                let $this = self;
                $model.y0.len()
            }

            fn nout(&self) -> usize {
                let $this = self;
                $outputs
            }

            fn nparams(&self) -> usize {
                let $this = self;
                $model.p.len()
            }
        }
    };
}

impl_op!(Model, |this| this, this.functions[1].as_ref().unwrap_or(&this.rhs).1);
impl_op!(Part<'_>, |this| this.0, this.1.1);

impl NonLinearOp for Part<'_> {
    fn call_inplace(&self, y: &V, t: f64, out: &mut V) {
        out.for_each_batch_host([y], |out, [y], _| (self.1.0)(y, &self.0.p, t, out));
        self.0.last_call.replace((y.clone_as_vec(), t));
    }
}

impl NonLinearOpJacobian for Part<'_> {
    fn jac_mul_inplace(&self, y: &V, t: f64, v: &V, out: &mut V) {
        self.0.check_order(y, t);
        match self.0.products {
            Products::Panic => panic!("there is only an assembled Jacobian"),
            Products::Untouched => {}
            Products::Nan => out.fill(f64::NAN),
            _ => out.for_each_batch_host([y, v], |out, [y, v], _| (self.0.product)(y, &self.0.p, v, out)),
        }
    }

    fn jacobian_inplace(&self, y: &V, t: f64, out: &mut Sparse) {
        self.0.check_order(y, t);
        let (model, y, mut values) = (self.0, y.clone_as_vec(), Vec::new());
        for entries in model.pattern.chunk_by(|a, b| a.1 == b.1) {
            let column = model.column(&y, entries[0].1);
            values.extend(entries.iter().map(|&(row, _)| column[row]));
        }
        *out = Sparse::try_from_triplets(y.len(), y.len(), model.pattern.clone(), values, model.context).unwrap();
    }

    fn jacobian_sparsity(&self) -> Option<<Sparse as Matrix>::Sparsity> {
        MatrixSparsity::<Sparse>::try_from_indices(self.nstates(), self.nstates(), self.0.pattern.clone()).ok()
    }
}

impl LinearOp for Part<'_> {
    fn gemv_inplace(&self, x: &V, _: f64, beta: f64, out: &mut V) {
        self.0.mass.iter().flatten().enumerate().for_each(|(k, mass)| out[k] = mass * x[k] + beta * out[k]);
    }

    fn matrix_inplace(&self, _: f64, out: &mut Sparse) {
        *out = Sparse::from_diagonal(&V::from_slice(self.0.mass.as_ref().unwrap(), self.0.context));
    }

    fn sparsity(&self) -> Option<<Sparse as Matrix>::Sparsity> {
        Some(MatrixSparsity::<Sparse>::new_diagonal(self.nstates()))
    }
}

impl ConstantOp for Part<'_> {
    fn call_inplace(&self, _: f64, out: &mut V) {
        *out = V::from_slice(&self.0.y0, self.0.context);
    }
}

impl<'m> OdeEquationsRef<'m> for Model {
    type Mass = Part<'m>;
    type Rhs = Part<'m>;
    type Init = Part<'m>;
    type Root = Part<'m>;
    type Out = Part<'m>;
    type Reset = Part<'m>;
}

impl OdeEquations for Model {
    fn rhs(&self) -> Part<'_> {
        Part(self, &self.rhs)
    }

    fn mass(&self) -> Option<Part<'_>> {
        self.mass.as_ref().map(|_| self.rhs())
    }

    fn init(&self) -> Part<'_> {
        self.rhs()
    }

    fn root(&self) -> Option<Part<'_>> {
        self.part(0)
    }

    fn out(&self) -> Option<Part<'_>> {
        self.part(1)
    }

    fn reset(&self) -> Option<Part<'_>> {
        self.part(2)
    }

    fn set_params(&mut self, p: &V) {
        self.p = p.clone_as_vec();
    }

    fn get_params(&self, p: &mut V) {
        *p = V::from_slice(&self.p, self.context);
    }
}
