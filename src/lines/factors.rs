//! The factors of a matrix of lines that is stored elsewhere.

use super::elimination::Elimination;
use super::layout::{Band, Layout, Panels};
use super::matrix::Pattern;
use super::store::Store;
use super::sweep::Sweep;
use super::tile::Tiles;
use crate::vector::LANES;

/// For smoothing. Nothing is pivoted, so a bad line shows only in the iteration that it serves.
/// The factors are rounded to `f32`, since reading them is most of a solve's time.
#[derive(Debug)]
pub(crate) struct LineFactors {
    layout: Layout,
    band: Band,
    panels: Panels,
    pattern_of_panel: Vec<usize>,
    factors: Store<f32>,
    tiles: Tiles<f64>,
}

impl LineFactors {
    /// The memory of the tiles that [`Self::new`] makes.
    pub fn tile_bytes(layout: &Layout, band: &Band) -> usize {
        Tiles::<f64>::count(layout) * Tiles::<f64>::size(layout, &Panels::new(layout, band)) * size_of::<f64>()
    }

    /// The memory that [`Self::factorise`] takes: a panel for each thread, and the first time the factors.
    pub fn factor_bytes(&self) -> usize {
        let (Layout { length, .. }, lines) = (self.layout, self.layout.lines() + LANES);
        let panel = self.panels.lanes.min(lines) * (length * self.band.width() + 1);
        let factors = Store::<f32>::bytes(self.band.eliminated_half(length), length, lines, self.panels.count());
        Tiles::<f64>::count(&self.layout) * panel * size_of::<f64>() + if self.factors.is_empty() { factors } else { 0 }
    }

    /// Factors that await [`Self::factorise`].
    pub fn new(layout: Layout, band: Band) -> Self {
        let panels = Panels::new(&layout, &band);
        let (pattern_of_panel, factors) = ((0..panels.count()).collect(), Store::EMPTY);
        Self { layout, band, panels, pattern_of_panel, factors, tiles: Tiles::new(&layout, &panels) }
    }

    /// `entry(index, position, slot)` gives a slot of the row of an unknown, at a position on its line.
    pub fn factorise(&mut self, entry: impl Fn(usize, usize, usize) -> f64 + Sync) {
        let (layout, band, panels) = (self.layout, self.band, self.panels);
        let elimination =
            Elimination { band, length: layout.length, is_twisted: panels.is_twisted(), shift: 0.0, scale: 1.0 };
        let lend = |panel: usize, visit: &mut dyn FnMut(&Pattern<f64>)| {
            let lines = panels.lines(panel).cycle().take(panels.stored_lanes(panel));
            let starts: Vec<usize> = lines.map(|line| layout.start(line)).collect();
            let mut values = Vec::with_capacity(layout.length * band.width() * starts.len());
            for position in 0..layout.length {
                for slot in 0..band.width() {
                    values.extend(starts.iter().map(|start| entry(start + position * layout.stride, position, slot)));
                }
            }
            visit(&Pattern { lanes: starts.len(), values });
        };
        self.factors.factorise(&elimination, &[], (0..panels.count()).map(|panel| panels.stored_lanes(panel)), lend);
    }

    /// Solves in place.
    pub fn solve(&self, x: &mut [f64]) {
        let Self { layout, band, panels, ref pattern_of_panel, ref factors, ref tiles } = *self;
        Sweep { layout, band, panels, pattern_of_panel, factors, tiles, fused: None }.run(0, x, None);
    }
}
