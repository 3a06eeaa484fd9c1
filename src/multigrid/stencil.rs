//! The operator of one level: links between neighbours on a box.

use crate::error::AdiError;
use crate::lines::{Band, Centre, Entry, Layout, LineFactors};
use crate::vector::{Simd, in_parallel, require_memory};

/// The conductances along one direction, each stored at the unknown below its gap.
#[derive(Clone, Debug)]
pub(super) struct Links {
    pub layout: Layout,
    pub is_cyclic: bool,
    /// In the row of the unknown below the gap. Zero at the end of a line that is no ring.
    pub up: Vec<f64>,
    /// In the row of the unknown above the gap, unless that is the same.
    pub down: Option<Vec<f64>>,
}

#[derive(Clone, Copy)]
pub(super) struct Run {
    pub below: usize,
    pub above: usize,
    pub end: usize,
}

impl Links {
    #[inline(always)]
    pub fn down(&self) -> &[f64] {
        self.down.as_deref().unwrap_or(&self.up)
    }

    /// The neighbours below and above an unknown, and the end of the run in which they stay that far away.
    ///
    /// Without rings the whole vector is taken as one, which the zero links cut into lines.
    #[inline(always)]
    pub fn run_from(&self, at: usize) -> Run {
        let stride = self.layout.stride;
        let (ring, base) = match self.is_cyclic {
            true => (self.layout.block_size(), at - at % self.layout.block_size()),
            false => (self.up.len(), 0),
        };
        match at - base {
            within if within < stride => Run { below: at + ring - stride, above: at + stride, end: base + stride },
            within if within < ring - stride => {
                Run { below: at - stride, above: at + stride, end: base + ring - stride }
            }
            _ => Run { below: at - stride, above: at + stride - ring, end: base + ring },
        }
    }

    /// Visits every unknown with its neighbours below and above.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let mut at = 0;
        while at < self.up.len() {
            let Run { below, above, end } = self.run_from(at);
            (0..end - at).for_each(|k| visit(at + k, below + k, above + k));
            at = end;
        }
    }

    /// Adds both links in the row of each unknown to `sums`.
    pub fn add_strengths(&self, sums: &mut [f64]) {
        let down = self.down();
        self.for_each(|index, below, _| sums[index] += self.up[index] + down[below]);
    }
}

/// The Jacobian's entries between species at one node, `distance` species apart.
#[derive(Clone, Debug)]
pub(super) struct Coupling {
    pub distance: isize,
    pub values: Vec<f64>,
}

/// `(A x)_i = (shift·mass_i + leak_i) x_i + Σ link_ij (x_i − x_j) − Σ coupling_ij x_j`.
///
/// Rows are multiplied by their cell's volume, so those of merged cells add up.
#[derive(Clone, Debug)]
pub(super) struct Stencil {
    /// Every index of the box, the fastest first.
    pub layouts: Vec<Layout>,
    /// The index that counts the species.
    pub species: Option<Layout>,
    /// For each direction that is longer than one node.
    pub links: Vec<Links>,
    pub couplings: Vec<Coupling>,
    pub mass: Vec<f64>,
    pub leak: Vec<f64>,
}

/// What fluxes are added to.
#[derive(Clone, Copy)]
enum Start<'b> {
    /// `b − (shift·mass + leak) x`.
    Rows {
        shift: f64,
        b: Option<&'b [f64]>,
    },
    Out,
}

impl Stencil {
    pub fn size(&self) -> usize {
        self.mass.len()
    }

    /// `out = b − A x` on the unknowns from `offset` on, with zero for a missing `b`.
    #[inline(always)]
    fn residual_at(&self, simd: Simd, shift: f64, b: Option<&[f64]>, x: &[f64], offset: usize, out: &mut [f64]) {
        // One pass over all streams is up to twice as fast from memory as one for each direction.
        match &self.links[..] {
            [first, second] => self.fluxes_at(simd, [first, second], Start::Rows { shift, b }, x, offset, out),
            [first, second, third] => {
                self.fluxes_at(simd, [first, second, third], Start::Rows { shift, b }, x, offset, out)
            }
            all => {
                self.fluxes_at(simd, [], Start::Rows { shift, b }, x, offset, out);
                for links in all {
                    self.fluxes_at(simd, [links], Start::Out, x, offset, out);
                }
            }
        }
        for coupling in &self.couplings {
            let step = self.step(coupling);
            let first = offset.max((-step).max(0) as usize);
            let end = (offset + out.len()).min(x.len() - step.max(0) as usize);
            if first < end {
                let terms = coupling.values[first..end].iter().zip(&x[first.wrapping_add_signed(step)..]);
                out[first - offset..].iter_mut().zip(terms).for_each(|(out, (value, x))| *out += value * x);
            }
        }
    }

    /// `out = start + Σ link_ij (x_j − x_i)` over some of the directions.
    #[inline(always)]
    fn fluxes_at<const COUNT: usize>(
        &self,
        simd: Simd,
        directions: [&Links; COUNT],
        start: Start<'_>,
        x: &[f64],
        offset: usize,
        out: &mut [f64],
    ) {
        let (mut at, end) = (offset, offset + out.len());
        while at < end {
            let runs = directions.map(|links| links.run_from(at));
            let n = runs.iter().fold(end, |end, run| end.min(run.end)) - at;
            let (out, own) = (&mut out[at - offset..][..n], &x[at..][..n]);
            let (mass, leak) = (&self.mass[at..][..n], &self.leak[at..][..n]);
            let mut streams = [[own; 4]; COUNT];
            for ((streams, links), Run { below, above, .. }) in streams.iter_mut().zip(directions).zip(runs) {
                *streams = [&links.up[at..][..n], &x[above..][..n], &links.down()[below..][..n], &x[below..][..n]];
            }
            let (shift, b, share) = match start {
                Start::Rows { shift, b } => (Some(shift), b.map_or(own, |b| &b[at..][..n]), f64::from(b.is_some())),
                Start::Out => (None, own, 0.0),
            };
            for k in 0..n {
                let mut flux = 0.0;
                for [up, upper, down, lower] in streams {
                    flux = simd.mul_add(up[k], upper[k] - own[k], simd.mul_add(down[k], lower[k] - own[k], flux));
                }
                out[k] = flux
                    + match shift {
                        Some(shift) => simd.mul_add(-simd.mul_add(shift, mass[k], leak[k]), own[k], share * b[k]),
                        None => out[k],
                    };
            }
            at += n;
        }
    }

    /// `out = b − A x`.
    pub fn residual(&self, shift: f64, b: Option<&[f64]>, x: &[f64], out: &mut [f64]) {
        in_parallel(
            out,
            x.len(),
            #[inline(always)]
            |simd, offset, out| self.residual_at(simd, shift, b, x, offset, out),
        );
    }

    /// From a coupling's row to its column.
    #[inline(always)]
    pub fn step(&self, coupling: &Coupling) -> isize {
        coupling.distance * self.species.map_or(0, |layout| layout.stride as isize)
    }

    /// The least shift at which each row's links are no more than `ratio` times the rest of its diagonal.
    pub fn dominant_shift(&self, ratio: f64) -> f64 {
        let mut strengths = vec![0.0; self.size()];
        self.links.iter().for_each(|links| links.add_strengths(&mut strengths));
        // A fast reaction may hold a sum of species, which only the links can move.
        let leak = |index: usize| if self.couplings.is_empty() { self.leak[index] } else { 0.0 };
        (0..self.size()).map(|i| (strengths[i] / ratio - leak(i)) / self.mass[i]).fold(f64::NEG_INFINITY, f64::max)
    }

    /// How many vectors it holds.
    pub fn vectors(&self) -> usize {
        2 + self.couplings.len() + self.links.iter().map(|links| 1 + usize::from(links.down.is_some())).sum::<usize>()
    }

    /// The lines of each direction, and then those across the species.
    pub fn smoothed_lines(&self) -> impl Iterator<Item = (Layout, Band)> {
        let line = |links: &Links| (links.layout, Band { half: 1, is_cyclic: links.is_cyclic, centre: Centre::RowSum });
        let block = |(layout, half)| (layout, Band { half, is_cyclic: false, centre: Centre::Diagonal });
        self.links.iter().map(line).chain(self.species.zip(self.coupling_reach()).map(block))
    }

    fn coupling_reach(&self) -> Option<usize> {
        self.couplings.iter().map(|coupling| coupling.distance.unsigned_abs()).max()
    }

    /// Each smoother is `A` without the entries that leave its lines. `centre` is overwritten.
    pub fn factorise(&self, shift: f64, smoothers: &mut [LineFactors], centre: &mut [f64]) -> Result<(), AdiError> {
        for (own, smoother) in smoothers.iter_mut().enumerate() {
            require_memory(smoother.factor_bytes())?;
            (0..self.size()).for_each(|index| centre[index] = shift * self.mass[index] + self.leak[index]);
            let across = self.links.iter().enumerate().filter(|(direction, _)| *direction != own);
            across.for_each(|(_, links)| links.add_strengths(centre));
            let Some(links) = self.links.get(own) else {
                let half = self.coupling_reach().unwrap_or(0) as isize;
                let in_slot = |slot: isize| self.couplings.iter().find(|coupling| coupling.distance == slot - half);
                let slots: Vec<_> = (0..=2 * half).map(in_slot).collect();
                smoother.factorise(|index, _, slot| match slots[slot] {
                    _ if slot as isize == half => centre[index],
                    coupling => coupling.map_or(0.0, |coupling| -coupling.values[index]),
                });
                continue;
            };
            let (Layout { length, stride, .. }, down) = (links.layout, links.down());
            smoother.factorise(|index, position, slot| match slot {
                0 => -down[if position == 0 { index + (length - 1) * stride } else { index - stride }],
                1 => centre[index],
                _ => -links.up[index],
            });
        }
        Ok(())
    }

    /// The entries of `A`; one position may come more than once, to be summed.
    pub fn entries(&self, shift: f64) -> Vec<Entry> {
        let diagonal = |row: usize| Entry { row, column: row, value: shift * self.mass[row] + self.leak[row] };
        let mut entries: Vec<Entry> = (0..self.size()).map(diagonal).collect();
        for links in &self.links {
            links.for_each(|row, below, above| {
                for (column, link) in [(below, links.down()[below]), (above, links.up[row])] {
                    entries[row].value += link;
                    entries.push(Entry { row, column, value: -link });
                }
            });
        }
        for coupling in &self.couplings {
            let column = |row: usize| row.wrapping_add_signed(self.step(coupling));
            let values = coupling.values.iter().enumerate();
            entries.extend(values.map(|(row, value)| Entry { row, column: column(row), value: -value }));
        }
        entries.retain(|entry| entry.value != 0.0);
        entries
    }
}
