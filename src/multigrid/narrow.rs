//! A direct solve for a narrow box: block elimination along its longest direction, with the inverses of the blocks.
//!
//! Those are dense, so a solve is nothing but vectorised products. The factors are kept for a ladder of step sizes.

use super::stencil::{Links, Stencil};
use crate::lines::{Entry, Layout, Shape};
use crate::vector::{LANES, Lanes, Pack, with_lanes};
use nalgebra::DMatrix;

/// Past these sizes of a block and of all blocks, the multigrid is faster.
const WIDEST: usize = 6 * LANES;
const MOST_ENTRIES: usize = 300_000;
/// The rungs in each doubling of `γh`, and the most whose factors are kept.
const RUNGS_PER_OCTAVE: f64 = 2.0;
const KEPT_RUNGS: usize = 24;

/// The direction to eliminate along, if a box is narrow.
pub(super) fn long_direction(shape: &Shape) -> Option<Layout> {
    let open = shape.directions().filter(|axis| !axis.band.is_cyclic).map(|axis| axis.layout);
    let layout = open.max_by_key(|layout| layout.length).filter(|layout| layout.length > 1)?;
    (layout.lines() <= WIDEST && layout.lines() * layout.unknowns() <= MOST_ENTRIES).then_some(layout)
}

/// The place of a `γh` on the ladder. A rung is a whole number.
pub(super) fn height(gamma_h: f64) -> f64 {
    RUNGS_PER_OCTAVE * gamma_h.log2()
}

pub(super) fn gamma_h_at(height: f64) -> f64 {
    (height / RUNGS_PER_OCTAVE).exp2()
}

#[derive(Debug)]
pub(super) struct NarrowSolver {
    layout: Layout,
    /// The lines, rounded up to whole packs.
    width: usize,
    /// Where each line begins.
    starts: Vec<usize>,
    /// For each plane and line, the links to the planes before and after.
    links: [Vec<f64>; 2],
    /// Each rung with its inverse blocks by columns, the one in use first.
    rungs: Vec<(f64, Vec<f64>)>,
    planes: Vec<f64>,
}

impl NarrowSolver {
    pub fn new(stencil: &Stencil, layout: Layout) -> Option<Self> {
        let along: &Links = stencil.links.iter().find(|links| links.layout == layout)?;
        let (width, starts) =
            (layout.lines().next_multiple_of(LANES), (0..layout.lines()).map(|line| layout.start(line)));
        let (starts, mut links): (Vec<_>, _) = (starts.collect(), [0; 2].map(|_| vec![0.0; width * layout.length]));
        for (plane, (line, start)) in
            (1..layout.length).flat_map(|plane| starts.iter().enumerate().map(move |own| (plane, own)))
        {
            let below = start + (plane - 1) * layout.stride;
            (links[0][plane * width + line], links[1][(plane - 1) * width + line]) =
                (along.down()[below], along.up[below]);
        }
        Some(Self { layout, width, starts, planes: vec![0.0; width * layout.length], links, rungs: Vec::new() })
    }

    /// Turns to the factors of a rung. Returns whether they are new, or `None` if a block is singular.
    pub fn select(&mut self, stencil: &Stencil, rung: f64) -> Option<bool> {
        if let Some(place) = self.rungs.iter().position(|own| own.0 == rung) {
            self.rungs[..=place].rotate_right(1);
            return Some(false);
        }
        let inverses = self.factorise(stencil, gamma_h_at(rung).recip())?;
        self.rungs.truncate(KEPT_RUNGS - 1);
        self.rungs.insert(0, (rung, inverses));
        Some(true)
    }

    fn factorise(&self, stencil: &Stencil, shift: f64) -> Option<Vec<f64>> {
        let (Self { layout, width, links: [down, up], .. }, lines) = (self, self.starts.len());
        let mut blocks = vec![DMatrix::<f64>::zeros(lines, lines); layout.length];
        for Entry { row, column, value } in stencil.entries(shift) {
            if layout.position(row) == layout.position(column) {
                blocks[layout.position(row)][(layout.line(row), layout.line(column))] += value;
            }
        }
        let mut inverses = vec![0.0; layout.length * lines * width];
        for (plane, mut block) in blocks.into_iter().enumerate() {
            for (column, row) in
                (0..lines).flat_map(|column| (0..lines).map(move |row| (column, row))).filter(|_| plane > 0)
            {
                let before = inverses[((plane - 1) * lines + column) * width + row];
                block[(row, column)] -= down[plane * width + row] * before * up[(plane - 1) * width + column];
            }
            let inverse = block.try_inverse().filter(|inverse| inverse.iter().all(|value| value.is_finite()))?;
            // Entries far from the diagonal could make subnormal products.
            let least = 1e-60 * inverse.amax();
            for (out, column) in inverses[plane * lines * width..].chunks_mut(*width).zip(inverse.column_iter()) {
                out.iter_mut()
                    .zip(&column)
                    .for_each(|(out, &value)| *out = if value.abs() < least { 0.0 } else { value });
            }
        }
        Some(inverses)
    }

    /// `x = A⁻¹ b`, with the factors that were last selected.
    pub fn solve(&mut self, b: &[f64], x: &mut [f64]) {
        let (Layout { stride, .. }, width) = (self.layout, self.width);
        for (plane, values) in self.planes.chunks_mut(width).enumerate() {
            values.iter_mut().zip(&self.starts).for_each(|(value, start)| *value = b[start + plane * stride]);
        }
        match width / LANES {
            1 => self.substitute::<1>(),
            2 => self.substitute::<2>(),
            3 => self.substitute::<3>(),
            4 => self.substitute::<4>(),
            5 => self.substitute::<5>(),
            _ => self.substitute::<6>(),
        }
        for (plane, values) in self.planes.chunks(width).enumerate() {
            values.iter().zip(&self.starts).for_each(|(value, start)| x[start + plane * stride] = *value);
        }
    }

    fn substitute<const PACKS: usize>(&mut self) {
        let (Self { layout, links, rungs, planes, .. }, width) = (self, PACKS * LANES);
        let (lines, mut operand) = (layout.lines(), [0.0; WIDEST]);
        with_lanes!(f64, |lanes| {
            let (zero, mut neighbour) = ([lanes.splat(0.0); PACKS], [lanes.splat(0.0); PACKS]);
            for (way, plane) in
                (0..layout.length).map(|plane| (0, plane)).chain((0..layout.length - 1).rev().map(|plane| (1, plane)))
            {
                let (values, links) = (&mut planes[plane * width..][..width], &links[way][plane * width..][..width]);
                let mut sums = zero;
                for pack in 0..PACKS {
                    let (own, passed) =
                        (lanes.load(values, pack * LANES), lanes.load(links, pack * LANES) * neighbour[pack]);
                    if way == 0 { own + passed } else { passed }.store(&mut operand, pack * LANES);
                    sums[pack] = if way == 0 { zero[pack] } else { own };
                }
                let block = &rungs[0].1[plane * lines * width..][..lines * width];
                for (column, &factor) in block.chunks_exact(width).zip(&operand) {
                    for (pack, sum) in sums.iter_mut().enumerate() {
                        *sum = lanes.load(column, pack * LANES).mul_add(lanes.splat(factor), *sum);
                    }
                }
                for pack in 0..PACKS {
                    neighbour[pack] = sums[pack].flushed();
                    neighbour[pack].store(values, pack * LANES);
                }
            }
        });
    }
}
