//! What each kind of step costs for a grid problem, from the kinds of its terms.
//!
//! The figures are nanoseconds for each unknown, as measured on grids of about 100,000 unknowns.

use super::system::GridSystem;
use crate::grid::model::{AnyProperty, Species};
use crate::grid::terms::AnyTerm;
use crate::multigrid::cycle_price;
use crate::split::Prices;
use crate::vector::AdiScalar;

impl<T: AdiScalar> GridSystem<T> {
    pub(super) fn find_prices(&self) -> Prices {
        let (model, medium) = (&self.operator.model, &self.operator.medium);
        let (directions, has_enthalpy) = (model.mesh.axes.len(), model.has_enthalpy());
        let materials = || model.species.iter().flat_map(|own| &own.materials);
        let is_general = |own: &AnyProperty| matches!(own, AnyProperty::General(_));
        // In the right-hand side, in a sweep, and in a split stage.
        let of_term = |(place, term): (usize, &AnyTerm<T>)| match term {
            AnyTerm::Lines(_) if term.dependence().jacobian_on_time => [16.0, 3.0, 25.0],
            AnyTerm::Lines(_) => [0.8, 0.2, 2.8],
            AnyTerm::Newton(_) if place >= directions => [2.0, 1.0, 15.0],
            AnyTerm::Newton(_) if materials().any(|own| is_general(&own.conductivity[place])) => [40.0, 40.0, 90.0],
            AnyTerm::Newton(_) if has_enthalpy => [3.0, if model.is_linear_in_u(place) { 0.2 } else { 3.0 }, 25.0],
            AnyTerm::Newton(_) => [3.0, 3.0, 8.0],
            AnyTerm::Explicit(_) => [2.0, 1.0, 3.0],
            AnyTerm::Forcing(_) => [0.3, 0.1, 0.3],
        };
        // Finding `u` takes an iteration, unless the capacity only jumps.
        let is_curved = materials().any(|own| own.capacity.field().is_none());
        let own = [if is_curved { 5.0 } else { f64::from(u8::from(self.has_values)) }; 3];
        let each = self.operator.terms.iter().enumerate().map(of_term);
        let [rhs, sweep, split_stage] = each.fold(own, |sums, own| std::array::from_fn(|k| sums[k] + own[k]));

        let is_flowing = model.species.iter().any(|own| own.has_flow() || own.has_advection());
        let is_conduction =
            model.species.len() == 1 && !is_flowing && model.mesh.axes.iter().all(|side| !side.is_ring());
        let cycles = 2.5 * cycle_price(is_conduction && model.mesh.ranks().is_alone());
        let (jacobian, has_bound) = (40.0 * directions as f64, self.bound.is_some());
        let solve = match self.has_constant_jacobian() {
            true => rhs + cycles,
            // The nodes in contact change in every step, and the multigrid with them.
            false if has_bound => 3.0 * (rhs + cycles + jacobian),
            false => 2.0 * (rhs + cycles),
        };
        let mut dependences = self.operator.terms.iter().map(|term| term.dependence());
        let may_vary = dependences.any(|own| own.value_on_time);
        Prices {
            rhs,
            sweep: if has_bound || medium.lacks_capacity() { f64::INFINITY } else { 0.6 + sweep },
            split_stage: split_stage + if has_bound { 3.0 } else { 0.0 },
            solve,
            jacobian,
            is_spectrum_known: true,
            has_flow: is_flowing,
            may_have_kinks: self.sensitivities.is_some()
                && (materials().any(|own| !own.latent_heats.is_empty()) || medium.laws.has_jumps()),
            has_layers: model.body.is_masked() || model.species.iter().any(Species::has_layers),
            is_autonomous: !may_vary && !has_bound && !model.roles.vary,
        }
    }
}
