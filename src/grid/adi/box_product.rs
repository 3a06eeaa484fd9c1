//! A sweep of an explicit step with the sum of the directions' matrices, in one pass over the rows of a box.
//!
//! A row is a line along the first direction. Rows with equal coefficients share them, so that uniform and layered
//! bodies read next to nothing but the vectors.

use crate::lines::{Layout, LineMatrix};
use crate::split::Sweep;
use crate::vector::{AdiScalar, LANES, Lanes, Pack, Portable, Simd, with_lanes};
use std::collections::HashMap;

/// The most directions beside the first.
const MOST_ACROSS: usize = 3;

#[derive(Clone, Copy, Default)]
struct Row {
    /// Where its coefficients begin. For each pack, these are the row sums and the links down and up along the row.
    along: usize,
    /// The same for the links in the other directions, and the step to the next pack's. It is zero if they are equal.
    across: (usize, usize),
    /// Where its neighbours below and above begin.
    neighbours: [[usize; 2]; MOST_ACROSS],
}

pub(super) struct BoxProduct<T> {
    length: usize,
    across: usize,
    rows: Vec<Row>,
    coefficients: Vec<T>,
    /// For each row of a ring, the links from its first node to its last and back.
    wraps: Vec<[T; 2]>,
    zeros: Vec<T>,
}

fn are_equal<T: AdiScalar>(a: &[T], b: &[T]) -> bool {
    a.iter().zip(b).all(|(&a, &b)| (a - b).magnitude() <= T::of(4.0 * f64::EPSILON) * a.magnitude())
}

/// Coefficients, of which those that differ only by rounding are stored once.
struct Pool<T> {
    values: Vec<T>,
    known: HashMap<(usize, [u64; 2]), usize>,
}

impl<T: AdiScalar> Pool<T> {
    fn place(&mut self, own: &[T]) -> usize {
        let coarse = |value: &T| value.as_f64().to_bits().wrapping_add(1 << 7) >> 8;
        let add = |[sum, moment]: [u64; 2], bits: u64| [sum.wrapping_add(bits), moment.wrapping_add(sum)];
        let start =
            *self.known.entry((own.len(), own.iter().map(coarse).fold([0; 2], add))).or_insert(self.values.len());
        if start < self.values.len() && are_equal(own, &self.values[start..]) {
            return start;
        }
        self.values.extend_from_slice(own);
        self.values.len() - own.len()
    }
}

/// Where the packs of a row begin, and their width. The last may overlap the one before it.
fn packs(length: usize) -> (impl Iterator<Item = usize>, usize) {
    let width = if length < LANES { 1 } else { LANES };
    ((0..length).step_by(width).map(move |at| at.min(length - width)), width)
}

impl<T: AdiScalar> BoxProduct<T> {
    /// The most memory that it takes for so many directions.
    pub fn bytes(first: &Layout, directions: usize) -> usize {
        let coefficients = (2 * directions + 1) * first.length.next_multiple_of(LANES) * size_of::<T>();
        first.lines() * (2 * coefficients + size_of::<Row>())
    }

    /// From tridiagonal matrices with row sums: that of the first direction, if any, and some others.
    pub fn new(first: Layout, along: Option<&LineMatrix<T>>, across: &[&LineMatrix<T>]) -> Self {
        let (length, zeros) = (first.length, vec![T::ZERO; first.length]);
        let (mut pool, mut wraps) = (Pool { values: Vec::new(), known: HashMap::new() }, Vec::new());
        // Directions without links fill up those that the sweep is compiled for.
        let count = if length < LANES { MOST_ACROSS } else { across.len().max(1) };
        let (mut streams, mut own, mut packed) = (vec![zeros.clone(); 3 + 2 * count], zeros.clone(), Vec::new());
        let of_row = |start: usize| {
            let ([sums, low, high], others) = streams.split_first_chunk_mut().expect("it has at least three");
            [&mut *sums, low, high].into_iter().for_each(|values| values.fill(T::ZERO));
            along.into_iter().for_each(|matrix| matrix.read_run(start, [low, sums, high]));
            let ends = [&mut low[0], &mut high[length - 1]].map(|link| std::mem::replace(link, T::ZERO));
            wraps.extend(along.filter(|matrix| matrix.band.is_cyclic).map(|_| ends));
            let mut row = Row { neighbours: [[start; 2]; MOST_ACROSS], ..Row::default() };
            for ((matrix, [low, high]), places) in across.iter().zip(others.as_chunks_mut().0).zip(&mut row.neighbours)
            {
                matrix.read_run(start, [low, &mut own, high]);
                sums.iter_mut().zip(&own).for_each(|(sum, &own)| *sum += own);
                let (Layout { length, stride, .. }, position) = (matrix.layout, matrix.layout.position(start));
                // A missing neighbour makes no difference.
                let neighbour = |slot: usize| matrix.band.column(position, slot, length).unwrap_or(position);
                *places = [0, 2].map(|slot| start + neighbour(slot) * stride - position * stride);
            }
            let mut place = |streams: &[Vec<T>], most_packs: usize| {
                let (starts, width) = packs(length);
                packed.clear();
                for at in starts.take(most_packs) {
                    streams.iter().for_each(|stream| packed.extend_from_slice(&stream[at..at + width]));
                }
                (pool.place(&packed), usize::from(most_packs > 1) * streams.len() * width)
            };
            let is_flat = streams[3..].iter().all(|links| links.iter().all(|&link| are_equal(&[link], links)));
            (row.along, row.across) =
                (place(&streams[..3], length).0, place(&streams[3..], if is_flat { 1 } else { length }));
            row
        };
        let rows = (0..first.unknowns()).step_by(length).map(of_row).collect();
        Self { length, across: count, rows, coefficients: pool.values, wraps, zeros }
    }

    /// Does whole rows of a sweep from the element `offset` on, with `f = A u + rest`. An empty `rest` is zero.
    pub fn sweep(&self, sweep: Sweep<'_, T>, [u, rest]: [&[T]; 2], offset: usize, iterate: &mut [T]) {
        let (vectors, single) = ([u, rest], Portable::<T, 1>::new(Simd::BASELINE));
        match self.across {
            _ if self.length < LANES => self.sweep_rows::<MOST_ACROSS, _>(single, sweep, vectors, offset, iterate),
            1 => with_lanes!(T, |lanes| self.sweep_rows::<1, _>(lanes, sweep, vectors, offset, iterate)),
            2 => with_lanes!(T, |lanes| self.sweep_rows::<2, _>(lanes, sweep, vectors, offset, iterate)),
            _ => with_lanes!(T, |lanes| self.sweep_rows::<MOST_ACROSS, _>(lanes, sweep, vectors, offset, iterate)),
        }
    }

    #[inline(always)]
    fn sweep_rows<const ACROSS: usize, L: Lanes<T>>(
        &self,
        lanes: L,
        Sweep { weights, y, known }: Sweep<'_, T>,
        [u, rest]: [&[T]; 2],
        offset: usize,
        iterate: &mut [T],
    ) {
        let (n, size) = (self.length, 3 * L::WIDTH);
        let Some(last) = n.checked_sub(L::WIDTH) else { return };
        for (number, out) in (offset / n..).zip(iterate.chunks_exact_mut(n)) {
            let (row, start, out) = (&self.rows[number], number * n, &mut out[..n]);
            // The links past the ends of a row are zero, so any values will do there.
            let padded;
            let line = match u.get(start.wrapping_sub(1)..start + n + 1) {
                Some(line) => line,
                None => {
                    padded = [&[T::ZERO], &u[start..start + n], &[T::ZERO]].concat();
                    &padded
                }
            };
            let (own, rest) = (&line[1..][..n], &rest.get(start..start + n).unwrap_or(&self.zeros)[..n]);
            let (y, known) = (&y[start..][..n], &known[start..][..n]);
            let mut sides = [[&line[..n], &line[2..][..n]]; MOST_ACROSS + 1];
            // The compiler unrolls no loop over the directions.
            macro_rules! for_directions {
                ($first:literal, |$direction:ident| $body:block) => { for_directions!(@ $first, $direction, $body, 0 1 2 3) };
                (@ $first:literal, $direction:ident, $body:block, $($each:literal)*) => {$(
                    let $direction: usize = $each;
                    if ($first..=ACROSS).contains(&$direction) $body
                )*};
            }
            for_directions!(1, |direction| {
                let [below, above] = row.neighbours[direction.saturating_sub(1)];
                sides[direction] = [&u[below..][..n], &u[above..][..n]];
            });
            macro_rules! next_iterate {
                ($along:expr, $pack:expr, $at:expr) => {{
                    let across = &self.coefficients[row.across.0 + $pack * row.across.1..][..2 * ACROSS * L::WIDTH];
                    let (along, own) = (&$along[..size], lanes.load(own, $at));
                    let (mut low, mut high) = (lanes.load(along, 0) * own, lanes.load(rest, $at));
                    for_directions!(0, |direction| {
                        let (links, place) =
                            if direction == 0 { (along, 1) } else { (across, 2 * direction.saturating_sub(1)) };
                        let ([below, above], place) = (sides[direction], place * L::WIDTH);
                        low = lanes.load(links, place).mul_add(lanes.load(below, $at) - own, low);
                        high = lanes.load(links, place + L::WIDTH).mul_add(lanes.load(above, $at) - own, high);
                    });
                    weights.next(lanes, low + high, [y, known, out], $at)
                }};
            }
            let coefficients = &self.coefficients[row.along..][..n.div_ceil(L::WIDTH) * size];
            let (before, of_last) = coefficients.split_at(coefficients.len() - size);
            // First, since it may read what the pack before it replaces.
            let (tail, mut at) = (next_iterate!(of_last, last.div_ceil(L::WIDTH), last), 0);
            for (pack, along) in before.chunks_exact(size).enumerate() {
                if at >= last {
                    break;
                }
                next_iterate!(along, pack, at).store(out, at);
                at += L::WIDTH;
            }
            tail.store(out, last);
            if let Some(&[down, up]) = self.wraps.get(number) {
                let change = T::of(weights.residual * weights.gamma_h) * (own[n - 1] - own[0]);
                out[0] += down * change;
                out[n - 1] -= up * change;
            }
        }
    }
}
