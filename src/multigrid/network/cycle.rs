//! The levels of a network, and Notay's K-cycle over them.
//!
//! A visit passes over the links twice: a backward sweep of Gauss and Seidel that leaves the residual, and a forward one
//! that leaves the sums over the lower neighbours. Those sums give the inner products of the coarse conjugate gradients.

use super::aggregation::coarsen;
use super::graph::Network;
use crate::error::AdiError;
use crate::vector::zeroed;

/// A level is visited twice only while the work still falls by this factor from level to level.
const WORK_DECAY: f64 = 0.8;
/// Piecewise constant corrections are too stiff. Below the finest level, the conjugate gradients make up for that.
const OVER_CORRECTION: f64 = 1.25;

struct Level {
    network: Network,
    inverse_diagonal: Vec<f64>,
    /// Empty on the coarsest, which has no links.
    group_of: Vec<u32>,
}

/// An approximate solution, and for each node the sum of link times solution over its lower neighbours.
pub(super) struct Iterate {
    pub x: Vec<f64>,
    lower_sums: Vec<f64>,
}

/// A level below the finest, with the system that the level above gives it.
struct Coarse {
    level: Level,
    b: Vec<f64>,
    first: Iterate,
    /// If it is visited twice.
    second: Option<Iterate>,
}

pub(super) struct Hierarchy {
    finest: Level,
    coarse: Vec<Coarse>,
}

impl Iterate {
    pub fn new(nodes: usize) -> Result<Self, AdiError> {
        Ok(Self { x: zeroed(nodes)?, lower_sums: zeroed(nodes)? })
    }
}

impl Level {
    /// With the network of the next level, if there is one.
    fn new(network: Network, places: &mut Vec<u64>, is_finest: bool) -> Result<(Self, Option<Network>), AdiError> {
        let mut diagonal = network.diagonal()?;
        let next = (network.link_count() > 0).then(|| coarsen(&network, &diagonal, places, is_finest));
        let (next, group_of) = next.transpose()?.unzip();
        diagonal.iter_mut().for_each(|own| *own = own.recip());
        Ok((Self { network, inverse_diagonal: diagonal, group_of: group_of.unwrap_or_default() }, next))
    }

    /// From zero, or from a multiple of an earlier iterate. It leaves the residual in the place of the lower sums.
    #[inline(always)]
    fn sweep_backward(&self, b: &[f64], from: Option<(f64, &Iterate)>, out: &mut Iterate) {
        let nodes = self.network.nodes();
        let (x, residual) = (&mut out.x[..nodes], &mut out.lower_sums[..nodes]);
        for node in (0..nodes).rev() {
            let (old, lower) = from.map_or((0.0, b[node]), |(multiple, earlier)| {
                (multiple * earlier.x[node], b[node] + multiple * earlier.lower_sums[node])
            });
            let above = self.network.above(node);
            let new =
                above.clone().fold(lower, |sum, (other, link)| sum + link * x[other]) * self.inverse_diagonal[node];
            (x[node], residual[node]) = (new, 0.0);
            above.for_each(|(other, link)| residual[other] += link * (new - old));
        }
    }

    /// The lower sums must be zero before it.
    fn sweep_forward(&self, b: &[f64], out: &mut Iterate) {
        let nodes = self.network.nodes();
        let (x, lower_sums) = (&mut out.x[..nodes], &mut out.lower_sums[..nodes]);
        for node in 0..nodes {
            let above = self.network.above(node);
            let upper = above.clone().fold(b[node], |sum, (other, link)| sum + link * x[other]);
            let new = (upper + lower_sums[node]) * self.inverse_diagonal[node];
            x[node] = new;
            above.for_each(|(other, link)| lower_sums[other] += link * new);
        }
    }

    /// `scale` multiplies the coarse correction.
    fn cycle(&self, below: &mut [Coarse], b: &[f64], from: Option<(f64, &Iterate)>, scale: f64, out: &mut Iterate) {
        match from {
            None => self.sweep_backward(b, None, out),
            Some(from) => self.sweep_backward(b, Some(from), out),
        }
        let Some((next, deeper)) = below.split_first_mut() else { return };
        next.b.fill(0.0);
        for (&group, residual) in self.group_of.iter().zip(&mut out.lower_sums) {
            let residual = std::mem::take(residual);
            next.b.get_mut(group as usize).into_iter().for_each(|sum| *sum += residual);
        }
        next.solve(deeper, scale);
        for (x, &group) in out.x.iter_mut().zip(&self.group_of) {
            *x += next.first.x.get(group as usize).unwrap_or(&0.0);
        }
        self.sweep_forward(b, out);
    }

    /// `v · A w`, and the size of the terms that cancel in it.
    fn energy(&self, v: &Iterate, w: &Iterate) -> [f64; 2] {
        let terms = (v.x.iter().zip(&v.lower_sums)).zip(w.x.iter().zip(&w.lower_sums)).zip(&self.inverse_diagonal);
        terms.fold([0.0; 2], |[sum, size], (((v, v_lower), (w, w_lower)), inverse)| {
            let own = v * w / inverse;
            [sum + (own - v * w_lower - w * v_lower), size + own]
        })
    }
}

impl Coarse {
    /// Leaves `scale` times the best combination of its visits in the first iterate.
    fn solve(&mut self, below: &mut [Coarse], scale: f64) {
        let Self { level, b, first, second } = self;
        level.cycle(below, b, None, 1.0, first);
        if below.is_empty() {
            return;
        }
        let load = |own: &Iterate| own.x.iter().zip(&*b).map(|(x, b)| x * b).sum::<f64>();
        // An energy that is lost in rounding decides nothing.
        let is_sound = |energy: f64, size: f64| energy > 1e-14 * size;
        let [energy, size] = level.energy(first, first);
        let multiple = if is_sound(energy, size) { load(first) / energy } else { 1.0 };
        let Some(second) = second else { return first.x.iter_mut().for_each(|x| *x *= scale * multiple) };
        level.cycle(below, b, Some((multiple, first)), 1.0, second);
        let ([mixed, _], [own, own_size]) = (level.energy(first, second), level.energy(second, second));
        let (rest, mut multiples) = (own - mixed * (mixed / energy), [0.0, 1.0]);
        if is_sound(energy, size) && is_sound(rest, own_size) && rest > 1e-9 * own {
            let of_second = (load(second) - multiple * mixed) / rest;
            multiples = [multiple - of_second * mixed / energy, of_second];
        }
        let [of_first, of_second] = multiples.map(|multiple| scale * multiple);
        first.x.iter_mut().zip(&second.x).for_each(|(x, other)| *x = of_first * *x + of_second * other);
    }
}

impl Hierarchy {
    /// Every piece of the network must have a leak. See [`coarsen`] for the `places`.
    pub fn new(network: Network, mut places: Vec<u64>) -> Result<Self, AdiError> {
        let work = |network: &Network| (network.nodes() + network.link_count()) as f64;
        let ((finest, mut next), mut coarse, mut visits) = (Level::new(network, &mut places, true)?, Vec::new(), 1.0);
        while let Some(network) = next {
            let allowed = work(&finest.network) * WORK_DECAY.powi(coarse.len() as i32 + 1);
            let (nodes, is_visited_twice) = (network.nodes(), 2.0 * visits * work(&network) <= allowed);
            visits *= if is_visited_twice { 2.0 } else { 1.0 };
            let level;
            (level, next) = Level::new(network, &mut places, false)?;
            let second = is_visited_twice.then(|| Iterate::new(nodes)).transpose()?;
            coarse.push(Coarse { level, b: zeroed(nodes)?, first: Iterate::new(nodes)?, second });
        }
        Ok(Self { finest, coarse })
    }

    pub fn network(&self) -> &Network {
        &self.finest.network
    }

    /// `out.x ≈ A⁻¹ b`.
    pub fn apply(&mut self, b: &[f64], out: &mut Iterate) {
        self.finest.cycle(&mut self.coarse, b, None, OVER_CORRECTION, out);
    }
}
