//! Every way through the line kernels, on grids whose sides fit no SIMD width, panel or slab.
//!
//! `u = (1 + t)(Σ x_k² + x_0 x_last)`. With coefficients that are linear in space its differences are exact,
//! and its partitions are linear in time, so that the steps are exact too.

use crate::common::*;

#[derive(Clone, Copy, Debug)]
struct Terms {
    /// How much the diffusivity varies. Above zero, each line has factors of its own.
    variation: f64,
    /// With a flow, the links no longer mirror each other.
    flow: f64,
    mixed: f64,
}

fn shape(x: &[f64]) -> f64 {
    x.iter().map(|x| x * x).sum::<f64>() + x[0] * x[x.len() - 1]
}

impl Terms {
    fn diffusivity(&self, x: &[f64]) -> f64 {
        1.0 + self.variation * x.iter().sum::<f64>()
    }

    /// `∂_k(a ∂_k u) + b ∂_k u` at `t = 0`.
    fn along(&self, x: &[f64], axis: usize) -> f64 {
        let last = x.len() - 1;
        let slope = 2.0 * x[axis] + if axis == 0 || axis == last { x[last - axis] } else { 0.0 };
        2.0 * self.diffusivity(x) + (self.variation + self.flow) * slope
    }

    /// The source at `t = 0`, and its rate of change.
    fn source(&self, x: &[f64]) -> [f64; 2] {
        let others = self.mixed + (0..x.len()).map(|axis| self.along(x, axis)).sum::<f64>();
        [shape(x) - others, -others]
    }

    fn problem<const D: usize>(self, sides: [usize; D]) -> GridProblem {
        let solution = Field::varying(|x: [f64; D], t, _| (1.0 + t) * shape(&x));
        let source = Field::varying(move |x: [f64; D], t, _| self.source(&x)[0] + t * self.source(&x)[1]);
        let mut grid = GridBuilder::new(sides.map(|points| Axis::uniform(0.0, 1.0, points + 2)))
            .diffusion(Field::steady(move |x: [f64; D], _| self.diffusivity(&x)));
        grid = (0..D).fold(grid, |grid, axis| grid.advection_along(axis, self.flow));
        if self.mixed != 0.0 {
            grid = grid.mixed(0, D - 1, self.mixed);
        }
        let mut problem =
            grid.source(source).boundaries(Boundary::dirichlet(solution.clone())).init(solution).build().unwrap();
        fix_steps(&mut problem, 0.03, 3);
        problem
    }
}

fn sample<const D: usize>(sides: [usize; D], function: impl Fn(&[f64]) -> f64) -> Vec<f64> {
    let point = |mut index: usize| {
        sides.map(|points| {
            let node = index % points + 1;
            index /= points;
            node as f64 / (points + 1) as f64
        })
    };
    (0..sides.iter().product()).map(|index| function(&point(index))).collect()
}

fn solve<const D: usize>(sides: [usize; D], terms: Terms) -> Vec<f64> {
    let derivative = |partition: usize, k: usize| {
        sample(sides, |x| match partition {
            _ if k > 1 => 0.0,
            _ if partition == D => terms.mixed,
            _ => terms.along(x, partition) + if partition + 1 == D { terms.source(x)[k] } else { 0.0 },
        })
    };
    let partitions = 0..D + usize::from(terms.mixed != 0.0);
    let start =
        Start::derivatives(partitions.map(|partition| (0..3).map(|k| derivative(partition, k)).collect()).collect());
    take_steps(&mut adi(&terms.problem(sides)).with_start(start).unwrap(), 3)
}

const ALL_TERMS: [Terms; 4] = [
    Terms { variation: 0.0, flow: 0.0, mixed: 0.0 },
    Terms { variation: 2.0, flow: 0.0, mixed: 0.0 },
    Terms { variation: 2.0, flow: 3.0, mixed: 0.0 },
    Terms { variation: 2.0, flow: 0.0, mixed: 0.5 },
];

fn check<const D: usize>(sides: [usize; D]) {
    for terms in ALL_TERMS {
        let error = relative_error(&solve(sides, terms), &sample(sides, |x| 1.03 * shape(x)));
        assert!(error < 1e-11, "{sides:?}, {terms:?}: {error:e}");
        let (problem, expected) = (terms.problem(sides), sample(sides, shape));
        let rates = problem.eqn.rhs().call(&problem.eqn.init().call(0.0), 0.0);
        let error = relative_error(&rates.clone_as_vec(), &expected);
        assert!(error < 1e-8, "the right-hand side of {sides:?}, {terms:?}: {error:e}");
    }
}

#[test]
fn planes_of_any_size_are_solved_exactly() {
    for sides in
        [[1, 9], [2, 2], [3, 41], [7, 7], [9, 1], [15, 17], [16, 8], [23, 301], [67, 99], [531, 13], [1100, 50]]
    {
        check(sides);
    }
}

/// The last box is large enough for threads, and for its seeds to pass by the cache.
#[test]
fn boxes_of_any_size_are_solved_exactly() {
    for sides in [[2, 3, 4], [5, 7, 130], [9, 32, 40], [19, 13, 27], [33, 65, 3], [530, 3, 9], [53, 51, 49]] {
        check(sides);
    }
    check([5, 17, 9, 11]);
}

/// A thread outside any pool shares the work in another way than one inside.
#[test]
fn results_do_not_depend_on_who_shares_the_work() {
    fn compare<const D: usize>(sides: [usize; D]) {
        let adaptive = |terms: Terms| {
            let mut problem = terms.problem(sides);
            (problem.ode_options.fixed_step, problem.ode_options.max_number_timesteps) = (false, 100);
            take_steps(&mut adi(&problem), 8)
        };
        for terms in ALL_TERMS {
            let in_pool = |threads: usize| {
                rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| adaptive(terms))
            };
            let outside = adaptive(terms);
            assert!(outside == in_pool(1) && outside == in_pool(3), "{sides:?}, {terms:?}");
        }
    }
    compare([251, 243]);
    compare([41, 39, 37]);
}
