//! Tridiagonal lines that go on in other ranks' boxes, solved by partitioning them at the cuts.
//!
//! The usual kernels solve each piece with zeros beyond its cuts. What the true values there add is their multiple of two
//! *spikes*, the piece's responses to a one beyond either end.

use super::layout::Layout;
use crate::ranks::{Chain, Interface, Response};
use crate::vector::{
    AdiScalar, CHUNK, LANES, Lanes, Pack, Stage, for_chunks, in_packs, is_worth_threads, vectorised, with_lanes,
};

/// The elements by which the requests to memory are ahead.
const AHEAD: usize = 512;

/// A spike decays towards subnormal numbers, and has no effect long before.
const NEGLIGIBLE_SPIKE: f64 = 1e-30;

/// The row `mass · x + below · (x − x_below) + above · (x − x_above)` as `[below, mass, above]`.
pub(crate) type Balance = [f64; 3];

/// The spikes of a few pieces, in the order `[position][lane]` of the rows, and the responses of each one's two ends.
///
/// At an end that is not among the `cuts`, the value beyond is zero. Diffusion takes no subtraction.
#[inline(always)]
pub(crate) fn find_spikes(
    row: impl Fn(usize) -> Balance,
    cuts: [bool; 2],
    [low, high]: [&mut [f64]; 2],
    ends: &mut [[Response; 2]],
) {
    let (width, size) = (ends.len(), low.len());
    let kept = |value: f64| if value.abs() < NEGLIGIBLE_SPIKE { 0.0 } else { value };
    // From the end, each value in terms of the one before it and the one above the piece. So too the last value.
    let (above_cut, own) = (f64::from(cuts[1]), Response { low: 1.0, high: 0.0, slack: 0.0 });
    ends.fill([Response { low: 0.0, high: above_cut, slack: 1.0 - above_cut }, own]);
    for first in (0..size).step_by(width).rev() {
        for (at, [next, last]) in (first..).zip(&mut *ends) {
            let [below, mass, above] = row(at);
            let (below, mass) = if first == 0 && !cuts[0] { (0.0, mass + below) } else { (below, mass) };
            let (passed, slack) = (above * next.high, mass + above * next.slack);
            let inverse = 1.0 / (below + passed + slack);
            *next = Response { low: below * inverse, high: kept(passed * inverse), slack: slack * inverse };
            *last = Response {
                low: kept(last.low * next.low),
                high: last.high + last.low * next.high,
                slack: last.slack + last.low * next.slack,
            };
            (low[at], high[at]) = (next.low, next.high);
        }
    }
    for at in width..size {
        (low[at], high[at]) = (kept(low[at] * low[at - width]), kept(high[at] + low[at] * high[at - width]));
    }
}

/// Where an unknown is in a spike. For the unknown past the last, this is the spike's length.
#[inline(always)]
fn spike_index(layout: &Layout, alike: usize, index: usize) -> usize {
    index.checked_div(alike).map_or(index, |run| run * layout.length + layout.position(index))
}

/// What it takes to complete the solves of a rank's pieces.
#[derive(Debug)]
pub(crate) struct CutLines<T> {
    layout: Layout,
    interface: Interface,
    /// The unknowns in each run of lines that are all alike, or zero if any may differ.
    alike: usize,
    /// For each end that is a cut: by run and position, or else like a vector.
    spikes: [Vec<T>; 2],
    /// How many positions from its end each is not zero at.
    reach: [usize; 2],
    /// For each line, and then the same by end.
    ends: Vec<[f64; 2]>,
    beyond: [Vec<T>; 2],
}

impl<T: AdiScalar> CutLines<T> {
    /// The memory of [`Self::new`], and of a factorisation.
    pub fn bytes(layout: &Layout, chain: &Chain, alike: usize) -> usize {
        let spikes = spike_index(layout, alike, layout.unknowns());
        let own = 2 * (spikes + layout.lines()) * size_of::<T>() + 5 * LANES * layout.length * size_of::<f64>();
        usize::from(chain.is_cut()) * (own + Interface::bytes(layout.lines()))
    }

    /// Unless the axis is whole. `alike` are the unknowns in each run of equal lines, or zero.
    pub fn new(layout: Layout, chain: &Chain, alike: usize) -> Option<Self> {
        let size = spike_index(&layout, alike, layout.unknowns());
        chain.is_cut().then(|| Self {
            layout,
            interface: Interface::new(chain.clone(), layout.lines()),
            alike,
            spikes: chain.cuts().map(|is_cut| vec![T::ZERO; usize::from(is_cut) * size]),
            reach: [0; 2],
            ends: vec![[0.0; 2]; layout.lines()],
            beyond: [(); 2].map(|()| vec![T::ZERO; layout.lines()]),
        })
    }

    /// `describe(line, rows)` writes the rows of a piece, with its links across the cuts.
    pub fn factorise(&mut self, describe: &dyn Fn(usize, &mut [Balance])) {
        let (layout @ Layout { length, stride, .. }, cuts) = (self.layout, self.interface.chain().cuts());
        let (mut responses, repeats) = (Vec::with_capacity(layout.lines()), (self.alike / length).max(1));
        let (mut rows, mut found) = (vec![[0.0; 3]; LANES * length], [(); 2].map(|()| vec![0.0; LANES * length]));
        self.reach = [0; 2];
        for first in (0..layout.lines() / repeats).step_by(LANES) {
            let (width, mut ends) = (LANES.min(layout.lines() / repeats - first), [[Response::default(); 2]; LANES]);
            (first..first + width).zip(rows.chunks_mut(length)).for_each(|(run, rows)| describe(run * repeats, rows));
            let row = |at: usize| rows[at % LANES * length + at / LANES];
            vectorised(
                #[inline(always)]
                |_| find_spikes(row, cuts, found.each_mut().map(|spike| &mut spike[..]), &mut ends),
            );
            responses.extend(ends[..width].iter().flat_map(|&own| std::iter::repeat_n(own, repeats)));
            let starts: [usize; LANES] =
                std::array::from_fn(|lane| spike_index(&layout, self.alike, layout.start((first + lane) * repeats)));
            for end in (0..2).filter(|&end| cuts[end]) {
                for (position, values) in found[end].chunks_exact(LANES).map(|row| &row[..width]).enumerate() {
                    let shift = position * if self.alike > 0 { 1 } else { stride };
                    starts
                        .iter()
                        .zip(values)
                        .for_each(|(start, &value)| self.spikes[end][start + shift] = T::of(value));
                    if values.iter().any(|&value| value != 0.0) {
                        self.reach[end] = self.reach[end].max([position + 1, length - position][end]);
                    }
                }
            }
        }
        self.interface.set(&responses);
    }

    /// Turns the solution of the pieces into that of the whole lines.
    pub fn complete(&mut self, x: &mut [T]) {
        self.join(x);
        self.add_spikes(T::ONE, x);
    }

    /// Corrects the value and the slope of a stage that has been solved as if its lines ended at the cuts.
    pub fn complete_stage(&mut self, stage: &mut Stage<'_, T>) {
        self.join(stage.y);
        if !stage.is_value_unused {
            self.add_spikes(T::ONE, stage.y);
        }
        self.add_spikes(T::of(stage.gamma.recip()), stage.f);
    }

    /// Finds the values beyond the cuts from the solution of the pieces.
    fn join(&mut self, x: &[T]) {
        for end in 0..2 {
            self.layout.face(end).enumerate().for_each(|(line, index)| self.ends[line][end] = x[index].as_f64());
        }
        self.interface.solve(&mut self.ends);
        for (end, beyond) in self.beyond.iter_mut().enumerate() {
            beyond.iter_mut().zip(&self.ends).for_each(|(beyond, own)| *beyond = T::of(own[end]));
        }
    }

    /// Adds a multiple of what those values bring.
    fn add_spikes(&self, factor: T, out: &mut [T]) {
        let (size, run) = (out.len(), if self.layout.stride == 1 { self.layout.length } else { self.layout.stride });
        let work = |offset: usize, out: &mut [T]| {
            with_lanes!(T, |lanes| {
                for (index, out) in (offset..).step_by(run).zip(out.chunks_exact_mut(run)) {
                    for end in (0..2).filter(|&end| self.reach[end] > 0) {
                        self.add_to_run(lanes, (end, index), factor, out);
                    }
                }
            });
        };
        for_chunks(out, (size, (16 * CHUNK).next_multiple_of(run)), is_worth_threads(size), &work, |(), ()| ());
    }

    /// For one end: to the contiguous line that begins at `index`, or else to one position of the lines that lie side by side there.
    #[inline(always)]
    fn add_to_run<L: Lanes<T>>(&self, lanes: L, (end, index): (usize, usize), factor: T, out: &mut [T]) {
        let (Layout { length, stride, .. }, reach) = (self.layout, self.reach[end]);
        let (spike, beyond) = (
            &self.spikes[end][spike_index(&self.layout, self.alike, index)..],
            &self.beyond[end][self.layout.line(index)..],
        );
        let positions = if end == 0 { 0..reach } else { length - reach..length };
        if stride == 1 {
            add(lanes, &mut out[positions.clone()], factor * beyond[0], &spike[positions], None);
        } else if positions.contains(&self.layout.position(index)) {
            let (factor, spike) = if self.alike > 0 { (factor * spike[0], None) } else { (factor, Some(spike)) };
            add(lanes, out, factor, beyond, spike);
        }
    }
}

/// `out += factor · values`, times `weights` if there are any.
#[inline(always)]
fn add<T: AdiScalar, L: Lanes<T>>(lanes: L, out: &mut [T], factor: T, values: &[T], weights: Option<&[T]>) {
    in_packs!(out.len(), |lanes, at| {
        lanes.simd().prefetch(out.as_ptr().wrapping_add(at + AHEAD), 1);
        let factor = match weights {
            Some(weights) => lanes.splat(factor) * lanes.load(weights, at),
            None => lanes.splat(factor),
        };
        factor.mul_add(lanes.load(values, at), lanes.load(out, at)).flushed().store(out, at);
    });
}
