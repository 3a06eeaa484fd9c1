//! Steady linear conduction, as one solve on a network.
//!
//! A closed piece's null vector is uniform here, so it is pinned at its mean, and moved to its total heat afterwards.

use super::closed::{Budget, net_source_error};
use super::pieces::Forest;
use crate::error::AdiError;
use crate::multigrid::Network;
use crate::vector::Tolerances;

/// `volumes · u' = sources − network · u`, on the entries that are unknowns.
pub(crate) struct Conduction {
    pub network: Network,
    pub sources: Vec<f64>,
    pub volumes: Vec<f64>,
    /// See [`Network::solve`].
    pub places: Vec<u64>,
}

#[derive(Clone, Copy, Default)]
struct Piece {
    is_open: bool,
    budget: Budget,
    volume: f64,
    heat: f64,
    /// The node with the strongest links, and their sum.
    pin: (usize, f64),
}

impl Conduction {
    /// Takes `u` from the start to the steady state, by way of a `guess` if there is one. Returns the cycles, and whether
    /// it got there. A net source is an error, unless the sources are known to balance.
    pub fn solve(
        self,
        (u, guess): (&mut [f64], Option<Vec<f64>>),
        tolerances: &Tolerances<f64>,
        are_known_to_balance: bool,
    ) -> Result<(usize, bool), AdiError> {
        let (Self { mut network, mut sources, volumes, places }, mut forest) = (self, Forest::new(u.len()));
        (0..u.len()).for_each(|node| network.above(node).for_each(|(other, _)| forest.join(node, other)));
        let (piece_of, count) = forest.numbered(|_| true);
        let mut pieces = vec![Piece::default(); count];
        (0..u.len()).filter(|&node| network.leaks[node] > 0.0).for_each(|node| pieces[piece_of[node]].is_open = true);
        let closed = (0..u.len()).filter(|&node| !pieces[piece_of[node]].is_open);
        let members: Vec<(u32, u32, f64)> =
            closed.map(|node| (node as u32, piece_of[node] as u32, volumes[node])).collect();
        let members = || members.iter().map(|&(node, piece, volume)| (node as usize, piece as usize, volume));
        drop((piece_of, volumes));

        for (node, piece, volume) in members() {
            let Piece { budget, volume: whole, heat, pin, .. } = &mut pieces[piece];
            *budget = Budget { net: budget.net + sources[node], gross: budget.gross + sources[node].abs() };
            (*whole, *heat) = (*whole + volume, *heat + volume * u[node]);
            let strength: f64 = network.above(node).map(|link| link.1).sum();
            *pin = if strength >= pin.1 { (node, strength) } else { *pin };
        }
        let is_unbalanced =
            |own: &&Piece| own.budget.net.is_finite() && !own.budget.is_balanced(tolerances.relative(), 0.0);
        if let Some(piece) = pieces.iter().find(is_unbalanced).filter(|_| !are_known_to_balance) {
            return Err(net_source_error(piece.budget));
        }
        guess.into_iter().for_each(|guess| u.copy_from_slice(&guess));
        for (node, piece, volume) in members() {
            let Piece { budget, volume: whole, heat, pin: (pin, strength), .. } = pieces[piece];
            (u[node], sources[node]) = (heat / whole, sources[node] - budget.net * volume / whole);
            if node == pin {
                network.leaks[node] = if strength > 0.0 { strength } else { 1.0 };
                sources[node] += network.leaks[node] * u[node];
            }
        }
        let outcome = network.solve(places, &sources, u, tolerances)?;
        members().for_each(|(node, piece, volume)| pieces[piece].heat -= volume * u[node]);
        members().for_each(|(node, piece, _)| u[node] += pieces[piece].heat / pieces[piece].volume);
        Ok(outcome)
    }
}
