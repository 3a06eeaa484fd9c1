//! What a reset adds to the derivatives by the parameters, forward and adjoint alike.
//!
//! A root `g(y, t, p) = 0` at the time `τ` leads to the state `R(y, t, p)`. A change of `τ` acts on what follows through
//! `R_y f⁻ + R_t − f⁺`, where `f⁻` and `f⁺` are the rates on its two sides. The equations may jump at the root, so each
//! rate is taken a little way off it.

use crate::difference::{StepSearch, Steps, Stretch, Values};
use crate::error::AdiError;
use crate::grid::GridEquations;
use crate::vector::{AdiScalar, Real, Tolerances, all_finite, batches, pseudo_random, with_slice, with_slice_mut};
use diffsol::{NonLinearOp, NonLinearOpJacobian, OdeEquations, OdeSolverProblem, Scalar, StateRef, Vector};

/// How often the distance from a root is quadrupled to get to either side of it.
const MOST_WIDENINGS: usize = 12;

/// A solution's passage through a root.
pub(crate) struct Crossing<V> {
    /// `dg/dt` along the solution.
    pub speed: f64,
    /// The change of the state after the reset for each unit by which the root comes later.
    pub drift: V,
}

/// What a solver knows of the equations near a root.
pub(crate) trait Rates<V: Vector> {
    /// `y'` at a time and a state.
    fn rate(&mut self, t: V::T, y: &V) -> Result<V, AdiError>;

    /// The derivatives of a root function by the parameters, at a fixed time and state.
    fn root_by_parameters(&self, index: usize, t: V::T, y: &V) -> Vec<f64>;

    /// Gives a rate the motion of the entries that algebraic equations fix, as it was until `t`.
    fn complete(&mut self, _: V::T, _: &V, _: &mut V) -> Result<(), AdiError> {
        Ok(())
    }
}

/// The distance in time from a root at `t` within which a jump of the equations counts as at the root.
pub(crate) fn root_margin<T: AdiScalar>(t: f64, h: f64) -> f64 {
    256.0 * T::EPSILON.as_f64() * (t.abs() + h.abs())
}

/// The Jacobian times `v`. diffsol's own `jac_mul` returns the length of the state.
pub(crate) fn along<F: NonLinearOpJacobian>(function: &F, y: &F::V, t: F::T, v: &F::V) -> F::V {
    let mut product = F::V::zeros(function.nout(), y.context().clone());
    function.jac_mul_inplace(y, t, v, &mut product);
    product
}

/// The partial derivative by the time. `size` is about the length of the run.
fn by_time<F: NonLinearOp<T: AdiScalar>>(function: &F, y: &F::V, t: F::T, size: f64) -> Result<Vec<f64>, AdiError> {
    let at =
        |t: F::T| -> Vec<f64> { with_slice(&function.call(y, t), |own| own.iter().map(|own| own.as_f64()).collect()) };
    let (values, steps) = (&at(t), Steps { may_jump: true, ..Steps::within(size) });
    let centre = Values { at: t.as_f64(), values, group: 1, rounding: F::T::EPSILON.as_f64() };
    StepSearch { centre, steps, peaks: &[], function: &mut |t| Some(at(t)) }.derivatives().map_err(|_| NOT_SMOOTH)
}

pub(crate) const NOT_SMOOTH: AdiError = AdiError::InvalidInput {
    name: "the root and the reset",
    requirement: "must have finite derivatives by the time, the state and the parameters where the root is",
};

/// What some errors of the state that are within its tolerance change the rate at a point by. NaN where it has no value.
fn rate_errors<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    (t, y): &(Eqn::T, Eqn::V),
    rates: &mut dyn Rates<Eqn::V>,
) -> Result<[Eqn::V; 3], AdiError> {
    let (rate, tolerances) =
        (rates.rate(*t, y)?, with_slice(&problem.atol, |atol| Tolerances::new(problem.rtol, atol)));
    Ok([0, 1, 2].map(|count| {
        let mut moved = y.clone();
        with_slice_mut(&mut moved, |moved| {
            let each = (count * y.len()..).zip(moved.iter_mut().enumerate());
            each.for_each(|(seed, (index, y))| *y += Eqn::T::of(tolerances.at(index, *y) * pseudo_random(seed)));
        });
        let unknown = |_| Eqn::V::from_element(y.len(), Eqn::T::of(f64::NAN), y.context().clone());
        rates.rate(*t, &moved).map_or_else(unknown, |moved| moved - &rate)
    }))
}

/// Whether a gap between the solver's slope and the rate is more than these errors of the rate can explain.
fn exceeds(gap: f64, errors: impl IntoIterator<Item = f64>, factor: f64) -> bool {
    errors.into_iter().all(|error| gap.abs() > factor * error.abs())
}

/// The better of the solver's `slope` and the rate just before the root, entry by entry.
///
/// The slope is free of the stiff modes' errors, which a rate amplifies. But it is less accurate in the other modes, and
/// it blurs a jump to the `late` rate.
fn blend<V: Vector<T: AdiScalar>>(mut slope: V, [early, late]: [&V; 2], errors: &[V; 3]) -> V {
    let errors = errors.each_ref().map(batches);
    slope.for_each_batch_host([early, late], |slope, [early, late], _| {
        for (index, slope) in slope.iter_mut().enumerate() {
            let [gap, jump] = [*slope, late[index]].map(|other| (other - early[index]).as_f64());
            if exceeds(gap, errors.iter().map(|own| own[index].as_f64()), 3.0) || jump.abs() > 0.1 * gap.abs() {
                *slope = early[index];
            }
        }
    });
    slope
}

/// `R_y v` in the entries that the reset makes from their own old value alone, and zero in the others.
///
/// In those, the rate after the reset has the stiff modes' errors too. They cancel if the rate before it keeps them.
fn own_parts<F: NonLinearOpJacobian<T: AdiScalar>>(reset: &F, at: &StateRef<'_, F::V>, v: &F::V) -> F::V {
    let (weight, mut weighted) = (|index: usize| F::T::of(1.5 + pseudo_random(index)), v.clone());
    with_slice_mut(&mut weighted, |own| own.iter_mut().enumerate().for_each(|(index, own)| *own *= weight(index)));
    let mut product = along(reset, at.y, at.t, v);
    product.for_each_batch_host([&along(reset, at.y, at.t, &weighted)], |product, [weighted], _| {
        for (index, (own, &weighted)) in product.iter_mut().zip(weighted).enumerate() {
            let is_own = (weighted - weight(index) * *own).as_f64().abs() <= 1e-3 * own.as_f64().abs();
            *own = if is_own { *own } else { F::T::ZERO };
        }
    });
    product
}

/// Of the root `index`, from the state `before` to the one `after` the reset.
pub(crate) fn crossing<Eqn: OdeEquations<T: AdiScalar>>(
    problem: &OdeSolverProblem<Eqn>,
    (root, index): (&impl NonLinearOpJacobian<T = Eqn::T, V = Eqn::V, C = Eqn::C>, usize),
    reset: &impl NonLinearOpJacobian<T = Eqn::T, V = Eqn::V, C = Eqn::C>,
    (before, after): (&StateRef<'_, Eqn::V>, &Eqn::V),
    rates: &mut dyn Rates<Eqn::V>,
) -> Result<Crossing<Eqn::V>, AdiError> {
    AdiError::require(index < root.nout(), "the number of the root", "must be below the number of root functions")?;
    let (t, h) = (before.t.as_f64(), before.h.as_f64());
    let moved = |y: &Eqn::V, slope: &Eqn::V, span: f64| {
        let mut moved = y.clone();
        moved.axpy(Eqn::T::of(span), slope, Eqn::T::ONE);
        (Eqn::T::of(t + span), moved)
    };
    let signs = |span: f64| {
        let (t, y) = moved(before.y, before.dy, span);
        with_slice(&root.call(&y, t), |values| values.iter().map(|own| own.as_f64().signum()).collect::<Vec<_>>())
    };
    // Entries that are equal but for rounding pass a threshold together.
    let size = (t - problem.t0.as_f64()).abs().max(h.abs());
    let least = (root_margin::<Eqn::T>(t, h) / 64.0).max(Eqn::T::EPSILON.as_f64().powf(0.7) * size).copysign(h);
    let mut spans = (0..MOST_WIDENINGS).map(|count| least * 4.0_f64.powi(count as i32));
    let span = 2.0 * spans.find(|&span| signs(-span)[index] != signs(span)[index]).unwrap_or(32.0 * least);
    // The derivatives pass to and from an enthalpy by the capacity at the very state, which may be on the edge of a latent
    // heat. So the rates must have that capacity too.
    let grid = GridEquations::within(&problem.eqn);
    let beside = |y: &Eqn::V, slope: &Eqn::V, span: f64| match grid.is_some_and(GridEquations::has_enthalpy) {
        true => (Eqn::T::of(t + span), y.clone()),
        false => moved(y, slope, span),
    };

    let [early, late] = [-span, span].map(|span| beside(before.y, before.dy, span));
    let errors = rate_errors(problem, &early, rates)?;
    let (early, late) = (rates.rate(early.0, &early.1)?, rates.rate(late.0, &late.1)?);
    let mut slope = blend(before.dy.clone(), [&early, &late], &errors);
    let gap = slope.clone() - &early;
    rates.complete(Eqn::T::of(t - span), before.y, &mut slope)?;
    let (later, y) = beside(after, &rates.rate(Eqn::T::of(t + span), after)?, span);
    let onward = rates.rate(later, &y)?;

    // A model may read what its last right-hand side has cached.
    problem.eqn.rhs().call(before.y, before.t);
    let of_root = |v: &Eqn::V| along(root, before.y, before.t, v).get_index(index).as_f64();
    // The stiff errors may cancel in a root that reads many entries, as a mean does. An algebraic entry has no rate.
    let is_known = problem.eqn.mass().is_none() && errors.iter().all(|own| with_slice(own, all_finite));
    let excess = Some(of_root(&gap)).filter(|&excess| is_known && exceeds(excess, errors.iter().map(of_root), 1.0));
    let (by_state, root_by_time) = (along(root, before.y, before.t, &slope), by_time(root, before.y, before.t, size)?);
    let parts = [by_state.get_index(index).as_f64() - excess.unwrap_or(0.0), root_by_time[index]];
    let mut drift = along(reset, before.y, before.t, &slope) - &onward;
    drift -= &own_parts(reset, before, &gap);
    let reset_by_time = by_time(reset, before.y, before.t, size)?;
    with_slice_mut(&mut drift, |drift| {
        drift.iter_mut().zip(reset_by_time).for_each(|(drift, rate)| *drift += Eqn::T::of(rate));
        let given = grid.map_or(&[][..], GridEquations::given_entries);
        given.iter().for_each(|&entry| drift[entry] = Eqn::T::ZERO);
    });
    let speed = parts[0] + parts[1];
    if !(speed.is_finite() && with_slice(&drift, all_finite)) {
        return Err(NOT_SMOOTH);
    }
    AdiError::require(
        speed.abs() > Eqn::T::EPSILON.as_f64().sqrt() * parts[0].abs().max(parts[1].abs()),
        "the root function",
        "must cross zero with a slope; where it only touches zero or jumps across it, the root's time has no derivative",
    )?;

    let reach = root_margin::<Eqn::T>(t, size).max(span.abs()).copysign(h);
    let [first, last] = [-reach, reach].map(signs);
    let others: Vec<usize> = (0..root.nout()).filter(|&other| other != index && first[other] != last[other]).collect();
    // A switch in time is looked for only at a root of the time alone.
    let grid = grid.filter(|_| parts[0] == 0.0);
    if grid.is_some() || !others.is_empty() {
        // All that happens within `reach` has gone into the drift, so it has to move with this root.
        let delays = |index: usize| -> Vec<f64> {
            let speed = by_state.get_index(index).as_f64() + root_by_time[index];
            rates.root_by_parameters(index, before.t, before.y).into_iter().map(|own| -own / speed).collect()
        };
        let (own, times, run) = (delays(index), [t - reach, t + reach], [problem.t0.as_f64(), t + reach]);
        others.into_iter().try_for_each(|other| require_same_delays(&own, &delays(other)))?;
        if let Some(grid) = grid {
            with_slice(before.y, |y| grid.check_root(Stretch { times, run, states: [y; 2] }, &own))?;
        }
    }
    Ok(Crossing { speed, drift })
}

/// Fails if a parameter would part two roots that coincide.
fn require_same_delays(own: &[f64], others: &[f64]) -> Result<(), AdiError> {
    AdiError::require(
        !own.iter().zip(others).any(|(own, other)| (own - other).abs() > 1e-2 * own.abs().max(other.abs())),
        "two roots",
        "coincide, but a parameter moves them apart, so what happens there cannot be shared out between them; \
         change the parameters a little, so that the roots come at different times",
    )
}
