//! The heat that each node holds, where that is not linear in `u`.
//!
//! The stepper integrates it in place of `u`. The method is linear in what it integrates, so it conserves energy
//! whatever the step, and cannot pass over a latent heat. Each node's is divided by its least capacity at the start,
//! which leaves the units of `u`.

use super::runs::{BrokenLine, SHORTEST_RUN};
use super::table::Cursor;
use std::ops::Range;
use std::sync::OnceLock;

/// Enough halvings for any bracket.
const MOST_ITERATIONS: usize = 200;
const MOST_BROKEN_LINES: usize = 16;

/// `linear · u + offset`, plus multiples of the integrals of some tables.
#[derive(Clone)]
struct Mixture {
    linear: f64,
    offset: f64,
    /// About that of the parts that cancel in it, which sets its rounding error.
    size: f64,
    terms: Range<usize>,
    /// The node after the last that has it.
    end: usize,
}

/// A [`Mixture`] with one table in it, which several nodes share.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shared {
    pub linear: f64,
    pub offset: f64,
    pub table: usize,
    pub weight: f64,
}

#[derive(Default)]
pub(crate) struct Enthalpy {
    mixture_of_node: Vec<u32>,
    mixtures: Vec<Mixture>,
    terms: Vec<(usize, f64)>,
    /// For the first few enthalpies that long runs of nodes share.
    broken_lines: OnceLock<Vec<(Shared, Option<BrokenLine>)>>,
}

impl Enthalpy {
    /// About the most memory for each node of a grid of so many dimensions.
    pub fn bytes_per_node(dimensions: usize) -> usize {
        size_of::<u32>() + 2 * (size_of::<Mixture>() + dimensions * size_of::<(usize, f64)>())
    }

    /// Adds the next node. `terms` are pairs of a table and its weight, and `scale` is the size of its species' values.
    pub fn push(&mut self, linear: f64, offset: f64, terms: &[(usize, f64)], scale: f64) {
        let size = if terms.is_empty() { 0.0 } else { offset.abs() + scale };
        let is_equal = |known: &Mixture| {
            (known.linear, known.offset, known.size) == (linear, offset, size)
                && self.terms[known.terms.clone()] == *terms
        };
        if !self.mixtures.last().is_some_and(is_equal) {
            self.mixtures.push(Mixture {
                linear,
                offset,
                size,
                terms: self.terms.len()..self.terms.len() + terms.len(),
                end: 0,
            });
            self.terms.extend_from_slice(terms);
        }
        self.mixture_of_node.push(self.mixtures.len() as u32 - 1);
        self.mixtures.last_mut().into_iter().for_each(|mixture| mixture.end = self.mixture_of_node.len());
    }

    /// The first later node whose enthalpy may be another.
    pub(super) fn end_of_run(&self, index: usize) -> usize {
        self.parts(index).0.end
    }

    pub(super) fn size_at(&self, index: usize) -> f64 {
        self.parts(index).0.size
    }

    /// The rounding error of an enthalpy whose parts are of some `size`.
    #[inline(always)]
    pub(super) fn rounding(size: f64, heat: f64, capacity: f64, u: f64) -> f64 {
        4.0 * f64::EPSILON * (size + heat.abs() + capacity * u.abs())
    }

    pub(super) fn broken_line(&self, cursor: &Cursor<'_>, shared: Shared) -> Option<&BrokenLine> {
        let find_all = || {
            let mut all: Vec<(Shared, _)> = Vec::new();
            for pair in self.mixtures.iter().scan(0, |start, own| Some(std::mem::replace(start, own.end)..own.end)) {
                let own = self.shared_by(std::iter::once(pair.start)).filter(|_| pair.len() >= SHORTEST_RUN);
                if let Some(own) =
                    own.filter(|own| all.len() < MOST_BROKEN_LINES && all.iter().all(|known| known.0 != *own))
                {
                    all.push((own, BrokenLine::new(&cursor.tables[own.table], own)));
                }
            }
            all
        };
        self.broken_lines.get_or_init(find_all).iter().find(|known| known.0 == shared)?.1.as_ref()
    }

    #[inline(always)]
    fn parts(&self, index: usize) -> (&Mixture, &[(usize, f64)]) {
        let mixture = &self.mixtures[self.mixture_of_node[index] as usize];
        (mixture, &self.terms[mixture.terms.clone()])
    }

    /// The capacity and the enthalpy of a node at `u`.
    #[inline(always)]
    pub fn at(&self, cursor: &mut Cursor<'_>, index: usize, u: f64) -> (f64, f64) {
        let (&Mixture { linear, offset, .. }, terms) = self.parts(index);
        terms.iter().fold((linear, linear * u + offset), |(capacity, heat), &(table, weight)| {
            let (value, integral) = cursor.at(table, u);
            (capacity + weight * value, heat + weight * integral)
        })
    }

    /// The enthalpy of some nodes, if it is the same for all and has one table.
    pub fn shared_by(&self, mut nodes: impl Iterator<Item = usize>) -> Option<Shared> {
        let of_node = |index: usize| match self.parts(index) {
            (&Mixture { linear, offset, .. }, &[(table, weight)]) => Some(Shared { linear, offset, table, weight }),
            _ => None,
        };
        let first = of_node(nodes.next()?)?;
        nodes.all(|index| of_node(index) == Some(first)).then_some(first)
    }

    /// The derivative of a node's capacity.
    pub fn curvature(&self, cursor: &mut Cursor<'_>, index: usize, u: f64) -> f64 {
        self.parts(index).1.iter().map(|&(table, weight)| weight * cursor.piece_at(table, u).slope(u)).sum()
    }

    /// The `u` at which a node holds `heat`, and its derivative by that, by Newton's iteration from a guess.
    #[inline(always)]
    pub fn invert(&self, cursor: &mut Cursor<'_>, index: usize, heat: f64, guess: f64) -> (f64, f64) {
        self.invert_within(cursor, index, heat, guess, 0.0)
    }

    /// Finds `u` and its slope from an enthalpy, where an error is `allowed` in both `u` and the enthalpy.
    #[inline(always)]
    pub fn invert_within(
        &self,
        cursor: &mut Cursor<'_>,
        index: usize,
        heat: f64,
        guess: f64,
        allowed: f64,
    ) -> (f64, f64) {
        let (mut u, mut bracket) = (if guess.is_finite() { guess } else { heat }, [f64::NEG_INFINITY, f64::INFINITY]);
        let (mut slope, mut last_step, size) = (1.0, f64::INFINITY, self.parts(index).0.size);
        for _ in 0..MOST_ITERATIONS {
            let (capacity, own) = self.at(cursor, index, u);
            slope = capacity.recip();
            let (missing, rounding) = (heat - own, Self::rounding(size, heat, capacity, u));
            if missing.abs() <= rounding || !missing.is_finite() {
                return (if missing.is_finite() { u } else { f64::NAN }, slope);
            }
            if missing.abs() <= allowed * capacity.min(1.0) {
                return (u + missing * slope, slope);
            }
            bracket[usize::from(missing < 0.0)] = u;
            // The steps from either side of a peak land on the other.
            let (newton, middle) = (u + missing * slope, 0.5 * (bracket[0] + bracket[1]));
            let is_sound = bracket[0] < newton && newton < bracket[1] && (newton - u).abs() < 0.5 * last_step;
            let next = if is_sound || !middle.is_finite() { newton } else { middle };
            if next <= bracket[0] || next >= bracket[1] {
                break;
            }
            (last_step, u) = ((next - u).abs(), next);
        }
        (u, slope)
    }
}
