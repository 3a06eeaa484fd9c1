//! The search for the step of a difference quotient: narrower while the function bends, wider while rounding shows.

use super::quotient::{Accuracy, Quotient, Values};
use crate::vector::{AdiScalar, all_finite, max_abs};
use std::ops::Range;
use std::rc::Rc;

/// Between one step and the next.
const FACTOR: f64 = 16.0;
/// Where the third point lies. No simple fraction, so that neither a period nor rounding can hide from it.
const INNER: f64 = 0.618_033_988_749_895;
const MOST_STEPS: usize = 32;
/// The largest unit that a parameter of zero is expected to have, and the inverse of the smallest.
const FARTHEST: f64 = 1e25;
/// The relative change of a value that shows that unit.
const CLEAR: f64 = 1e-6;
/// A relative error above which a quotient says nothing about the derivative.
const USELESS: f64 = 0.03;
/// The share of rounding in a quotient up to which the next narrower one could still tell where a kink is.
const CLEAR_KINK: f64 = 1e-5;
/// The steps over which a misfit has to persist to be a jump.
const JUMP_STEPS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The function has no value on either side.
    Isolated,
    /// It jumps, or its slope is infinite.
    Jump,
    /// No one step suits all groups of its values.
    Scales,
}

/// The steps that a search may take.
#[derive(Clone, Copy)]
pub(crate) struct Steps {
    /// The change of the number over which the function is expected to change much.
    pub size: f64,
    /// A change that shows an effect which rounding hides from the first step, or zero to look for none.
    pub far: f64,
    /// The widest step, and the widest whose slope counts where narrower ones show a staircase.
    pub widest: f64,
    pub across_stairs: f64,
    /// Whether a jump at the number is expected, and the slope beside it is wanted.
    pub may_jump: bool,
    /// Whether the size is only a guess, as for a parameter of zero.
    pub is_guessed: bool,
}

/// A function of a number that is held in the precision `T`.
pub(crate) struct StepSearch<'p, T> {
    pub centre: Values<'p>,
    pub steps: Steps,
    /// For each group, or for none: the largest slope met elsewhere. Rounding that is small beside it needs no wider step.
    pub peaks: &'p [f64],
    /// The values at another number, or `None` if it is refused.
    pub function: &'p mut dyn FnMut(T) -> Option<Vec<f64>>,
}

/// What a step in some values is measured against: the largest, or 1 if all are zero.
pub(crate) fn size_of_values<T: AdiScalar>(values: &[T]) -> f64 {
    Some(max_abs(values)).filter(|size| size.is_normal()).unwrap_or(1.0)
}

impl Accuracy {
    fn is_useful(&self) -> bool {
        self.error() <= USELESS * self.size()
    }
}

impl Steps {
    /// Steps that stay within a hundredth of `size`.
    pub fn within(size: f64) -> Self {
        Self { size, far: 0.0, widest: 1e-2 * size, across_stairs: 0.1 * size, may_jump: false, is_guessed: false }
    }

    /// For a parameter, with the user's `scale` if there is one. Without it, a small value may be so by chance.
    pub fn of_parameter(value: f64, scale: Option<f64>) -> Self {
        let size = scale.or(Some(value.abs()).filter(|size| size.is_normal())).unwrap_or(1.0);
        let far = 1e-2 * scale.unwrap_or(size.max(1.0));
        let is_guessed = scale.is_none() && !value.is_normal();
        Self { size, far, widest: f64::INFINITY, across_stairs: 10.0 * far, may_jump: false, is_guessed }
    }

    /// Lengthens the far step until it changes some `values` clearly, or the function has none there. A zero says nothing
    /// about its unit, and a faint change of one value may leave that of another unseen.
    pub fn reach_out(&mut self, values: &[f64], mut function: impl FnMut(f64) -> Option<Vec<f64>>) {
        let mut far = self.far;
        while far < FARTHEST
            && let Some(moved) = function(far).filter(|moved| all_finite(moved))
        {
            (self.far, self.across_stairs) = (far, 1e4 * far);
            let is_clear = moved.iter().zip(values).any(|(moved, own)| (moved - own).abs() > CLEAR * own.abs());
            far = if is_clear { FARTHEST } else { far / CLEAR };
        }
    }

    /// The step that balances truncation and `rounding`, as a power of two, which adds to most numbers exactly.
    pub fn first(&self, rounding: f64) -> f64 {
        (1.5 * rounding.cbrt() * self.size).log2().round().exp2()
    }
}

impl<T: AdiScalar> StepSearch<'_, T> {
    fn rows(&self, group: usize) -> Range<usize> {
        group * self.centre.group..((group + 1) * self.centre.group).min(self.centre.values.len())
    }

    fn narrowest(&self) -> f64 {
        T::EPSILON.as_f64().powf(0.8) * self.centre.at.abs()
    }

    /// The number that is `step` away, and the values there.
    fn at(&mut self, step: f64) -> Option<(f64, Vec<f64>)> {
        let node = T::of(self.centre.at + step);
        let values =
            (node.as_f64().is_finite() && node.as_f64() != self.centre.at).then(|| (self.function)(node))??;
        self.centre.allows(&values).then_some((node.as_f64(), values))
    }

    /// Central if both `sides` are wanted and usable, and otherwise one-sided.
    fn quotient(&mut self, step: f64, sides: [bool; 2]) -> Option<Rc<Quotient>> {
        let [high, low] = [0, 1].map(|side| sides[side].then(|| self.at([step, -step][side])).flatten());
        let way = high.as_ref().map(|_| 1.0).or(low.as_ref().map(|_| -1.0))?;
        let (inner, between) = self.at(way * INNER * step)?;
        let [high, low] =
            [&high, &low].map(|end| end.as_ref().map_or((self.centre.at, self.centre.values), |end| (end.0, &end.1)));
        Some(Quotient::new(&self.centre, [high.0, low.0, inner], [high.1, low.1, &between]).into())
    }

    /// The error of a group that is good enough.
    fn allowed(&self, quotient: &Quotient, group: usize) -> f64 {
        self.centre.goal() * quotient.groups[group].size().max(*self.peaks.get(group).unwrap_or(&0.0))
    }

    /// Whether the largest misfit of a group falls too slowly with the step for a kink, and too evenly for rounding.
    ///
    /// The narrowest step need not fit in, since the function may round the number more coarsely than that.
    fn is_jump(&self, quotients: &[Rc<Quotient>], group: usize) -> bool {
        let persists = |quotients: &[Rc<Quotient>]| {
            let [.., before, last] = quotients else { return false };
            let worst = self.rows(group).filter(|&row| last.misfits[row].is_finite());
            worst.max_by(|&a, &b| last.misfits[a].abs().total_cmp(&last.misfits[b].abs())).is_some_and(|row| {
                let ratio = last.misfits[row] / before.misfits[row];
                let is_even =
                    |pair: &[Rc<Quotient>]| (pair[1].misfits[row] / pair[0].misfits[row] / ratio - 1.0).abs() < 0.1;
                ratio > 1.3 / FACTOR && quotients.windows(2).all(is_even)
            })
        };
        persists(quotients) || quotients.len() > 3 && persists(&quotients[..quotients.len() - 1])
    }

    /// For each group, the widest quotient from the `first` down in which the function does not bend too much.
    fn narrow(&mut self, first: &Rc<Quotient>, mut step: f64) -> Result<Vec<Rc<Quotient>>, Fault> {
        let (mut best, mut last) = (vec![first.clone(); first.groups.len()], Vec::new());
        // The peaks excuse nothing here: a step that is far too wide makes its own error look small.
        let goal = self.centre.goal();
        let bends = |own: &Quotient, group: usize| {
            own.groups[group].truncation > (goal * own.groups[group].size()).max(4.0 * own.groups[group].noise)
        };
        let mut open: Vec<usize> = (0..best.len()).filter(|&group| bends(first, group)).collect();
        for _ in 0..MOST_STEPS {
            if open.is_empty() || step / FACTOR < self.narrowest() {
                break;
            }
            step /= FACTOR;
            let Some(next) = self.quotient(step, [true; 2]) else { continue };
            open.retain(|&group| {
                let (wide, narrow) = (best[group].groups[group], next.groups[group]);
                let is_kink = (narrow.truncation / wide.truncation - 1.0).abs() < 1e-3
                    && (narrow.size() / wide.size() - 1.0).abs() < 1e-3;
                let is_noise = wide.error() < USELESS * wide.size()
                    && (narrow.error() >= wide.error() || narrow.is_flat() && narrow.blindness >= wide.error());
                if is_kink || !is_noise {
                    best[group] = next.clone();
                }
                // A kink beside the number looks like one at it from any step that is far wider than their distance.
                if is_kink { narrow.noise < CLEAR_KINK * narrow.size() } else { !is_noise && bends(&next, group) }
            });
            last.drain(..last.len().saturating_sub(JUMP_STEPS - 1));
            last.push(next);
        }
        for group in open {
            if self.is_jump(&last, group) {
                best[group] = self.beside_jump(group).ok_or(Fault::Jump)?;
            } else if !best[group].groups[group].is_useful() && first.groups[group].is_useful() {
                best[group] = first.clone();
            }
        }
        Ok(best)
    }

    /// The one-sided quotient on the side where a group is smooth.
    fn beside_jump(&mut self, group: usize) -> Option<Rc<Quotient>> {
        let step = (10.0 * self.centre.rounding.sqrt() * self.steps.size).max(self.narrowest());
        let sides = [[true, false], [false, true]].into_iter().filter(|_| self.steps.may_jump).collect::<Vec<_>>();
        let smooth = |own: &Rc<Quotient>| own.groups[group].truncation <= own.groups[group].size();
        sides.into_iter().filter_map(|sides| self.quotient(step, sides)).find(smooth)
    }

    /// For each group, the largest value that changes at the far step, if any does.
    fn hidden(&mut self) -> Vec<Option<f64>> {
        let far = self.steps.far;
        let moved = self.at(far).or_else(|| self.at(-far));
        let of_group = |group: usize| {
            let (moved, values) = (&moved.as_ref()?.1, self.centre.values);
            let changed = self.rows(group).filter(|&row| values[row].is_finite() && moved[row] != values[row]);
            changed.map(|row| values[row].abs()).reduce(f64::max)
        };
        (0..self.centre.values.len().div_ceil(self.centre.group)).map(of_group).collect()
    }

    /// Replaces each group's quotient with a wider one for as long as that has less error.
    fn widen(&mut self, best: &mut [Rc<Quotient>]) {
        let is_sure = |probe: &Self, own: &Quotient, group: usize| {
            let accuracy = own.groups[group];
            accuracy.size() > 0.0 && accuracy.truncation + accuracy.blindness <= probe.allowed(own, group)
        };
        if best.iter().enumerate().all(|(group, own)| is_sure(self, own, group)) {
            return;
        }
        let (hidden, rounding) = (self.hidden(), self.centre.rounding);
        let error = |own: &Quotient, group: usize| {
            own.groups[group].error().max(4.0 * rounding * hidden[group].unwrap_or(0.0) / own.span())
        };
        let relative =
            |own: &Quotient, group: usize| error(own, group) / own.groups[group].size().max(f64::MIN_POSITIVE);
        let is_unseen = |own: &Quotient, group: usize| own.groups[group].is_flat() && hidden[group].is_some();
        let mut open: Vec<usize> = (0..best.len())
            .filter(|&group| {
                error(&best[group], group) > self.allowed(&best[group], group) || is_unseen(&best[group], group)
            })
            .collect();
        let width = |own: &Quotient| (own.nodes[0] - self.centre.at).max(self.centre.at - own.nodes[1]);
        let widths: Vec<f64> = best.iter().map(|own| width(own)).collect();
        let (mut step, near) =
            (open.iter().map(|&group| widths[group]).fold(f64::INFINITY, f64::min), self.steps.across_stairs);
        // One misfit may be small by luck, so a group ends only at its second step in a row that is worse.
        let mut was_worse = vec![false; best.len()];
        for _ in 0..2 * MOST_STEPS {
            step *= FACTOR;
            let Some(next) =
                (!open.is_empty() && step <= self.steps.widest).then(|| self.quotient(step, [true; 2])).flatten()
            else {
                return;
            };
            open.retain(|&group| {
                let (old, new) = (best[group].clone(), next.groups[group]);
                if step < 2.0 * widths[group] || new.is_flat() {
                    return step <= self.steps.far.max(widths[group]);
                }
                let is_lost = old.groups[group].is_flat() || relative(&old, group) > USELESS;
                let agrees = (new.slope - old.groups[group].slope).abs() <= 4.0 * error(&old, group);
                // A large value that cancels within the function leaves a staircase, whose slope a wide step shows.
                // That is the same on both sides, unlike the slope beyond a kink that the step has reached.
                let is_straight = next.is_central && new.bend < 0.5 * new.slope;
                let is_staircase = step <= near && is_straight && relative(&next, group) < USELESS;
                // A step across a whole feature has a small error, but only because its slope is small too.
                let is_sound = new.truncation <= (USELESS * new.size()).max(4.0 * new.noise);
                let is_better = match is_lost {
                    true => {
                        is_staircase
                            || is_sound && agrees && (old.groups[group].is_flat() || new.error() < error(&old, group))
                    }
                    false => relative(&next, group) < relative(&old, group),
                };
                let is_worse_again = std::mem::replace(&mut was_worse[group], !is_better);
                if is_better {
                    best[group] = next.clone();
                    // A real effect that changed a value at the far step is clear by now. Otherwise that was rounding.
                    let is_vain = relative(&next, group) > USELESS && step > FACTOR * near;
                    // Beyond the goal, since one misfit can make rounding look smaller than it is.
                    return !is_vain && relative(&next, group) > 1e-2 * self.centre.goal();
                }
                if is_lost {
                    FACTOR * step <= near
                } else {
                    !is_worse_again || relative(&next, group) < 10.0 * relative(&old, group)
                }
            });
        }
    }

    /// Narrows a step whose unit is a guess until it changes no group by more than the group's own size.
    ///
    /// Over millions of units, a function is as straight as its steepest part, and that hides the others.
    fn within_unit(&mut self, wide: Rc<Quotient>, step: f64) -> (Rc<Quotient>, f64) {
        let heights = self.centre.values.chunks(self.centre.group).map(max_abs);
        let each = wide.groups.iter().zip(heights).enumerate().filter(|(_, (_, height))| height.is_normal());
        let changes = each.map(|(group, (own, height))| (group, own.size() * step / height));
        let mut changes: Vec<_> = changes.filter(|own| self.steps.is_guessed && own.1 > 1.0).collect();
        changes.sort_by(|a, b| b.1.total_cmp(&a.1));
        for (group, change) in changes {
            let narrower = step / change.min(FARTHEST).log2().round().exp2() / FACTOR;
            if !self.is_cancelled(&wide, narrower, group) {
                return self.quotient(narrower, [true; 2]).map_or((wide, step), |own| (own, narrower));
            }
        }
        (wide, step)
    }

    /// Whether a group is small only because large numbers cancel in it, as in a root function at its root. Its size then
    /// says nothing about the unit. Such a group is straight from afar, and flat or rough well within that size.
    fn is_cancelled(&mut self, wide: &Quotient, narrower: f64, group: usize) -> bool {
        let is_straight = wide.groups[group].is_useful() && wide.groups[group].bend < 0.5 * wide.groups[group].slope;
        is_straight
            && self.quotient(narrower / FACTOR.powi(4), [true; 2]).is_some_and(|fine| {
                let own = fine.groups[group];
                own.is_flat() || own.truncation > CLEAR_KINK * own.size()
            })
    }

    /// The best quotient for each group.
    fn search(&mut self) -> Result<Vec<Rc<Quotient>>, Fault> {
        let mut step = self.steps.first(self.centre.rounding).max(self.narrowest());
        for _ in 0..MOST_STEPS / 4 {
            if let Some(first) = self.quotient(step, [true; 2]) {
                let (first, step) = self.within_unit(first, step);
                let mut best = self.narrow(&first, step)?;
                self.widen(&mut best);
                return Ok(best);
            }
            step /= FACTOR.powi(3);
        }
        Err(Fault::Isolated)
    }

    /// The derivative of each value.
    pub fn derivatives(mut self) -> Result<Vec<f64>, Fault> {
        let best = self.search()?;
        Ok(best.iter().enumerate().flat_map(|(group, own)| &own.derivatives[self.rows(group)]).copied().collect())
    }

    /// One quotient that suits all groups, so that its ends can be used again.
    pub fn common(mut self) -> Result<Rc<Quotient>, Fault> {
        let best = self.search()?;
        let loss = |candidate: &Rc<Quotient>| {
            let others = best.iter().enumerate().filter(|(_, own)| !Rc::ptr_eq(own, candidate));
            let losses = others.flat_map(|(group, own)| {
                let accuracy = own.groups[group];
                // A group whose derivative is lost in rounding at any step has nothing to lose by the candidate's rounding.
                let is_lost = accuracy.error() >= USELESS * accuracy.slope;
                let blindness = if is_lost { candidate.groups[group].blindness } else { 0.0 };
                let error = accuracy.error().max(accuracy.blindness).max(blindness);
                let yardstick = self.allowed(own, group) / self.centre.goal() + 1e4 * error;
                self.rows(group).map(move |row| (candidate.derivatives[row] - own.derivatives[row]).abs() / yardstick)
            });
            losses.fold(0.0, f64::max)
        };
        let (loss, choice) =
            best.iter().map(|own| (loss(own), own)).min_by(|a, b| a.0.total_cmp(&b.0)).ok_or(Fault::Isolated)?;
        if loss > self.centre.goal().sqrt() { Err(Fault::Scales) } else { Ok(choice.clone()) }
    }
}
