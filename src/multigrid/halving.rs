//! A light V-cycle for symmetric links, in single precision. Each level halves one direction: the strongest.
//!
//! A plane that is dropped is eliminated as if that direction were the only one, which is exact for layers. The links
//! across it are shared among its two neighbours, so every level keeps a stencil of five or seven points, much as in
//! Ashby and Falgout's PFMG. Smoothing is by points. Where that is too weak, a measurement shows it, and lines take over.

use super::stencil::Stencil;
use crate::error::AdiError;
use crate::vector::{CHUNK, for_chunks, in_parallel, is_worth_threads, max_abs, vectorised, zeroed};

/// The damping of Jacobi's sweeps before and after the coarse correction. Together they are a Chebyshev polynomial.
const DAMPINGS: [f32; 2] = [0.6, 1.3];
/// Smoothing alone solves a level on which the links are no more than this share of any diagonal.
const DOMINANT_SHARE: f32 = 0.55;
/// One node in so many votes on the strongest direction.
const VOTER_SPACING: usize = 13;
/// Smaller values would make subnormal products. The largest diagonal and the largest residual are 1.
const NEGLIGIBLE: f32 = 1.0 / (1_u64 << 59) as f32;

/// Rounds what is negligible to zero, without a branch.
#[inline(always)]
fn flushed(value: f32) -> f32 {
    const OFFSET: f32 = NEGLIGIBLE / f32::EPSILON;
    value + OFFSET - OFFSET
}

/// A vector with zeros at both ends, so that every node has all its neighbours.
#[derive(Debug, Default)]
struct Padded {
    values: Vec<f32>,
    pad: usize,
}

impl Padded {
    fn reset(&mut self, size: usize, pad: usize) -> Result<(), AdiError> {
        if (self.values.len(), self.pad) != (size + 2 * pad, pad) {
            *self = Self { values: zeroed(size + 2 * pad)?, pad };
        }
        Ok(())
    }

    /// From a node on, which may lie in the padding.
    #[inline(always)]
    fn from(&self, node: usize, back: usize) -> &[f32] {
        &self.values[self.pad + node - back..]
    }

    #[inline(always)]
    fn run(&self, node: usize, back: usize, length: usize) -> &[f32] {
        &self.from(node, back)[..length]
    }

    fn inner_mut(&mut self) -> &mut [f32] {
        let end = self.values.len() - self.pad;
        &mut self.values[self.pad..end]
    }
}

/// `(A x)_i = sink_i x_i + Σ link_ij (x_i − x_j)`, on a box of up to three directions.
#[derive(Debug, Default)]
struct Level {
    sides: [usize; 3],
    /// Each at the node below its gap.
    links: [Padded; 3],
    sink: Padded,
    inverse_diagonal: Padded,
    /// The direction that the next level halves, and for each node the shares that it takes of its two neighbours along that.
    halved: usize,
    shares: [Padded; 2],
    b: Padded,
    x: Padded,
    scratch: Padded,
}

/// Calls `work(first fine node, is_strided, run)` on runs of the coarse nodes. See [`gather`].
fn for_coarse_runs(
    (sides, halved): ([usize; 3], usize),
    coarse: &mut [f32],
    work: impl Fn(usize, bool, &mut [f32]) + Sync,
) {
    let (stride, length): (usize, usize) = (sides[..halved].iter().product(), sides[halved]);
    let (kept, size) = (length.div_ceil(2), coarse.len());
    let run = if stride == 1 { kept } else { stride };
    let of_part = |offset: usize, part: &mut [f32]| {
        vectorised(
            #[inline(always)]
            |_| {
                let (mut block, mut plane) = (offset / (kept * stride), offset / stride % kept);
                for out in part.chunks_mut(run) {
                    work((block * length + 2 * plane) * stride, stride == 1, out);
                    (block, plane) = if stride == 1 || plane + 1 == kept { (block + 1, 0) } else { (block, plane + 1) };
                }
            },
        )
    };
    for_chunks(coarse, (size, (16 * CHUNK).next_multiple_of(run)), is_worth_threads(size), &of_part, |(), ()| ());
}

/// `out[k] = value(the streams at k)`, or at `2k` if the halved direction is the contiguous one.
#[inline(always)]
fn gather<const COUNT: usize>(
    is_strided: bool,
    streams: [&[f32]; COUNT],
    out: &mut [f32],
    value: impl Fn([f32; COUNT]) -> f32,
) {
    let (n, mut streams) = (out.len(), streams);
    if is_strided {
        streams.iter_mut().for_each(|stream| *stream = &stream[..2 * n]);
        (0..n).for_each(|k| out[k] = flushed(value(std::array::from_fn(|own| streams[own][2 * k]))));
    } else {
        streams.iter_mut().for_each(|stream| *stream = &stream[..n]);
        (0..n).for_each(|k| out[k] = flushed(value(std::array::from_fn(|own| streams[own][k]))));
    }
}

impl Level {
    fn size(&self) -> usize {
        self.sides.iter().product()
    }

    fn stride(&self, direction: usize) -> usize {
        self.sides[..direction].iter().product()
    }

    fn resize(&mut self, sides: [usize; 3]) -> Result<(), AdiError> {
        self.sides = sides;
        let longest = (0..3).filter(|&direction| sides[direction] > 1).map(|direction| self.stride(direction)).max();
        let (size, pad) = (self.size(), 2 * longest.unwrap_or(1) + 2);
        let Self { links, sink, inverse_diagonal, shares, b, x, scratch, .. } = self;
        let links = links.iter_mut().zip(sides).filter(|own| own.1 > 1).map(|own| own.0);
        links.chain(shares).chain([sink, inverse_diagonal, b, x, scratch]).try_for_each(|own| own.reset(size, pad))
    }

    fn directions(&self) -> impl Iterator<Item = usize> + use<> {
        let sides = self.sides;
        (0..3).filter(move |&direction| sides[direction] > 1)
    }

    /// The links of the nodes from one on: downwards and upwards.
    #[inline(always)]
    fn links_from(&self, direction: usize, node: usize) -> [&[f32]; 2] {
        [self.stride(direction), 0].map(|back| self.links[direction].from(node, back))
    }

    /// Finds the diagonal. Returns the direction to halve, unless smoothing is enough.
    fn prepare(&mut self) -> Option<usize> {
        let (mut inverse, size) = (std::mem::take(&mut self.inverse_diagonal), self.size());
        let work = |offset: usize, out: &mut [f32]| {
            vectorised(
                #[inline(always)]
                |_| {
                    out.fill(0.0);
                    for [down, up] in self.directions().map(|direction| self.links_from(direction, offset)) {
                        out.iter_mut().zip(down.iter().zip(up)).for_each(|(out, (down, up))| *out += down + up);
                    }
                    out.iter_mut().zip(self.sink.from(offset, 0)).fold(true, |is_dominant, (out, sink)| {
                        let links = std::mem::replace(out, 1.0 / (*out + sink).max(NEGLIGIBLE));
                        is_dominant & (links * *out <= DOMINANT_SHARE)
                    })
                },
            )
        };
        let is_dominant =
            for_chunks(inverse.inner_mut(), (size, 8 * CHUNK), is_worth_threads(size), &work, |a, b| a && b);
        self.inverse_diagonal = inverse;
        let votes = |direction: usize| -> f32 {
            let ([down, up], inverse) = (self.links_from(direction, 0), self.inverse_diagonal.from(0, 0));
            let spacing = if size > 100 * VOTER_SPACING { VOTER_SPACING } else { 1 };
            (0..size).step_by(spacing).map(|node| (down[node] + up[node]) * inverse[node]).sum()
        };
        let each = self.directions().filter(|_| !is_dominant).map(|direction| (votes(direction), direction));
        each.max_by(|a, b| a.0.total_cmp(&b.0)).map(|strongest| strongest.1)
    }

    fn coarsen(&mut self, halved: usize, coarse: &mut Self) -> Result<(), AdiError> {
        let (mut sides, stride, size) = (self.sides, self.stride(halved), self.size());
        (self.halved, sides[halved]) = (halved, sides[halved].div_ceil(2));
        coarse.resize(sides)?;
        let (links, sink, [below, above]) = (&self.links[halved], &self.sink, &mut self.shares);
        in_parallel(
            (below.inner_mut(), above.inner_mut()),
            size,
            #[inline(always)]
            |_, offset, (below, above)| {
                let nodes = links.from(offset, stride).iter().zip(links.from(offset, 0)).zip(sink.from(offset, 0));
                for ((below, above), ((down, up), sink)) in below.iter_mut().zip(above).zip(nodes) {
                    let inverse = 1.0 / (down + up + sink).max(NEGLIGIBLE);
                    (*below, *above) = (flushed(down * inverse), flushed(up * inverse));
                }
            },
        );
        self.restrict(&self.sink, coarse.sink.inner_mut());
        let [below, above] = &self.shares;
        for direction in coarse.directions() {
            let (links, next) = (&self.links[direction], self.stride(direction));
            for_coarse_runs(
                (self.sides, halved),
                coarse.links[direction].inner_mut(),
                #[inline(always)]
                |node, is_strided, out| {
                    if direction == halved {
                        let streams = [links.from(node, 0), above.from(node + stride, 0)];
                        return gather(is_strided, streams, out, |[link, share]| link * share);
                    }
                    let [before, after] =
                        [(above, node, stride), (below, node + stride, 0)].map(|(shares, node, back)| {
                            [links.from(node, back), shares.from(node, back), shares.from(node + next, back)]
                        });
                    let streams = [links.from(node, 0), before[0], before[1], before[2], after[0], after[1], after[2]];
                    gather(is_strided, streams, out, |[own, low, a, b, high, c, d]| {
                        own + 0.5 * (low * (a + b) + high * (c + d))
                    });
                },
            );
        }
        Ok(())
    }

    /// Gives each coarse node its own value and its shares of its neighbours'. Those across the end of a line are zero.
    fn restrict(&self, fine: &Padded, coarse: &mut [f32]) {
        let (stride, [below, above]) = (self.stride(self.halved), &self.shares);
        for_coarse_runs(
            (self.sides, self.halved),
            coarse,
            #[inline(always)]
            |node, is_strided, out| {
                let (before, after) = (
                    [fine, above].map(|own| own.from(node, stride)),
                    [fine, below].map(|own| own.from(node + stride, 0)),
                );
                let streams = [fine.from(node, 0), before[0], before[1], after[0], after[1]];
                gather(is_strided, streams, out, |[own, low, of_low, high, of_high]| {
                    own + low * of_low + high * of_high
                });
            },
        );
    }

    /// Adds the interpolant of a coarse vector to `x`.
    fn prolong(&mut self, coarse: &Padded) {
        let (stride, length, size) = (self.stride(self.halved), self.sides[self.halved], self.size());
        let (kept, run, [below, above]) = (length.div_ceil(2), if stride == 1 { length } else { stride }, &self.shares);
        let work = |offset: usize, part: &mut [f32]| {
            vectorised(
                #[inline(always)]
                |_| {
                    let (mut block, mut plane) = (offset / (length * stride), offset / stride % length);
                    for (x, node) in part.chunks_mut(run).zip((offset..).step_by(run)) {
                        let first = (block * kept + plane / 2) * stride;
                        let (low, high) = (coarse.from(first, 0), coarse.from(first + stride, 0));
                        let (below, above) = (&below.from(node, 0)[..run], &above.from(node, 0)[..run]);
                        if stride == 1 {
                            let (pairs, last) = x.as_chunks_mut::<2>();
                            let shares = below.as_chunks::<2>().0.iter().zip(above.as_chunks::<2>().0);
                            for ((pair, (below, above)), (low, high)) in
                                pairs.iter_mut().zip(shares).zip(low.iter().zip(high))
                            {
                                *pair = [pair[0] + low, pair[1] + (below[1] * low + above[1] * high)];
                            }
                            last.iter_mut().for_each(|x| *x += low[kept - 1]);
                        } else if plane % 2 == 0 {
                            x.iter_mut().zip(low).for_each(|(x, low)| *x += low);
                        } else {
                            let sides = below.iter().zip(low).zip(above.iter().zip(high));
                            x.iter_mut()
                                .zip(sides)
                                .for_each(|(x, ((below, low), (above, high)))| *x += below * low + above * high);
                        }
                        (block, plane) =
                            if stride == 1 || plane + 1 == length { (block + 1, 0) } else { (block, plane + 1) };
                    }
                },
            )
        };
        for_chunks(
            self.x.inner_mut(),
            (size, (16 * CHUNK).next_multiple_of(run)),
            is_worth_threads(size),
            &work,
            |(), ()| (),
        );
    }

    /// Sets the scratch vector to the residual, or with a `damping` to the next iterate of Jacobi's method.
    fn pass(&mut self, damping: Option<f32>) {
        let (mut scratch, mut own) = (std::mem::take(&mut self.scratch), self.directions());
        let out = scratch.inner_mut();
        match [own.next(), own.next(), own.next()] {
            [Some(a), Some(b), Some(c)] => self.pass_along([a, b, c], damping, out),
            [Some(a), Some(b), _] => self.pass_along([a, b], damping, out),
            [Some(a), ..] => self.pass_along([a], damping, out),
            _ => self.pass_along([], damping, out),
        }
        self.scratch = scratch;
    }

    fn pass_along<const COUNT: usize>(&self, directions: [usize; COUNT], damping: Option<f32>, out: &mut [f32]) {
        in_parallel(
            out,
            self.size(),
            #[inline(always)]
            move |simd, offset, out| {
                // The compiler vectorises the loops only if each stream is a variable of its own.
                let n = out.len();
                let (b, x, sink) = (self.b.run(offset, 0, n), self.x.run(offset, 0, n), self.sink.run(offset, 0, n));
                macro_rules! exchange {
                    ($place:literal) => {{
                        let direction = directions.get($place).map(|&own| (&self.links[own], self.stride(own)));
                        let (links, stride) = direction.unwrap_or((&self.x, 0));
                        let (down, lower) = (links.run(offset, stride, n), self.x.run(offset, stride, n));
                        let (up, upper) = (links.run(offset, 0, n), self.x.run(offset + stride, 0, n));
                        #[inline(always)]
                        move |k: usize, sum: f32| match $place < COUNT {
                            true => simd.mul_add(up[k], upper[k] - x[k], simd.mul_add(down[k], lower[k] - x[k], sum)),
                            false => sum,
                        }
                    }};
                }
                let (first, second, third) = (exchange!(0), exchange!(1), exchange!(2));
                let (inverse, out) = (self.inverse_diagonal.run(offset, 0, n), &mut out[..n]);
                let (kept, damping, unit) = damping.map_or((0.0, 0.0, 1.0), |damping| (1.0, damping, 0.0));
                for k in 0..n {
                    let residual = third(k, second(k, first(k, simd.mul_add(-sink[k], x[k], b[k]))));
                    out[k] = flushed(simd.mul_add(simd.mul_add(damping, inverse[k], unit), residual, kept * x[k]));
                }
            },
        );
    }

    fn smooth(&mut self, dampings: &[f32]) {
        for &damping in dampings {
            self.pass(Some(damping));
            std::mem::swap(&mut self.x, &mut self.scratch);
        }
    }
}

/// Takes the first level's `b` to its `x`.
fn cycle(levels: &mut [Level]) {
    let Some((level, below)) = levels.split_first_mut() else { return };
    let (size, Level { x, b, inverse_diagonal, .. }) = (level.size(), &mut *level);
    let first = if size == 1 { 1.0 } else { DAMPINGS[0] };
    in_parallel(
        x.inner_mut(),
        size,
        #[inline(always)]
        |_, offset, x| {
            let nodes = b.from(offset, 0).iter().zip(inverse_diagonal.from(offset, 0));
            x.iter_mut().zip(nodes).for_each(|(x, (b, inverse))| *x = first * inverse * b);
        },
    );
    level.smooth(&DAMPINGS[1..]);
    if let Some(next) = below.first_mut() {
        level.pass(None);
        level.restrict(&level.scratch, next.b.inner_mut());
        cycle(below);
        level.prolong(&below[0].x);
    }
    level.smooth(&DAMPINGS);
}

/// The levels for one shift.
#[derive(Debug)]
pub(super) struct Halvings {
    levels: Vec<Level>,
    depth: usize,
    /// The largest link and mass of the stencil, and the factor on the first level's links.
    largest: [f64; 2],
    scale: f64,
}

impl Halvings {
    /// `None` unless the stencil is symmetric conduction of one species on one rank, with no rings.
    pub fn new(stencil: &Stencil) -> Result<Option<Self>, AdiError> {
        let is_plain = stencil.links.iter().all(|links| !links.is_cyclic && links.down.is_none());
        let has_one_box =
            stencil.ranks.is_alone() && stencil.species.is_none() && (2..=3).contains(&stencil.links.len());
        if !(is_plain && has_one_box && stencil.leak.iter().all(|&leak| leak >= 0.0)) {
            return Ok(None);
        }
        let mut finest = Level::default();
        finest.resize(std::array::from_fn(|direction| {
            stencil.links.get(direction).map_or(1, |links| links.layout.length)
        }))?;
        let link = stencil.links.iter().map(|links| max_abs(&links.up)).fold(max_abs(&stencil.leak), f64::max);
        Ok(Some(Self { levels: vec![finest], depth: 0, largest: [link, max_abs(&stencil.mass)], scale: 0.0 }))
    }

    pub fn factorise(&mut self, stencil: &Stencil, shift: f64) -> Result<(), AdiError> {
        // A power of 2^8 seldom changes.
        let scale = (-8.0 * ((self.largest[0].max(shift * self.largest[1])).log2() / 8.0).ceil()).exp2();
        let (finest, size) = (&mut self.levels[0], stencil.size());
        if std::mem::replace(&mut self.scale, scale) != scale {
            for (own, links) in finest.links.iter_mut().zip(&stencil.links) {
                own.inner_mut().iter_mut().zip(&links.up).for_each(|(own, link)| *own = flushed((scale * link) as f32));
            }
        }
        in_parallel(
            finest.sink.inner_mut(),
            size,
            #[inline(always)]
            |_, offset, sink| {
                let nodes = stencil.mass[offset..].iter().zip(&stencil.leak[offset..]);
                sink.iter_mut()
                    .zip(nodes)
                    .for_each(|(sink, (mass, leak))| *sink = flushed((scale * (shift * mass + leak)) as f32));
            },
        );
        self.depth = 0;
        while let Some(halved) = self.levels[self.depth].prepare() {
            self.depth += 1;
            self.levels.resize_with(self.levels.len().max(self.depth + 1), Level::default);
            let (above, below) = self.levels.split_at_mut(self.depth);
            above[self.depth - 1].coarsen(halved, &mut below[0])?;
        }
        Ok(())
    }

    /// `x ≈ A⁻¹ b`.
    pub fn apply(&mut self, b: &[f64], x: &mut [f64]) {
        let size = max_abs(b).max(1e-290);
        let (inwards, outwards) = (size.recip(), size * self.scale);
        in_parallel(
            self.levels[0].b.inner_mut(),
            b.len(),
            #[inline(always)]
            |_, offset, own| own.iter_mut().zip(&b[offset..]).for_each(|(own, b)| *own = flushed((inwards * b) as f32)),
        );
        cycle(&mut self.levels[..=self.depth]);
        self.widen(outwards, x);
    }

    fn widen(&self, factor: f64, x: &mut [f64]) {
        in_parallel(
            x,
            self.levels[0].size(),
            #[inline(always)]
            |_, offset, x| {
                x.iter_mut().zip(self.levels[0].x.from(offset, 0)).for_each(|(x, &own)| *x = factor * f64::from(own))
            },
        );
    }

    /// See [`Hierarchy::fill_on_all_scales`](super::cycle::Hierarchy::fill_on_all_scales).
    pub fn fill_on_all_scales(&mut self, noise: impl Fn(usize) -> f64, x: &mut [f64]) {
        for depth in (0..=self.depth).rev() {
            let Some((level, below)) = self.levels[depth..=self.depth].split_first_mut() else { continue };
            let own = level.x.inner_mut();
            let size = own.len();
            own.iter_mut().enumerate().for_each(|(index, x)| *x = (0.25 + noise(size + index)) as f32);
            below.first().into_iter().for_each(|next| level.prolong(&next.x));
        }
        self.widen(1.0, x);
    }
}
