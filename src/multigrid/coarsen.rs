//! Merges the cells of a level, and moves vectors between it and the next.

use super::cut::Cut;
use super::gather::{Gathering, is_due};
use super::pairing::{Concessions, choose_groups};
use super::stencil::{Coupling, Links, Stencil};
use crate::lines::Layout;
use crate::vector::{CHUNK, for_chunks, is_worth_threads, vectorised};

/// Which coarse unknown each fine one belongs to. A row is the first direction, with any species inside it.
#[derive(Debug)]
pub(super) struct Transfer {
    pub concessions: Concessions,
    /// For each unknown of a fine row, its place in the coarse row.
    within_row: Vec<u32>,
    coarse_row_length: usize,
    coarse_row_of: Vec<usize>,
    /// The fine rows, in the order of their coarse rows, and where each coarse row's begin.
    fine_rows: Vec<usize>,
    first_fine_row: Vec<usize>,
    /// If every rank has the whole of the coarse level, but not of the fine one.
    gathering: Option<Gathering>,
}

/// The coarse index of each fine one, for the coarse position of each plane along each index.
fn flatten(indices: &[Vec<usize>]) -> Vec<usize> {
    let (mut flat, mut stride) = (vec![0], 1);
    for groups in indices {
        flat = groups.iter().flat_map(|group| flat.iter().map(move |inner| group * stride + inner)).collect();
        stride *= groups[groups.len() - 1] + 1;
    }
    flat
}

impl Transfer {
    /// The first `in_row` indices make a row.
    fn new(indices: &[Vec<usize>], in_row: usize, concessions: Concessions) -> Self {
        let (within_row, coarse_row_of) = (flatten(&indices[..in_row]), flatten(&indices[in_row..]));
        let mut fine_rows: Vec<usize> = (0..coarse_row_of.len()).collect();
        fine_rows.sort_by_key(|&row| coarse_row_of[row]);
        let first = |coarse: usize| fine_rows.partition_point(|&row| coarse_row_of[row] < coarse);
        Self {
            concessions,
            coarse_row_length: within_row[within_row.len() - 1] + 1,
            within_row: within_row.into_iter().map(|place| place as u32).collect(),
            first_fine_row: (0..=coarse_row_of[coarse_row_of.len() - 1] + 1).map(first).collect(),
            coarse_row_of,
            fine_rows,
            gathering: None,
        }
    }

    /// Sums `fine` over each coarse cell.
    pub fn restrict(&self, fine: &[f64], coarse: &mut [f64]) {
        match &self.gathering {
            Some(gathering) => gathering.gather(&self.summed(fine), coarse),
            None => self.sum(fine, coarse),
        }
    }

    fn sum(&self, fine: &[f64], coarse: &mut [f64]) {
        let (length, coarse_length) = (self.within_row.len(), self.coarse_row_length);
        let work = |offset: usize, coarse: &mut [f64]| {
            coarse.fill(0.0);
            for (out, row) in coarse.chunks_exact_mut(coarse_length).zip(offset / coarse_length..) {
                for &fine_row in &self.fine_rows[self.first_fine_row[row]..self.first_fine_row[row + 1]] {
                    let values = fine[fine_row * length..].iter().zip(&self.within_row);
                    values.for_each(|(value, &place)| out[place as usize] += value);
                }
            }
        };
        let extent = (coarse.len(), (8 * CHUNK).next_multiple_of(coarse_length));
        for_chunks(coarse, extent, is_worth_threads(fine.len()), &work, |(), ()| ());
    }

    /// Adds each coarse value to all its fine unknowns.
    pub fn prolong(&self, coarse: &[f64], fine: &mut [f64]) {
        let own = self.gathering.as_ref().map(|gathering| gathering.own(coarse));
        let (coarse, length, size) = (own.as_deref().unwrap_or(coarse), self.within_row.len(), fine.len());
        let work = |offset: usize, fine: &mut [f64]| {
            vectorised(
                #[inline(always)]
                |_| {
                    for (out, &row) in fine.chunks_exact_mut(length).zip(&self.coarse_row_of[offset / length..]) {
                        let values = &coarse[row * self.coarse_row_length..];
                        out.iter_mut().zip(&self.within_row).for_each(|(out, &place)| *out += values[place as usize]);
                    }
                },
            );
        };
        for_chunks(fine, (size, (32 * CHUNK).next_multiple_of(length)), is_worth_threads(size), &work, |(), ()| ());
    }

    fn summed(&self, fine: &[f64]) -> Vec<f64> {
        let mut coarse = vec![0.0; self.coarse_row_length * (self.first_fine_row.len() - 1)];
        self.sum(fine, &mut coarse);
        coarse
    }
}

/// The next level of a stencil that has a direction left, with no more than `share` of its unknowns if that can be.
pub(super) fn coarsen(fine: &Stencil, share: f64) -> (Transfer, Stencil) {
    let (whole_groups, concessions) = choose_groups(fine, share);
    let own_groups = |(links, starts): (&Links, &Vec<usize>)| -> Vec<usize> {
        let own = links.chain().map_or(0..links.layout.length, |chain| chain.own());
        starts.iter().filter(|&&start| own.start <= start && start <= own.end).map(|start| start - own.start).collect()
    };
    let groups: Vec<_> = fine.links.iter().zip(&whole_groups).map(own_groups).collect();
    let group_of_plane =
        |(index, layout): (usize, &Layout)| match fine.links.iter().position(|links| links.index == index) {
            Some(direction) => {
                let ranges = groups[direction].windows(2).enumerate();
                ranges.flat_map(|(group, ends)| std::iter::repeat_n(group, ends[1] - ends[0])).collect()
            }
            None => (0..layout.length).collect(),
        };
    let indices: Vec<Vec<usize>> = fine.layouts.iter().enumerate().map(group_of_plane).collect();
    let index_of = |layout: &Layout| fine.layouts.iter().take_while(|other| *other != layout).count();
    let transfer = Transfer::new(&indices, fine.links[0].index + 1, concessions);

    let mass = transfer.summed(&fine.mass);
    let lengths: Vec<usize> = indices.iter().map(|groups| groups[groups.len() - 1] + 1).collect();
    let layout = |index: usize| Layout::new(mass.len(), lengths[index], lengths[..index].iter().product());
    let (mut links, mut leak) = (Vec::new(), fine.leak.clone());
    for ((fine_links, starts), whole) in fine.links.iter().zip(&groups).zip(&whole_groups) {
        soften_walls(fine, fine_links, starts, &mut leak);
        if whole.len() > 2 {
            let ((up, down), index) = (links_between_groups(fine_links, starts), fine_links.index);
            let cut = fine_links.cut.as_ref().map(|cut| {
                let of_end = |(end, links): (usize, Vec<f64>)| {
                    let mut spread = vec![0.0; fine.size()];
                    fine_links.layout.face(end).zip(links).for_each(|(row, link)| spread[row] = link);
                    let sums = transfer.summed(&spread);
                    layout(index).face(end).map(|row| sums[row]).collect()
                };
                let [low, high] = links_across_cuts(fine_links, cut, starts);
                Cut::new(cut.chain.merged(whole), [(0, low), (1, high)].map(of_end))
            });
            links.push(Links {
                index,
                layout: layout(index),
                cut,
                is_cyclic: fine_links.is_cyclic,
                up: transfer.summed(&up),
                down: down.map(|down| transfer.summed(&down)),
            });
        }
    }
    let coupling = |coupling: &Coupling| Coupling { values: transfer.summed(&coupling.values), ..*coupling };
    let coarse = Stencil {
        ranks: fine.ranks.clone(),
        layouts: (0..lengths.len()).map(layout).collect(),
        species: fine.species.map(|species| layout(index_of(&species))),
        links,
        couplings: fine.couplings.iter().map(coupling).collect(),
        leak: transfer.summed(&leak),
        mass,
    };
    if !is_due(&fine.ranks, coarse.whole_size(), fine.whole_size()) {
        return (transfer, coarse);
    }
    let (gathering, whole) = Gathering::new(&coarse);
    (Transfer { gathering: Some(gathering), ..transfer }, whole)
}

/// A conductance at the end of a cell, as seen from the middle of its group.
///
/// The plain sum of links is twice too stiff for smooth errors. But an error need not be smooth, so
/// nothing is more than halved: the correction would overshoot.
pub(super) fn through(resistance: f64, conductance: f64) -> f64 {
    conductance * (1.0 / (1.0 + conductance * resistance)).max(0.5)
}

/// Half the resistance within a group of planes, on the line that begins at `start`.
fn half_resistance(links: &Links, start: usize, ends: &[usize]) -> f64 {
    let first = start + ends[0] * links.layout.stride;
    if ends[1] - ends[0] == 2 { 1.0 / (links.up[first] + links.down()[first] + f64::MIN_POSITIVE) } else { 0.0 }
}

/// The two links of a gap, with a resistance in series with their diffusion.
#[inline(always)]
fn softened(resistance: f64, forward: f64, backward: f64) -> [f64; 2] {
    let flow = 0.5 * (forward - backward);
    let diffusion = through(resistance, 0.5 * (forward + backward)).max(flow.abs());
    [diffusion + flow, diffusion - flow]
}

/// The links out of the first and the last group, for each fine line.
fn links_across_cuts(links: &Links, cut: &Cut, starts: &[usize]) -> [Vec<f64>; 2] {
    let lines = || 0..links.layout.lines();
    let own = [starts, &starts[starts.len() - 2..]]
        .map(|group| lines().map(|line| half_resistance(links, links.layout.start(line), group)).collect::<Vec<_>>());
    let other = cut.chain.swapped(&own);
    let link = |end: usize, line: usize| {
        softened(own[end][line] + other[end][line], cut.out[end][line], cut.back[end][line])[0]
    };
    [0, 1].map(|end| lines().map(|line| link(end, line)).collect())
}

/// The links of the gaps between groups, still on the fine level, with zeros within groups.
fn links_between_groups(links: &Links, starts: &[usize]) -> (Vec<f64>, Option<Vec<f64>>) {
    let (layout, groups) = (links.layout, starts.len() - 1);
    let (mut up, mut down) = (vec![0.0; links.up.len()], links.down.as_ref().map(|down| vec![0.0; down.len()]));
    for block in (0..up.len()).step_by(layout.block_size()) {
        for group in 0..groups {
            let (own, next) = (&starts[group..], &starts[(group + 1) % groups..]);
            for start in block..block + layout.stride {
                let gap = start + (own[1] - 1) * layout.stride;
                let resistance = half_resistance(links, start, own) + half_resistance(links, start, next);
                let [forward, backward] = softened(resistance, links.up[gap], links.down()[gap]);
                up[gap] = forward;
                if let Some(down) = &mut down {
                    down[gap] = backward;
                }
            }
        }
    }
    (up, down)
}

/// At the end of a line, the leak beyond the neighbour's goes to a wall, which is now further away.
fn soften_walls(fine: &Stencil, links: &Links, starts: &[usize], leak: &mut [f64]) {
    let (layout, last) = (links.layout, &starts[starts.len() - 2..]);
    let cuts = links.chain().map_or([false; 2], |chain| chain.cuts());
    for line in (0..layout.lines()).filter(|_| !links.is_cyclic && fine.couplings.is_empty() && layout.length > 1) {
        let start = layout.start(line);
        let ends = [(starts, [0, 1]), (last, [layout.length - 1, layout.length - 2])];
        for ((group, [outer, inner]), _) in ends.into_iter().zip(cuts).filter(|(_, is_cut)| !is_cut) {
            let (outer, inner) = (start + outer * layout.stride, start + inner * layout.stride);
            let smooth = fine.leak[inner].max(0.0) * fine.mass[outer] / fine.mass[inner];
            let wall = (fine.leak[outer] - smooth).min(leak[outer]).max(0.0);
            leak[outer] -= wall - through(half_resistance(links, start, group), wall);
        }
    }
}
