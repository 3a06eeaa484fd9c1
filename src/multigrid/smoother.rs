//! The line solves of one level. Each is with `A`, less the entries that leave its lines.

use super::stencil::{Links, Stencil};
use crate::error::AdiError;
use crate::lines::{Balance, CutLines, Layout, LineFactors};
use crate::ranks::Ranks;

/// Lines are solved whole across the ranks, so that the cuts do not slow the iteration.
#[derive(Debug)]
pub(super) struct Smoother {
    factors: LineFactors,
    cut: Option<CutLines<f64>>,
}

impl Smoother {
    pub fn solve(&mut self, x: &mut [f64]) {
        self.factors.solve(x);
        self.cut.iter_mut().for_each(|cut| cut.complete(x));
    }

    /// `centre` holds the row sums of the whole lines, and is overwritten.
    fn factorise_along(&mut self, links: &Links, centre: &mut [f64]) {
        let (layout @ Layout { length, stride, .. }, down) = (links.layout, links.down());
        if let Some((lines, cut)) = self.cut.as_mut().zip(links.cut.as_ref()) {
            lines.factorise(&|line: usize, rows: &mut [Balance]| {
                for ((position, row), index) in rows.iter_mut().enumerate().zip((layout.start(line)..).step_by(stride))
                {
                    let below = if position == 0 { cut.out[0][line] } else { down[index - stride] };
                    *row =
                        [below, centre[index], if position + 1 == length { cut.out[1][line] } else { links.up[index] }];
                }
            });
        }
        links.add_links_out(centre);
        self.factors.factorise(|index, position, slot| match slot {
            0 => -down[if position == 0 { index + (length - 1) * stride } else { index - stride }],
            1 => centre[index],
            _ => -links.up[index],
        });
    }
}

impl Stencil {
    /// The memory of [`Self::smoothers`].
    pub fn smoother_bytes(&self) -> usize {
        let tiles = self.smoothed_lines().map(|(layout, band)| LineFactors::tile_bytes(&layout, &band));
        let cuts = self.links.iter().filter_map(|links| Some(CutLines::<f64>::bytes(&links.layout, links.chain()?, 0)));
        tiles.chain(cuts).sum()
    }

    /// For each direction, and then across the species. They await [`Self::factorise`].
    pub fn smoothers(&self) -> Vec<Smoother> {
        let smoother = |(direction, (layout, band)): (usize, (Layout, _))| Smoother {
            factors: LineFactors::new(layout, band),
            cut: self.links.get(direction).and_then(|links| CutLines::new(layout, links.chain()?, 0)),
        };
        self.smoothed_lines().enumerate().map(smoother).collect()
    }

    /// `centre` is overwritten. A lack of memory is an error on all the `ranks`.
    pub fn factorise(
        &self,
        ranks: &Ranks,
        shift: f64,
        smoothers: &mut [Smoother],
        centre: &mut [f64],
    ) -> Result<(), AdiError> {
        for (own, smoother) in smoothers.iter_mut().enumerate() {
            ranks.require_memory(smoother.factors.factor_bytes())?;
            (0..self.size()).for_each(|index| centre[index] = shift * self.mass[index] + self.leak[index]);
            let across = self.links.iter().enumerate().filter(|(direction, _)| *direction != own);
            across.for_each(|(_, links)| links.add_strengths(centre));
            if let Some(links) = self.links.get(own) {
                smoother.factorise_along(links, centre);
                continue;
            }
            let half = self.coupling_reach().unwrap_or(0) as isize;
            let in_slot = |slot: isize| self.couplings.iter().find(|coupling| coupling.distance == slot - half);
            let slots: Vec<_> = (0..=2 * half).map(in_slot).collect();
            smoother.factors.factorise(|index, _, slot| match slots[slot] {
                _ if slot as isize == half => centre[index],
                coupling => coupling.map_or(0.0, |coupling| -coupling.values[index]),
            });
        }
        Ok(())
    }
}
