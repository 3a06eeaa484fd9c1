//! Conduction through two materials in series, where that is not linear in `u`.

use super::face_flux::Conductor;
use super::site::LineSite;
use crate::grid::materials::Cursor;

/// The search for a value between two nodes ends with a step of this share of the last scale. What it leaves is linear.
const TOLERANCE: f64 = 1e-9;
const MOST_ITERATIONS: usize = 200;

/// What follows a first conductor: a contact's resistance, and a second conductor.
#[derive(Clone, Copy)]
pub(crate) struct Series {
    pub resistance: f64,
    pub conductor: Conductor,
    pub conductance: f64,
}

/// Searches a `bracket` for the zero of a rising function, which gives its value, its slope and more. Returns that more
/// near the zero. `scale` is the size of the argument.
pub(super) fn at_zero<R>(
    mut function: impl FnMut(f64) -> (f64, f64, R),
    start: f64,
    mut bracket: [f64; 2],
    scale: f64,
) -> R {
    let (mut x, mut last_step, mut iterations) = (start, f64::INFINITY, 0);
    loop {
        let (value, slope, more) = function(x);
        bracket[usize::from(value > 0.0)] = x;
        let (newton, middle) = (x - value / slope, 0.5 * (bracket[0] + bracket[1]));
        let next = match bracket[0] <= newton && newton <= bracket[1] && newton.is_finite() {
            true if (newton - x).abs() < 0.5 * last_step || !middle.is_finite() => newton,
            _ if middle.is_finite() => middle,
            _ => x - value.signum() * (scale + (x - start).abs()),
        };
        (last_step, iterations) = ((next - x).abs(), iterations + 1);
        let allowed = TOLERANCE * (x - start).abs().min(scale) + 8.0 * f64::EPSILON * x.abs();
        if value == 0.0 || value.is_nan() || last_step <= allowed || iterations == MOST_ITERATIONS {
            return more;
        }
        x = next;
    }
}

impl Series {
    /// The flux from the first value to the second, and its derivatives by the two.
    pub fn flux(
        &self,
        (first, conductance): (Conductor, f64),
        site: &LineSite<'_>,
        cursor: &mut Cursor<'_>,
        u: [f64; 2],
    ) -> [f64; 3] {
        let (range @ [low, high], resistance) = ([u[0].min(u[1]), u[0].max(u[1])], self.resistance);
        // By the value on the first side of the contact.
        let balance = |near: f64| {
            let [sent, by_first, by_near] =
                first.potential_drop(site, cursor, [u[0], near]).map(|own| conductance * own);
            let far = (near - resistance * sent).max(low).min(high);
            let [taken, by_far, by_second] =
                self.conductor.potential_drop(site, cursor, [far, u[1]]).map(|own| self.conductance * own);
            let slope = by_far - by_near - resistance * by_near * by_far;
            let flux = [
                sent * by_far - taken * by_near - (near - far) * by_near * by_far,
                by_first * by_far,
                -by_second * by_near,
            ];
            (
                taken - sent,
                slope,
                if slope == 0.0 { [0.5 * (sent + taken), 0.0, 0.0] } else { flux.map(|own| own / slope) },
            )
        };
        at_zero(balance, u[0], range, site.medium.laws.scales[site.species])
    }
}
