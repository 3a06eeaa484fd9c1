//! Finite volumes on a rectangle, as a user's own `OdeEquations` with a mass matrix.

use diffsol_adi::diffsol::matrix::sparsity::MatrixSparsity;
use diffsol_adi::diffsol::{
    ConstantOp, FaerContext, FaerSparseMat, FaerVec, LinearOp, Matrix, NonLinearOp, NonLinearOpJacobian, OdeBuilder,
    OdeEquations, OdeEquationsRef, OdeSolverProblem, Op, UnitCallable, Vector,
};

type M = FaerSparseMat<f64>;
type V = FaerVec<f64>;
/// For a cell's column and row, its value and the time: a rate per volume, and its derivative by the value.
type Local = Box<dyn Fn([usize; 2], f64, f64) -> (f64, f64)>;

/// `C u_t = ∇·(k ∇u) + local`, with insulated edges.
pub struct Cells {
    columns: usize,
    /// The row, the column and the weight of each difference.
    links: Vec<(usize, usize, f64)>,
    capacities: Vec<f64>,
    local: Local,
    start: f64,
    context: FaerContext,
}

impl Cells {
    /// `material` gives a cell's `k` and `C`.
    pub fn problem(
        widths: [Vec<f64>; 2],
        material: impl Fn([usize; 2]) -> (f64, f64),
        local: impl Fn([usize; 2], f64, f64) -> (f64, f64) + 'static,
        start: f64,
    ) -> OdeSolverProblem<Self> {
        let (columns, size) = (widths[0].len(), widths[0].len() * widths[1].len());
        let cell = |index: usize| [index % columns, index / columns];
        let mut links = Vec::new();
        for (low, (axis, stride)) in (0..size).flat_map(|low| [(low, (0, 1)), (low, (1, columns))]) {
            if let Some(&[first, second]) = widths[axis].get(cell(low)[axis]..cell(low)[axis] + 2) {
                let conductance = 2.0 / (first / material(cell(low)).0 + second / material(cell(low + stride)).0);
                links.extend([(low, low + stride, conductance / first), (low + stride, low, conductance / second)]);
            }
        }
        let capacities = (0..size).map(|index| material(cell(index)).1).collect();
        let cells = Self { columns, links, capacities, local: Box::new(local), start, context: FaerContext::default() };
        OdeBuilder::<M>::new().build_from_eqn(cells).expect("the problem has no parameters")
    }

    fn local(&self, index: usize, u: &V, t: f64) -> (f64, f64) {
        (self.local)([index % self.columns, index / self.columns], u[index], t)
    }

    fn diffuse(&self, u: &V, out: &mut V) {
        self.links.iter().for_each(|&(row, column, weight)| out[row] += weight * (u[column] - u[row]));
    }

    fn positions(&self) -> Vec<(usize, usize)> {
        (0..self.nstates()).map(|row| (row, row)).chain(self.links.iter().map(|link| (link.0, link.1))).collect()
    }
}

impl Op for Cells {
    type T = f64;
    type V = V;
    type M = M;
    type C = FaerContext;

    fn context(&self) -> &FaerContext {
        &self.context
    }

    fn nstates(&self) -> usize {
        self.capacities.len()
    }

    fn nout(&self) -> usize {
        self.capacities.len()
    }

    fn nparams(&self) -> usize {
        0
    }
}

impl NonLinearOp for Cells {
    fn call_inplace(&self, u: &V, t: f64, out: &mut V) {
        (0..u.len()).for_each(|index| out[index] = self.local(index, u, t).0);
        self.diffuse(u, out);
    }
}

impl NonLinearOpJacobian for Cells {
    fn jac_mul_inplace(&self, u: &V, t: f64, v: &V, out: &mut V) {
        (0..u.len()).for_each(|index| out[index] = self.local(index, u, t).1 * v[index]);
        self.diffuse(v, out);
    }

    fn jacobian_inplace(&self, u: &V, t: f64, out: &mut M) {
        let mut values: Vec<f64> = (0..u.len()).map(|index| self.local(index, u, t).1).collect();
        for &(row, _, weight) in &self.links {
            values[row] -= weight;
            values.push(weight);
        }
        *out = M::try_from_triplets(u.len(), u.len(), self.positions(), values, self.context).expect("all are cells");
    }

    fn jacobian_sparsity(&self) -> Option<<M as Matrix>::Sparsity> {
        MatrixSparsity::<M>::try_from_indices(self.nstates(), self.nstates(), self.positions()).ok()
    }
}

impl LinearOp for Cells {
    fn gemv_inplace(&self, x: &V, _: f64, beta: f64, out: &mut V) {
        (0..x.len()).for_each(|index| out[index] = self.capacities[index] * x[index] + beta * out[index]);
    }

    fn matrix_inplace(&self, _: f64, out: &mut M) {
        *out = M::from_diagonal(&V::from_slice(&self.capacities, self.context));
    }

    fn sparsity(&self) -> Option<<M as Matrix>::Sparsity> {
        Some(MatrixSparsity::<M>::new_diagonal(self.nstates()))
    }
}

impl ConstantOp for Cells {
    fn call_inplace(&self, _: f64, out: &mut V) {
        out.fill(self.start);
    }
}

impl<'a> OdeEquationsRef<'a> for Cells {
    type Mass = &'a Cells;
    type Rhs = &'a Cells;
    type Init = &'a Cells;
    type Root = UnitCallable<M>;
    type Out = UnitCallable<M>;
    type Reset = UnitCallable<M>;
}

impl OdeEquations for Cells {
    fn rhs(&self) -> &Cells {
        self
    }

    fn mass(&self) -> Option<&Cells> {
        self.capacities.iter().any(|&capacity| capacity != 1.0).then_some(self)
    }

    fn init(&self) -> &Cells {
        self
    }

    fn set_params(&mut self, _: &V) {}

    fn get_params(&self, _: &mut V) {}
}
