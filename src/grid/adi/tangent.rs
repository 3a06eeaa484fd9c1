//! The tangent-linear equations of a grid problem, which its forward sensitivities follow.
//!
//! With an enthalpy they are its own: `S = c s + e_p`, where `e_p` is its derivative at a fixed `u`.

use super::system::GridSystem;
use crate::error::AdiError;
use crate::grid::derivatives::{Derivatives, DifferencedQuantity, SharedDerivatives};
use crate::grid::terms::{At, Form, MatrixReuse, SpatialOperator, at_time};
use crate::lines::{self};
use crate::split::{Lines, Stages, Variation};
use crate::vector::{AdiScalar, Stage, add, in_parallel};

/// What a stage of the state stands for. Either is empty if the state says it all.
struct StageValues<T> {
    values: Vec<T>,
    slopes: Vec<f64>,
}

impl<T> StageValues<T> {
    fn u<'a>(&'a self, stage: &'a [T]) -> &'a [T] {
        if self.values.is_empty() { stage } else { &self.values }
    }
}

/// The vectors that all variations use in turn.
struct TangentScratch<T> {
    points: Vec<StageValues<T>>,
    /// For each partition: the derivatives of its watched terms, or nothing if they are zero.
    forcings: Vec<Vec<T>>,
    /// `e_p`, or nothing if it is zero.
    heat: Vec<T>,
    scratch: Vec<T>,
}

/// What a system with sensitivities holds besides its terms.
pub(crate) struct Sensitivities<T> {
    derivatives: SharedDerivatives<T>,
    has_error_test: bool,
    scratch: Option<TangentScratch<T>>,
}

impl<T> Sensitivities<T> {
    pub fn new(derivatives: SharedDerivatives<T>, has_error_test: bool) -> Self {
        Self { derivatives, has_error_test, scratch: None }
    }
}

/// The equations of one sensitivity, at one point of the state.
pub(crate) struct TangentLinear<'v, T> {
    system: &'v mut GridSystem<T>,
    derivatives: &'v mut Derivatives<T>,
    scratch: &'v mut TangentScratch<T>,
    variation: Variation<'v, T>,
    /// A bit for each partition whose forcing is in the room.
    forced: u32,
    /// Whether to look for terms that have begun to read a parameter, and for steps that no longer suit.
    is_watching: bool,
}

impl<T: AdiScalar> GridSystem<T> {
    /// Lends a variation whose point has been [prepared](Varied::prepare).
    pub(super) fn with_tangent<R>(
        &mut self,
        variation: Variation<'_, T>,
        work: impl FnOnce(&mut TangentLinear<'_, T>) -> R,
    ) -> R {
        let own = self.sensitivities.as_mut().expect("a system with sensitivities is made with its derivatives");
        // One that begins within a step makes its slopes jump, and so fails an error test.
        let is_watching = variation.index == 0 && (variation.is_last || !own.has_error_test);
        let (derivatives, scratch, partitions) = (own.derivatives.clone(), own.scratch.take(), self.info.partitions());
        let mut scratch = scratch.unwrap_or_else(|| TangentScratch {
            points: (0..partitions).map(|_| StageValues { values: Vec::new(), slopes: Vec::new() }).collect(),
            forcings: vec![Vec::new(); partitions],
            heat: Vec::new(),
            scratch: Vec::new(),
        });
        let derivatives = &mut derivatives.lock();
        let result = work(&mut TangentLinear {
            system: self,
            derivatives,
            scratch: &mut scratch,
            variation,
            forced: 0,
            is_watching,
        });
        self.sensitivities.iter_mut().zip([scratch]).for_each(|(own, scratch)| own.scratch = Some(scratch));
        result
    }
}

/// The `u` of a partition, and the form of its Jacobian by the integrated variable.
fn point_of<'p, T: AdiScalar>(
    operator: &'p SpatialOperator<T>,
    points: &'p [StageValues<T>],
    variation: &Variation<'p, T>,
    partition: usize,
) -> (At<'p, T>, Form<'p>) {
    let own @ StageValues { slopes, .. } = &points[partition.min(variation.stages.len() - 1)];
    let u = own.u(variation.stage(partition));
    (operator.at(variation.t.as_f64(), u), Form { right: slopes, ..Form::PLAIN })
}

impl<T: AdiScalar> TangentLinear<'_, T> {
    pub fn prepare(&mut self) -> Result<(), AdiError> {
        let Variation { index, t, stages, .. } = self.variation;
        for (StageValues { values, slopes }, stage) in self.scratch.points.iter_mut().zip(stages).filter(|_| index == 0)
        {
            self.system.with_values(t.as_f64(), stage, |GridSystem { operator, .. }, u| {
                if !std::ptr::eq(u, *stage) {
                    u.clone_into(values);
                }
                operator.medium.find_slopes(&operator.model, u, slopes);
            });
        }
        let at = point_of(&self.system.operator, &self.scratch.points, &self.variation, 0).0;
        if self.is_watching {
            self.derivatives.watch_walls(at)?;
        }
        self.derivatives.update(index, at)
    }

    /// Leaves the sum of the derivatives of some watched terms in `out`, or nothing if none reads the parameter.
    fn differentiate(
        &mut self,
        terms: impl Iterator<Item = DifferencedQuantity>,
        partition: usize,
        out: &mut Vec<T>,
    ) -> Result<(), AdiError> {
        let (index, (at, _)) =
            (self.variation.index, point_of(&self.system.operator, &self.scratch.points, &self.variation, partition));
        out.clear();
        for term in terms {
            if self.is_watching {
                self.derivatives.watch(term, at)?;
            }
            if self.derivatives.reads(term, index) {
                out.resize(at.u.len(), T::ZERO);
                self.derivatives.add((term, index), at, out)?;
            }
        }
        Ok(())
    }

    /// Finds a partition's forcing and `e_p`, once.
    fn force(&mut self, partition: usize) -> Result<(), AdiError> {
        if self.forced & 1 << partition == 0 {
            let [mut forcing, mut heat] =
                [&mut self.scratch.forcings[partition], &mut self.scratch.heat].map(std::mem::take);
            self.differentiate(
                self.system.operator.terms_of(partition).map(DifferencedQuantity::Term),
                partition,
                &mut forcing,
            )?;
            self.differentiate([DifferencedQuantity::Enthalpy].into_iter(), partition, &mut heat)?;
            (self.scratch.forcings[partition], self.scratch.heat, self.forced) =
                (forcing, heat, self.forced | 1 << partition);
        }
        Ok(())
    }

    /// What adds `scale` times a partition's forcing to a part of a vector, as a line solve wants it.
    fn forcing(&self, partition: usize, scale: f64) -> impl Fn(usize, &mut [T]) -> usize + Sync {
        let (stored, watched) =
            (self.derivatives.stored(self.variation.index).get(partition), &self.scratch.forcings[partition]);
        let (At { u, .. }, _) = point_of(&self.system.operator, &self.scratch.points, &self.variation, partition);
        move |offset, out| {
            let next = stored.map_or(usize::MAX, |stored| stored.add(scale, u, offset, out));
            if watched.is_empty() {
                return next;
            }
            add(out, scale, &watched[offset..]);
            0
        }
    }

    /// Finds the forcing of all partitions together, for [`Self::unsplit_rhs`].
    pub fn force_unsplit(&mut self) -> Result<(), AdiError> {
        let (TangentScratch { points, forcings, .. }, variation) = (&mut *self.scratch, &self.variation);
        let at = point_of(&self.system.operator, points, variation, 0).0;
        forcings[0].resize(at.u.len(), T::ZERO);
        self.derivatives.of_rhs(variation.index, at, &mut forcings[0])?;
        let mut heat = std::mem::take(&mut self.scratch.heat);
        self.differentiate([DifferencedQuantity::Enthalpy].into_iter(), 0, &mut heat)?;
        self.scratch.heat = heat;
        Ok(())
    }

    pub fn unsplit_forcing(&self) -> &[T] {
        &self.scratch.forcings[0]
    }

    /// The whole right-hand side at the sensitivity `s`.
    pub fn unsplit_rhs(&mut self, s: &[T], out: &mut [T]) -> Result<(), AdiError> {
        let (TangentScratch { points, forcings, heat, scratch }, t) = (&mut *self.scratch, self.variation.t.as_f64());
        let (u, s) = (points[0].u(self.variation.stage(0)), of_values(s, heat, &points[0].slopes, scratch));
        self.system.operator.product((t, u), s, out).map_err(at_time(t))?;
        add(out, 1.0, &forcings[0]);
        Ok(())
    }
}

/// The sensitivity of `u`, from that of the integrated variable.
fn of_values<'s, T: AdiScalar>(s: &'s [T], heat: &[T], slopes: &[f64], scratch: &'s mut Vec<T>) -> &'s [T] {
    if slopes.is_empty() {
        return s;
    }
    s.clone_into(scratch);
    scratch.iter_mut().zip(heat).for_each(|(s, &heat)| *s -= heat);
    scratch.iter_mut().zip(slopes).for_each(|(s, &slope)| *s *= T::of(slope));
    scratch
}

impl<T: AdiScalar> Stages<T> for TangentLinear<'_, T> {
    fn evaluate(&mut self, partition: usize, t: T, s: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        self.force(partition)?;
        self.system.operator.update(t.as_f64()).map_err(at_time(t.as_f64()))?;
        let forcing = self.forcing(partition, scale.as_f64());
        in_parallel(&mut *out, s.len(), |_, offset, out| {
            out.fill(T::ZERO);
            forcing(offset, out);
        });
        drop(forcing);
        let (TangentScratch { points, heat, scratch, .. }, operator) = (&mut *self.scratch, &self.system.operator);
        let (at, form) = point_of(operator, points, &self.variation, partition);
        let s = of_values(s, heat, form.right, scratch);
        let terms = operator.terms_of(partition).filter_map(|place| operator.state_terms().get(place));
        terms.for_each(|term| term.add_product(at, Form::PLAIN, scale.as_f64(), s, out));
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let gamma_h = stage.gamma * stage.h;
        self.force(partition)?;
        self.system.operator.prepare(partition, stage.t, stage.h, stage.gamma)?;
        let forcing = self.forcing(partition, gamma_h);
        let term = &self.system.operator.terms[partition];
        if let Some(term) = term.as_lines() {
            term.lines().solve_stage(0, stage, lines::StageSource { add: &forcing, stored: None });
            return Ok(());
        }
        let (previous, heat, length) = (stage.previous, &self.scratch.heat, stage.y.len());
        in_parallel(
            (&mut *stage.y, &mut *stage.f),
            length,
            #[inline(always)]
            |_, offset, (y, r)| {
                previous.complete(offset, y, r);
                forcing(offset, y);
                y.iter_mut().zip(heat.iter().skip(offset)).for_each(|(y, &heat)| *y -= heat);
            },
        );
        drop(forcing);
        let (at, form) = point_of(&self.system.operator, &self.scratch.points, &self.variation, partition);
        let reuse = match self.variation.index {
            0 if self.derivatives.count() == 1 => MatrixReuse::None,
            0 => MatrixReuse::Keep,
            _ => MatrixReuse::Reuse,
        };
        term.as_newton().into_iter().for_each(|term| term.solve_linearised(at, form, gamma_h, reuse, stage.y));
        stage.y.iter_mut().zip(heat).for_each(|(y, &heat)| *y += heat);
        stage.finish();
        Ok(())
    }

    fn with_lines(&mut self, t: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let units = self.system.operator.prepare_lines(t, h, gamma)?;
        (0..2).filter(|&axis| units[axis].is_some()).try_for_each(|axis| self.force(axis))?;
        let solvers = [0, 1].map(|axis| {
            let term = self.system.operator.terms.get(axis).filter(|_| units[axis].is_some())?.as_lines()?;
            Some((term.lines(), self.forcing(axis, gamma * h)))
        });
        let solve = |axis: usize, first: usize, stage: &mut Stage<'_, T>| {
            if let Some((lines, forcing)) = &solvers[axis] {
                lines.solve_stage(first, stage, lines::StageSource { add: forcing, stored: None });
            }
        };
        visit(Lines { units, solve: &solve });
        Ok(())
    }
}
