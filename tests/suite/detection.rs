//! What detection reads from a Jacobian, and that the answer is right whatever it reads.

use crate::common::*;

/// Diffusion of several species on a box, written by index arithmetic as a user would.
#[derive(Clone, Copy)]
struct Stencil {
    sides: &'static [usize],
    species: usize,
    is_interleaved: bool,
    ends: Ends,
    is_five_point: bool,
    /// The rate at which each species turns into the next.
    exchange: f64,
    /// The correlation of a mixed derivative in the first two directions.
    correlation: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Ends {
    Dirichlet,
    Neumann,
    Periodic,
}

const PLAIN: Stencil = Stencil {
    sides: &[14, 9],
    species: 1,
    is_interleaved: false,
    ends: Ends::Dirichlet,
    is_five_point: false,
    exchange: 0.0,
    correlation: 0.0,
};

impl Stencil {
    fn nodes(&self) -> usize {
        self.sides.iter().product()
    }

    fn neighbour(&self, node: usize, axis: usize, offset: isize) -> Option<usize> {
        let (stride, side) = (self.sides[..axis].iter().product::<usize>(), self.sides[axis] as isize);
        let own = (node / stride) as isize % side;
        let other = match self.ends {
            Ends::Dirichlet => Some(own + offset).filter(|k| (0..side).contains(k))?,
            Ends::Neumann => (own + offset).clamp(0, side - 1),
            Ends::Periodic => (own + offset).rem_euclid(side),
        };
        node.checked_add_signed((other - own) * stride as isize)
    }

    fn apply(&self, y: &[f64], out: &mut [f64]) {
        let index =
            |node: usize, s: usize| if self.is_interleaved { node * self.species + s } else { s * self.nodes() + node };
        let weights: &[(isize, f64)] = if self.is_five_point {
            &[(-2, -1.0 / 12.0), (-1, 4.0 / 3.0), (1, 4.0 / 3.0), (2, -1.0 / 12.0)]
        } else {
            &[(-1, 1.0), (1, 1.0)]
        };
        for (node, s) in (0..self.nodes()).flat_map(|node| (0..self.species).map(move |s| (node, s))) {
            let (value, own) = (|node: Option<usize>| node.map_or(0.0, |node| y[index(node, s)]), y[index(node, s)]);
            let along = |axis: usize| {
                weights
                    .iter()
                    .map(|&(offset, weight)| weight * (value(self.neighbour(node, axis, offset)) - own))
                    .sum::<f64>()
            };
            let mut rate: f64 = (0..self.sides.len()).map(along).sum();
            for (a, b) in [(1, 1), (1, -1), (-1, 1), (-1, -1)].into_iter().filter(|_| self.correlation != 0.0) {
                rate += 0.5
                    * self.correlation
                    * (a * b) as f64
                    * value(self.neighbour(node, 0, a).and_then(|node| self.neighbour(node, 1, b)));
            }
            out[index(node, s)] = (100.0 + 30.0 * s as f64 + 20.0 * (0.1 * node as f64).sin()) * rate;
            if self.exchange != 0.0 {
                out[index(node, s)] += self.exchange * (y[index(node, (s + 1) % self.species)] - own);
            }
        }
    }

    fn builder<M: Matrix<T = f64>>(self) -> Closures<M> {
        linear((0..self.nodes() * self.species).map(noise).collect(), move |y, out| self.apply(y, out))
    }

    fn check(self, expected: &str) {
        let mut problem = self.builder::<Sparse>().build().unwrap();
        let reference = by_bdf(&mut problem, 0.05);
        let run = outcome(&mut problem, 3, 1e-6, 0.05, &reference).unwrap();
        assert!(run.split == expected && run.error < 10.0 && run.steps < 700, "{expected}: {run:?}");
    }
}

#[test]
fn boxes_with_any_ends_and_stencils() {
    for (ends, is_five_point) in
        [Ends::Dirichlet, Ends::Neumann, Ends::Periodic].into_iter().flat_map(|ends| [(ends, false), (ends, true)])
    {
        let stencil = Stencil { ends, is_five_point, ..PLAIN };
        stencil.check("2 directions, 14 × 9");
        Stencil { sides: &[10, 16], ..stencil }.check("2 directions, 10 × 16");
        Stencil { sides: &[8, 6, 7], ..stencil }.check("3 directions, 8 × 6 × 7");
        Stencil { sides: &[40], ..stencil }.check("1 direction, 40, unsplit: one direction needs no split");
    }
}

#[test]
fn species_interleaved_or_in_blocks() {
    for (species, exchange) in [(2, 0.0), (2, 1e5), (3, 1.0), (4, 1e3)] {
        for (is_interleaved, ends) in
            [(true, Ends::Dirichlet), (true, Ends::Periodic), (false, Ends::Neumann), (false, Ends::Periodic)]
        {
            Stencil { species, is_interleaved, ends, exchange, ..PLAIN }
                .check(&format!("2 directions, 14 × 9, {species} species"));
        }
    }
}

#[test]
fn mixed_derivatives_are_explicit_unless_too_strong() {
    for ends in [Ends::Dirichlet, Ends::Periodic] {
        Stencil { correlation: 0.5, ends, ..PLAIN }.check("2 directions, 14 × 9");
        Stencil { correlation: -0.9, ends, ..PLAIN }
            .check("2 directions, 14 × 9, unsplit: the terms off the grid lines are too strong to be explicit");
    }
}

#[test]
fn the_multigrid_takes_every_box_that_is_detected() {
    let large = Stencil { sides: &[31, 22], ..PLAIN };
    for stencil in [
        Stencil { is_five_point: true, ends: Ends::Periodic, ..large },
        Stencil { species: 3, is_interleaved: true, exchange: 1e4, ends: Ends::Neumann, ..large },
        Stencil { species: 2, ..large },
        Stencil { correlation: -0.9, ends: Ends::Periodic, ..large },
        Stencil { sides: &[9, 3, 21], ends: Ends::Periodic, ..large },
    ] {
        let mut problem = stencil.builder::<Sparse>().build().unwrap();
        let expected = by_bdf(&mut problem, 0.5);
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
        assert!(rms_error(&run_to(&mut solver, 0.5).unwrap(), &expected) < 1e-5);
        let (steps, cycles) = (solver.number_of_unsplit_steps(), solver.number_of_multigrid_cycles());
        assert!(steps < 500 && (3 * steps..20 * steps).contains(&cycles), "{steps} steps, {cycles} cycles");
    }
}

#[test]
fn dense_matrices_and_other_linear_solvers() {
    let expected = by_bdf(&mut PLAIN.builder().build().unwrap(), 0.05);
    let problem = PLAIN.builder::<Dense>().build().unwrap();
    let mut solver = problem.adi::<AdiDimsim3, NalgebraLU<f64>>().unwrap();
    assert!(rms_error(&run_to(&mut solver, 0.05).unwrap(), &expected) < 1e-5);
    let split = solver.split();
    assert_eq!(
        (split.shape(), split.species(), split.implicit_partitions(), split.has_explicit_partition()),
        (&[14, 9][..], 1, 2, false)
    );
}

#[test]
fn the_user_may_state_the_shape_or_ask_for_no_split() {
    let mut problem =
        Stencil { species: 2, is_interleaved: true, exchange: 10.0, ..PLAIN }.builder::<Sparse>().build().unwrap();
    let expected = by_bdf(&mut problem, 0.05);
    let solver = |options| problem.adi_with::<AdiDimsim3, LineLU<f64>>(options);
    for (options, is_unsplit) in [
        (AdiOptions::new().shape(&[14, 9]), false),
        (AdiOptions::new().shape(&[9, 14]), true),
        (AdiOptions::new().unsplit(), true),
    ] {
        let mut solver = solver(options).unwrap();
        assert!(rms_error(&run_to(&mut solver, 0.05).unwrap(), &expected) < 1e-5);
        assert_eq!(solver.split().is_unsplit(), is_unsplit, "{}", solver.split());
    }
    for sides in [&[][..], &[0, 3], &[5, 5], &[usize::MAX, 2]] {
        assert!(matches!(solver(AdiOptions::new().shape(sides)), Err(AdiError::InvalidInput { .. })));
    }
}

#[test]
fn mass_matrices() {
    type Mass = fn(&[f64], f64, usize) -> f64;
    let cases: [(Mass, bool); 3] = [
        (|v, _, i| (1.0 + 3.0 * noise(i)) * v[i], false),
        (|v, t, i| (1.0 + 10.0 * t) * v[i], true),
        (|v, _, i| v[i] + 0.2 * v[(i + 1) % v.len()], true),
    ];
    for (mass, is_unsplit) in cases {
        let product = move |v: &[f64], _: &[f64], t: f64, beta: f64, out: &mut [f64]| {
            (0..v.len()).for_each(|i| out[i] = mass(v, t, i) + beta * out[i])
        };
        let mut problem = PLAIN.builder::<Sparse>().mass(product).build().unwrap();
        let expected = by_bdf(&mut problem, 0.05);
        let run = outcome(&mut problem, 3, 1e-6, 0.05, &expected).unwrap();
        assert!(run.error < 10.0 && run.split.contains("unsplit") == is_unsplit, "{run:?}");
    }
}
