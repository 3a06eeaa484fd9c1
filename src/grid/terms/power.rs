//! The sources that are stated by their total power.

use super::point::At;
use super::term::{AnyTerm, Dependence, ForcingTerm, Linearity, Term, TermKind};
use crate::grid::error::GridError;
use crate::grid::materials::Medium;
use crate::grid::model::{Model, POWER, Power};
use crate::lines::Entry;
use crate::vector::AdiScalar;

/// What an unknown gains for each unit of one power.
struct Share {
    index: usize,
    power: usize,
    weight: f64,
}

/// The powers of all species.
struct PowerTerm {
    /// In the order of their unknowns.
    shares: Vec<Share>,
    /// At the time of the last update.
    totals: Vec<f64>,
    varies: bool,
}

/// Each with its species.
fn powers(model: &Model) -> impl Iterator<Item = (usize, &Power)> {
    model.species.iter().enumerate().flat_map(|(species, own)| own.powers.iter().map(move |power| (species, power)))
}

pub(super) fn power_kind<T: AdiScalar>() -> TermKind<T> {
    TermKind { bytes: |model| powers(model).map(|own| own.1.shares.len() * size_of::<Share>()).sum(), make }
}

fn make<T: AdiScalar>(model: &Model, medium: &Medium) -> Vec<AnyTerm<T>> {
    let mut shares = Vec::new();
    for (power, (species, own)) in powers(model).enumerate() {
        for (node, share) in &own.shares {
            let weight = |index: usize| medium.row_scale(index) * share / model.volume(node);
            shares.extend(model.mesh.index(species, node).map(|index| Share { index, power, weight: weight(index) }));
        }
    }
    shares.sort_by_key(|share| share.index);
    let totals: Vec<f64> = powers(model).map(|(_, own)| own.total.at(&own.centre, medium.moment(medium.t0))).collect();
    let varies = powers(model).any(|own| own.1.total.is_varying());
    if totals.is_empty() { Vec::new() } else { vec![AnyTerm::Forcing(Box::new(PowerTerm { shares, totals, varies }))] }
}

impl<T: AdiScalar> Term<T> for PowerTerm {
    fn dependence(&self) -> Dependence {
        let (on_state, value_on_time) = (Linearity::Constant, self.varies);
        Dependence { on_state, value_on_time, jacobian_on_time: false, reads_given: false, may_jump_in_state: false }
    }

    fn update(&mut self, model: &Model, medium: &Medium, t: f64) -> Result<(), GridError> {
        for (total, (species, own)) in self.totals.iter_mut().zip(powers(model)) {
            *total = own.total.at(&own.centre, medium.moment(t));
            if !POWER.allows(*total) {
                return Err(model.refuse_property(POWER, species, &own.centre, None, *total));
            }
        }
        Ok(())
    }

    fn add(&self, at: At<'_, T>, scale: f64, out: &mut [T]) {
        self.add_rows(at, scale, 0, out);
    }

    fn entries(&self, _: At<'_, T>, _: &mut dyn FnMut(Entry)) {}
}

impl<T: AdiScalar> ForcingTerm<T> for PowerTerm {
    fn add_rows(&self, _: At<'_, T>, scale: f64, offset: usize, out: &mut [T]) {
        for share in &self.shares[self.shares.partition_point(|share| share.index < offset)..] {
            let Some(out) = out.get_mut(share.index - offset) else { break };
            *out += T::of(scale * share.weight * self.totals[share.power]);
        }
    }

    fn values(&self) -> Option<&[T]> {
        None
    }
}
