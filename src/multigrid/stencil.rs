//! The operator of one level: links between neighbours on a box.

use super::cut::Cut;
use crate::lines::{Band, Centre, Entry, Layout};
use crate::ranks::{Chain, Ranks};
use crate::vector::{Simd, in_parallel};

/// Smoothing alone solves a level whose links are no more than this many times the rest of its diagonal.
pub(super) const DOMINANCE: f64 = 1.5;

/// The conductances along one direction, each stored at the unknown below its gap.
#[derive(Clone, Debug)]
pub(super) struct Links {
    /// Its place among the indices of the box.
    pub index: usize,
    pub layout: Layout,
    pub is_cyclic: bool,
    /// In the row of the unknown below the gap. Zero at the end of a line that is no ring.
    pub up: Vec<f64>,
    /// In the row of the unknown above the gap, unless that is the same.
    pub down: Option<Vec<f64>>,
    pub cut: Option<Cut>,
}

#[derive(Clone, Copy)]
pub(super) struct StencilRun {
    pub below: usize,
    pub above: usize,
    pub end: usize,
}

impl Links {
    pub fn chain(&self) -> Option<&Chain> {
        self.cut.as_ref().map(|cut| &cut.chain)
    }

    #[inline(always)]
    pub fn down(&self) -> &[f64] {
        self.down.as_deref().unwrap_or(&self.up)
    }

    /// The neighbours below and above an unknown, and the end of the run in which they stay that far away.
    ///
    /// Without rings the whole vector is taken as one, which the zero links cut into lines.
    #[inline(always)]
    pub fn run_from(&self, at: usize) -> StencilRun {
        let stride = self.layout.stride;
        let (ring, base) = match self.is_cyclic {
            true => (self.layout.block_size(), at - at % self.layout.block_size()),
            false => (self.up.len(), 0),
        };
        match at - base {
            // A rank may have a single plane.
            _ if ring == stride => StencilRun { below: at, above: at, end: base + ring },
            within if within < stride => {
                StencilRun { below: at + ring - stride, above: at + stride, end: base + stride }
            }
            within if within < ring - stride => {
                StencilRun { below: at - stride, above: at + stride, end: base + ring - stride }
            }
            _ => StencilRun { below: at - stride, above: at + stride - ring, end: base + ring },
        }
    }

    /// Visits every unknown with its neighbours below and above.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let mut at = 0;
        while at < self.up.len() {
            let StencilRun { below, above, end } = self.run_from(at);
            (0..end - at).for_each(|k| visit(at + k, below + k, above + k));
            at = end;
        }
    }

    /// Adds both links in the row of each unknown to `sums`.
    pub fn add_strengths(&self, sums: &mut [f64]) {
        let down = self.down();
        self.for_each(|index, below, _| sums[index] += self.up[index] + down[below]);
        self.add_links_out(sums);
    }

    /// Adds those that pass to other ranks.
    pub fn add_links_out(&self, sums: &mut [f64]) {
        if let Some(cut) = &self.cut {
            cut.rows(&self.layout).for_each(|(end, line, row)| sums[row] += cut.out[end][line]);
        }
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
    /// The ranks that have the rest of the level.
    pub ranks: Ranks,
    /// Every index of the box, the fastest first.
    pub layouts: Vec<Layout>,
    /// The index that counts the species.
    pub species: Option<Layout>,
    /// For each direction that is longer than one node, on all ranks together.
    pub links: Vec<Links>,
    pub couplings: Vec<Coupling>,
    pub mass: Vec<f64>,
    pub leak: Vec<f64>,
}

/// What fluxes are added to.
#[derive(Clone, Copy)]
enum StencilStart<'b> {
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

    /// With the unknowns of the other ranks.
    pub fn whole_size(&self) -> usize {
        self.links
            .iter()
            .filter_map(Links::chain)
            .fold(self.size(), |size, chain| size / chain.own().len() * chain.length())
    }

    /// `out = b − A x` on the unknowns from `offset` on, with zero for a missing `b`.
    #[inline(always)]
    fn residual_at(&self, simd: Simd, shift: f64, b: Option<&[f64]>, x: &[f64], offset: usize, out: &mut [f64]) {
        // One pass over all streams is up to twice as fast from memory as one for each direction.
        match &self.links[..] {
            [first, second] => self.fluxes_at(simd, [first, second], StencilStart::Rows { shift, b }, x, offset, out),
            [first, second, third] => {
                self.fluxes_at(simd, [first, second, third], StencilStart::Rows { shift, b }, x, offset, out)
            }
            all => {
                self.fluxes_at(simd, [], StencilStart::Rows { shift, b }, x, offset, out);
                for links in all {
                    self.fluxes_at(simd, [links], StencilStart::Out, x, offset, out);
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
        start: StencilStart<'_>,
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
            for ((streams, links), StencilRun { below, above, .. }) in streams.iter_mut().zip(directions).zip(runs) {
                *streams = [&links.up[at..][..n], &x[above..][..n], &links.down()[below..][..n], &x[below..][..n]];
            }
            let (shift, b, share) = match start {
                StencilStart::Rows { shift, b } => {
                    (Some(shift), b.map_or(own, |b| &b[at..][..n]), f64::from(b.is_some()))
                }
                StencilStart::Out => (None, own, 0.0),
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
            &mut *out,
            x.len(),
            #[inline(always)]
            |simd, offset, out| self.residual_at(simd, shift, b, x, offset, out),
        );
        for (layout, cut) in self.links.iter().filter_map(|links| Some((&links.layout, links.cut.as_ref()?))) {
            let beyond = cut.beyond(layout, |index| x[index]);
            cut.rows(layout).for_each(|(end, line, row)| out[row] += cut.out[end][line] * (beyond[end][line] - x[row]));
        }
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
        let shifts = (0..self.size()).map(|i| (strengths[i] / ratio - leak(i)) / self.mass[i]);
        self.ranks.max(shifts.fold(f64::NEG_INFINITY, f64::max))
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

    pub fn coupling_reach(&self) -> Option<usize> {
        self.couplings.iter().map(|coupling| coupling.distance.unsigned_abs()).max()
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
