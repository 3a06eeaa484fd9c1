//! Explicit loops for the casting and the two reactions, as a user would write them. Each takes so many equal steps.

use crate::support::jobs::*;

/// A square or a cube of `side` nodes, with a layer of ghosts around it.
#[derive(Clone, Copy)]
struct Padded<const D: usize> {
    side: usize,
}

impl<const D: usize> Padded<D> {
    fn strides(self) -> [usize; D] {
        std::array::from_fn(|axis| (self.side + 2).pow(axis as u32))
    }

    /// Where each row of nodes begins.
    fn rows(self) -> Vec<usize> {
        let along = |rows: Vec<usize>, stride: &usize| {
            (1..=self.side).flat_map(|k| rows.iter().map(move |row| row + k * stride)).collect()
        };
        self.strides()[1..].iter().fold(vec![1], along)
    }

    fn sample(self, value: impl Fn([usize; D]) -> f64) -> Vec<f64> {
        let node = |index: usize| self.strides().map(|stride| (index / stride % (self.side + 2)).saturating_sub(1));
        (0..(self.side + 2).pow(D as u32)).map(|index| value(node(index))).collect()
    }

    fn inner(self, values: &[f64]) -> Vec<f64> {
        self.rows().into_iter().flat_map(|row| values[row..][..self.side].to_vec()).collect()
    }

    /// Copies a plane to a plane of ghosts, along every axis.
    fn fill_ghosts(self, values: &mut [f64], from: usize, to: usize) {
        values.chunks_mut(self.side + 2).for_each(|row| row[to] = row[from]);
        for &stride in &self.strides()[1..] {
            let blocks = values.chunks_mut(stride * (self.side + 2));
            blocks.for_each(|block| block.copy_within(from * stride..(from + 1) * stride, to * stride));
        }
    }

    /// The sum of the second differences at each node of a row.
    #[inline(always)]
    fn differences(self, values: &[f64], row: usize) -> impl Fn(usize) -> f64 {
        let own = &values[row..][..self.side];
        let sides =
            self.strides().map(|stride| [row - stride, row + stride].map(|start| &values[start..][..self.side]));
        move |k| sides.iter().fold(-2.0 * D as f64 * own[k], |sum, [below, above]| sum + (below[k] + above[k]))
    }
}

/// Euler's method on the enthalpy, in kelvins. The held faces are the low ghosts.
pub fn casting_by_euler(nodes: usize, end: f64, steps: usize) -> Vec<f64> {
    let (grid, latent) = (Padded::<3> { side: nodes - 1 }, 1.05e9 / 2.7e6);
    let (rows, factor) = (grid.rows(), end / steps as f64 * 150.0 / 2.7e6 * ((nodes - 1) as f64 / 0.2).powi(2));
    let (mut heat, mut u) = (grid.sample(|_| 700.0 + latent), grid.sample(|_| 300.0));
    rows.iter().for_each(|&row| u[row..][..grid.side].fill(700.0));
    let mut next = u.clone();
    for _ in 0..steps {
        grid.fill_ghosts(&mut u, grid.side - 1, grid.side + 1);
        for &row in &rows {
            let (differences, heat, next) =
                (grid.differences(&u, row), &mut heat[row..][..grid.side], &mut next[row..][..grid.side]);
            for k in 0..grid.side {
                heat[k] += factor * differences(k);
                next[k] = heat[k] - latent / (1.0 + latent) * (heat[k] - 659.5).clamp(0.0, 1.0 + latent);
            }
        }
        std::mem::swap(&mut u, &mut next);
    }
    grid.inner(&u)
}

/// Some species that diffuse and react on the unit square or cube.
struct Reactor<const D: usize, const SPECIES: usize, Rates> {
    grid: Padded<D>,
    is_periodic: bool,
    diffusion: [f64; SPECIES],
    rates: Rates,
}

impl<const D: usize, const SPECIES: usize, Rates: Fn([f64; SPECIES]) -> [f64; SPECIES]> Reactor<D, SPECIES, Rates> {
    fn cells(&self) -> f64 {
        (self.grid.side - usize::from(!self.is_periodic)) as f64
    }

    /// `out = base + h f(at)`, where the base is `at` unless it is given.
    fn stage(
        &self,
        rows: &[usize],
        h: f64,
        base: Option<&[Vec<f64>; SPECIES]>,
        at: &mut [Vec<f64>; SPECIES],
        out: &mut [Vec<f64>; SPECIES],
    ) {
        let (side, factors) = (self.grid.side, self.diffusion.map(|diffusion| h * diffusion * self.cells().powi(2)));
        for values in at.iter_mut() {
            self.grid.fill_ghosts(values, if self.is_periodic { side } else { 2 }, 0);
            self.grid.fill_ghosts(values, if self.is_periodic { 1 } else { side - 1 }, side + 1);
        }
        for &row in rows {
            let [own, base] = [&*at, base.unwrap_or(at)].map(|all| all.each_ref().map(|values| &values[row..][..side]));
            let out = out.each_mut().map(|values| &mut values[row..][..side]);
            for k in 0..side {
                let rates = (self.rates)(std::array::from_fn(|species| own[species][k]));
                (0..SPECIES).for_each(|species| out[species][k] = base[species][k] + h * rates[species]);
            }
            for (species, out) in out.into_iter().enumerate() {
                let differences = self.grid.differences(&at[species], row);
                (0..side).for_each(|k| out[k] += factors[species] * differences(k));
            }
        }
    }

    fn run(&self, start: fn([f64; D]) -> [f64; SPECIES], end: f64, (steps, is_midpoint): (usize, bool)) -> Vec<f64> {
        let sample = |species: usize| self.grid.sample(|node| start(node.map(|k| k as f64 / self.cells()))[species]);
        let (mut u, rows, h): ([_; SPECIES], _, _) =
            (std::array::from_fn(sample), self.grid.rows(), end / steps as f64);
        let (mut middle, mut next) = (u.clone(), u.clone());
        for _ in 0..steps {
            if is_midpoint {
                self.stage(&rows, 0.5 * h, None, &mut u, &mut middle);
                self.stage(&rows, h, Some(&u), &mut middle, &mut next);
            } else {
                self.stage(&rows, h, None, &mut u, &mut next);
            }
            std::mem::swap(&mut u, &mut next);
        }
        u.iter().flat_map(|values| self.grid.inner(values)).collect()
    }
}

/// By Euler's method, or by the midpoint rule.
pub fn three_species_by_loop(side: usize, end: f64, method: (usize, bool)) -> Vec<f64> {
    Reactor { grid: Padded { side }, is_periodic: false, diffusion: SPECIES_DIFFUSION, rates: species_rates }.run(
        species_start,
        end,
        method,
    )
}

pub fn gray_scott_by_midpoint(side: usize, end: f64, steps: usize) -> Vec<f64> {
    let reactor =
        Reactor { grid: Padded { side }, is_periodic: true, diffusion: GRAY_SCOTT_DIFFUSION, rates: gray_scott_rates };
    reactor.run(gray_scott_start, end, (steps, true))
}
