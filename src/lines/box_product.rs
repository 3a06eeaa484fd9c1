//! The sum of the directions' matrices, applied in one pass over the rows of a box.
//!
//! A row is a line along the first direction. Equal rows of coefficients are stored once, so that uniform and layered
//! bodies read next to nothing but the vectors.

use super::layout::Layout;
use super::matrix::LineMatrix;
use crate::vector::{AdiScalar, Lanes, Pack, in_packs, with_lanes};
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

/// The most directions beside the first.
const MOST_ACROSS: usize = 3;

/// Where the coefficients of a row begin, and where its neighbours do.
#[derive(Clone, Copy, Default)]
struct Row {
    sum: usize,
    along: [usize; 2],
    across: [[(usize, usize); 2]; MOST_ACROSS],
}

pub(crate) struct BoxProduct<T> {
    length: usize,
    across: usize,
    rows: Vec<Row>,
    coefficients: Vec<T>,
    /// For each row of a ring, the links from its first node to its last and back.
    wraps: Vec<[T; 2]>,
}

/// Rows of coefficients, each stored once.
struct Pool<T> {
    values: Vec<T>,
    known: HashMap<u64, usize>,
    hasher: RandomState,
}

impl<T: AdiScalar> Pool<T> {
    /// Where a row begins. It is often the same as at a `likely` place.
    fn place(&mut self, row: &[T], likely: usize) -> usize {
        let is_at = |start: usize| self.values.get(start..start + row.len()) == Some(row);
        if is_at(likely) {
            return likely;
        }
        let sums = row.iter().fold([0.0; 2], |[sum, moment], value| [sum + value.as_f64(), moment + sum]);
        let start = *self.known.entry(self.hasher.hash_one(sums.map(f64::to_bits))).or_insert(self.values.len());
        if is_at(start) {
            return start;
        }
        self.values.extend_from_slice(row);
        self.values.len() - row.len()
    }
}

impl<T: AdiScalar> BoxProduct<T> {
    /// The most memory that it takes for so many directions.
    pub fn bytes(first: &Layout, directions: usize) -> usize {
        2 * (2 * directions + 1) * first.unknowns() * size_of::<T>() + first.lines() * size_of::<Row>()
    }

    /// From tridiagonal matrices with row sums: that of the first direction, if any, and some others.
    pub fn new(first: Layout, along: Option<&LineMatrix<T>>, across: &[&LineMatrix<T>]) -> Self {
        let (length, mut wraps) = (first.length, Vec::new());
        let mut pool = Pool { values: Vec::new(), known: HashMap::new(), hasher: RandomState::new() };
        let ([mut low, mut own, mut high, mut sums], mut row) = ([0; 4].map(|_| vec![T::ZERO; length]), Row::default());
        let of_row = |start: usize| {
            [&mut low, &mut high, &mut sums].into_iter().for_each(|values| values.fill(T::ZERO));
            along.into_iter().for_each(|matrix| matrix.read_run(start, [&mut low, &mut sums, &mut high]));
            let ends = [&mut low[0], &mut high[length - 1]].map(|link| std::mem::replace(link, T::ZERO));
            wraps.extend(along.filter(|matrix| matrix.band.is_cyclic).map(|_| ends));
            row.along = [pool.place(&low, row.along[0]), pool.place(&high, row.along[1])];
            for (matrix, places) in across.iter().zip(&mut row.across) {
                matrix.read_run(start, [&mut low, &mut own, &mut high]);
                sums.iter_mut().zip(&own).for_each(|(sum, &own)| *sum += own);
                let (Layout { length, stride, .. }, position) = (matrix.layout, matrix.layout.position(start));
                for ((place, links), slot) in places.iter_mut().zip([&low, &high]).zip([0, 2]) {
                    // A missing neighbour makes no difference.
                    let neighbour = matrix.band.column(position, slot, length).unwrap_or(position);
                    *place = (pool.place(links, place.0), start + neighbour * stride - position * stride);
                }
            }
            row.sum = pool.place(&sums, row.sum);
            row
        };
        let rows = (0..first.unknowns()).step_by(length).map(of_row).collect();
        Self { length, across: across.len(), rows, coefficients: pool.values, wraps }
    }

    /// `out = A y`, on whole rows from the element `offset` on. `rest` is added, unless it is empty.
    pub fn apply(&self, y: &[T], rest: &[T], offset: usize, out: &mut [T]) {
        match self.across {
            0 => self.apply_with::<0>(y, rest, offset, out),
            1 => self.apply_with::<1>(y, rest, offset, out),
            2 => self.apply_with::<2>(y, rest, offset, out),
            _ => self.apply_with::<MOST_ACROSS>(y, rest, offset, out),
        }
    }

    fn apply_with<const ACROSS: usize>(&self, y: &[T], rest: &[T], offset: usize, out: &mut [T]) {
        let (n, first, mut padded) = (self.length, offset / self.length, Vec::new());
        with_lanes!(T, |lanes| for (number, out) in (first..).zip(out.chunks_exact_mut(n)) {
            let (row, start) = (&self.rows[number], number * n);
            // The links past the ends of a row are zero, so any values will do there.
            let line = match y.get(start.wrapping_sub(1)..start + n + 1) {
                Some(line) => line,
                None => {
                    padded = [&[T::ZERO], &y[start..start + n], &[T::ZERO]].concat();
                    &padded
                }
            };
            let (own, of) = (&line[1..][..n], |place: usize| &self.coefficients[place..][..n]);
            let along = [(of(row.along[0]), &line[..n]), (of(row.along[1]), &line[2..][..n])];
            let mut across = [along; ACROSS];
            for (streams, [low, high]) in across.iter_mut().zip(row.across) {
                *streams = [(of(low.0), &y[low.1..][..n]), (of(high.0), &y[high.1..][..n])];
            }
            let (sums, rest) = (of(row.sum), rest.get(start..start + n));
            in_packs!(n, |lanes, at| {
                let own = lanes.load(own, at);
                let mut halves =
                    [lanes.load(sums, at) * own, rest.map_or(lanes.splat(T::ZERO), |rest| lanes.load(rest, at))];
                for streams in [along].iter().chain(&across) {
                    for (half, (links, neighbours)) in halves.iter_mut().zip(streams) {
                        *half = lanes.load(links, at).mul_add(lanes.load(neighbours, at) - own, *half);
                    }
                }
                (halves[0] + halves[1]).store(out, at);
            });
            if let Some(&[down, up]) = self.wraps.get(number) {
                out[0] += down * (own[n - 1] - own[0]);
                out[n - 1] += up * (own[0] - own[n - 1]);
            }
        });
    }
}
