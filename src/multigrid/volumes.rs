//! Finds the cell volumes in a matrix whose rows were divided by them.
//!
//! With the right volumes, what leaves one cell enters its neighbours. Diffusion is then symmetric.
//! A flow is not, but in a closed box as much of it crosses a plane one way as the other.

use super::stencil::{Links, StencilRun};

/// Volumes further apart than this are the trace of a flow through the box.
const WIDEST_RANGE: f64 = 1e30;

/// Improves a guess. Unknowns without links get too little volume to disturb the coarse levels.
pub(super) fn infer(directions: &[Links], guess: Vec<f64>, is_isolated: &[bool]) -> Vec<f64> {
    let mut volumes: Vec<f64> = guess.into_iter().map(|volume| if volume > 0.0 { volume } else { 1.0 }).collect();
    let mut least_imbalance = imbalance(directions, |index| volumes[index]);
    for improve in [balance_all_planes, symmetrise] {
        if least_imbalance > 1e-9 {
            let other = improve(directions, &volumes);
            let own = imbalance(directions, |index| other[index]);
            if is_moderate(&other) && own < 0.5 * least_imbalance {
                (volumes, least_imbalance) = (other, own);
            }
        }
    }
    let largest = volumes.iter().copied().fold(0.0, f64::max);
    volumes.iter_mut().for_each(|volume| *volume /= largest);
    let linked = volumes.iter().zip(is_isolated).filter(|(_, is_isolated)| !**is_isolated);
    let least = linked.map(|(volume, _)| *volume).reduce(f64::min).unwrap_or(1.0);
    volumes.iter_mut().zip(is_isolated).filter(|(_, is_isolated)| **is_isolated).for_each(|(v, _)| *v = 1e-3 * least);
    volumes
}

fn is_moderate(values: &[f64]) -> bool {
    values.iter().all(|value| (1.0 / WIDEST_RANGE..WIDEST_RANGE).contains(value))
}

fn balance_all_planes(directions: &[Links], guess: &[f64]) -> Vec<f64> {
    let mut volumes = guess.to_vec();
    // Each direction's planes are weighted by the others' volumes, so twice round.
    directions.iter().chain(directions).for_each(|links| balance_planes(links, &mut volumes));
    volumes
}

/// Scales each plane across a direction so that the links to the next sum to those back.
fn balance_planes(links: &Links, volumes: &mut [f64]) {
    let (layout, mut sums) = (links.layout, vec![(0.0, 0.0); links.layout.length]);
    links.for_each(|index, _, above| {
        let (forward, backward) = &mut sums[layout.position(index)];
        *forward += volumes[index] * links.up[index];
        *backward += volumes[above] * links.down()[index];
    });
    let mut factors = vec![1.0; layout.length];
    for (position, &(forward, backward)) in sums[..layout.length - 1].iter().enumerate() {
        factors[position + 1] =
            factors[position] * if forward > 0.0 && backward > 0.0 { forward / backward } else { 1.0 };
    }
    let (forward, backward) = sums[layout.length - 1];
    let closes = !links.is_cyclic || (factors[layout.length - 1] * forward - backward).abs() <= 0.5 * backward;
    if closes && is_moderate(&factors) {
        volumes.iter_mut().enumerate().for_each(|(index, volume)| *volume *= factors[layout.position(index)]);
    }
}

/// The mean relative difference between the links in an unknown's row and those in its column.
/// Links across a cut must have their volumes in them.
pub(super) fn imbalance(directions: &[Links], volume: impl Fn(usize) -> f64) -> f64 {
    let mut sums = vec![(0.0, f64::MIN_POSITIVE); directions.first().map_or(1, |links| links.up.len())];
    for links in directions {
        links.for_each(|index, _, above| {
            let (forward, backward) = (volume(index) * links.up[index], volume(above) * links.down()[index]);
            for (own, sign) in [(index, 1.0), (above, -1.0)] {
                sums[own] = (sums[own].0 + sign * (forward - backward), sums[own].1 + forward.abs() + backward.abs());
            }
        });
        if let Some(cut) = &links.cut {
            for (end, line, row) in cut.rows(&links.layout) {
                let (forward, backward) = (cut.out[end][line], cut.back[end][line]);
                sums[row] = (sums[row].0 + forward - backward, sums[row].1 + forward.abs() + backward.abs());
            }
        }
    }
    sums.iter().map(|(difference, size)| difference.abs() / size).sum::<f64>() / sums.len() as f64
}

/// The volumes that make the links of a spanning forest symmetric, from `guess` at each root.
fn symmetrise(directions: &[Links], guess: &[f64]) -> Vec<f64> {
    let (mut volumes, mut reached) = (vec![0.0; guess.len()], std::collections::VecDeque::new());
    for root in 0..guess.len() {
        if volumes[root] == 0.0 {
            volumes[root] = guess[root];
            reached.push_back(root);
        }
        while let Some(index) = reached.pop_front() {
            for links in directions {
                let StencilRun { below, above, .. } = links.run_from(index);
                let ratios = [links.down()[below] / links.up[below], links.up[index] / links.down()[index]];
                for (other, ratio) in [below, above].into_iter().zip(ratios) {
                    let volume = volumes[index] * ratio;
                    if volumes[other] == 0.0 && volume.is_normal() && volume > 0.0 {
                        volumes[other] = volume;
                        reached.push_back(other);
                    }
                }
            }
        }
    }
    volumes
}
