//! The sensitivities of a grid problem, as variations of its partitions.
//!
//! With an enthalpy they are its own: `S = c s + e_p`, where `e_p` is its derivative at a fixed `u`.

use super::jacobian::{Form, MatrixReuse};
use crate::error::AdiError;
use crate::grid::derivatives::{Derivatives, DifferencedQuantity, SharedDerivatives};
use crate::grid::terms::{Operators, at_time};
use crate::lines::{self, for_product_parts};
use crate::split::{Lines, Stages, Variation, Visit};
use crate::vector::{AdiScalar, Stage, add, in_parallel};

/// What a stage of the state stands for. Either is empty if the state says it all.
struct StageValues<T> {
    values: Vec<T>,
    slopes: Vec<f64>,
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

pub(crate) struct Variations<T> {
    derivatives: SharedDerivatives<T>,
    has_error_test: bool,
    scratch: Option<TangentScratch<T>>,
}

impl<T> Variations<T> {
    pub fn new(derivatives: SharedDerivatives<T>, has_error_test: bool) -> Self {
        Self { derivatives, has_error_test, scratch: None }
    }
}

pub(crate) struct TangentLinear<'v, T> {
    operators: &'v mut Operators<T>,
    derivatives: &'v mut Derivatives<T>,
    scratch: &'v mut TangentScratch<T>,
    variation: Variation<'v, T>,
    /// A bit for each partition whose forcing is in the room.
    forced: u32,
    /// Whether to look for terms that have begun to read a parameter, and for steps that no longer suit.
    is_watching: bool,
}

impl<T: AdiScalar> Operators<T> {
    /// Lends a variation whose point has been [prepared](Varied::prepare).
    pub fn with_tangent<R>(
        &mut self,
        variation: Variation<'_, T>,
        work: impl FnOnce(&mut TangentLinear<'_, T>) -> R,
    ) -> R {
        let own = self.variations.as_mut().expect("a stack's operators are made with their derivatives");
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
            operators: self,
            derivatives,
            scratch: &mut scratch,
            variation,
            forced: 0,
            is_watching,
        });
        self.variations.iter_mut().zip([scratch]).for_each(|(own, scratch)| own.scratch = Some(scratch));
        result
    }

    /// See [`Partitions::with_variation`](crate::split::Partitions::with_variation).
    pub fn visit_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        self.with_tangent(variation, |tangent| {
            tangent.prepare()?;
            visit(tangent)
        })
    }
}

/// The `u` of a partition, and the form of its Jacobian by the integrated variable.
fn point_of<'p, T: AdiScalar>(
    points: &'p [StageValues<T>],
    variation: &Variation<'p, T>,
    partition: usize,
) -> ((f64, &'p [T]), Form<'p>) {
    let StageValues { values, slopes } = &points[partition.min(variation.stages.len() - 1)];
    let u = if values.is_empty() { variation.stage(partition) } else { values };
    ((variation.t.as_f64(), u), Form { left: &[], right: slopes, is_transposed: false })
}

impl<T: AdiScalar> TangentLinear<'_, T> {
    pub fn prepare(&mut self) -> Result<(), AdiError> {
        let Variation { index, t, stages, .. } = self.variation;
        for (StageValues { values, slopes }, stage) in self.scratch.points.iter_mut().zip(stages).filter(|_| index == 0)
        {
            self.operators.with_values(t.as_f64(), stage, |operators, u| {
                if !std::ptr::eq(u, *stage) {
                    u.clone_into(values);
                }
                operators.find_slopes(u, slopes);
            });
        }
        let point = point_of(&self.scratch.points, &self.variation, 0).0;
        if self.is_watching {
            self.derivatives.watch_walls(self.operators, point)?;
        }
        self.derivatives.update(self.operators, index, point)
    }

    /// Leaves the sum of the derivatives of some watched terms in `out`, or nothing if none reads the parameter.
    fn differentiate(
        &mut self,
        terms: impl Iterator<Item = DifferencedQuantity>,
        partition: usize,
        out: &mut Vec<T>,
    ) -> Result<(), AdiError> {
        let (index, (point, _)) = (self.variation.index, point_of(&self.scratch.points, &self.variation, partition));
        out.clear();
        for term in terms {
            if self.is_watching {
                self.derivatives.watch(self.operators, term, point)?;
            }
            if self.derivatives.reads(term, index) {
                out.resize(point.1.len(), T::ZERO);
                self.derivatives.add(self.operators, (term, index), point, 1.0, out)?;
            }
        }
        Ok(())
    }

    /// Finds a partition's forcing and `e_p`, once.
    fn force(&mut self, partition: usize) -> Result<(), AdiError> {
        if self.forced & 1 << partition == 0 {
            let [mut forcing, mut heat] =
                [&mut self.scratch.forcings[partition], &mut self.scratch.heat].map(std::mem::take);
            self.differentiate(self.operators.terms_of(partition), partition, &mut forcing)?;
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
        let ((_, u), _) = point_of(&self.scratch.points, &self.variation, partition);
        move |offset, out| {
            let next = stored.map_or(usize::MAX, |stored| stored.add(scale, u, offset, out));
            if watched.is_empty() {
                return next;
            }
            add(out, scale, &watched[offset..]);
            0
        }
    }

    /// Finds the forcing of all partitions together, for [`Self::whole_rhs`].
    pub fn force_whole(&mut self) -> Result<(), AdiError> {
        let (point, mut heat) =
            (point_of(&self.scratch.points, &self.variation, 0).0, std::mem::take(&mut self.scratch.heat));
        self.scratch.forcings[0].resize(point.1.len(), T::ZERO);
        self.derivatives.whole(self.operators, self.variation.index, point, &mut self.scratch.forcings[0])?;
        self.differentiate([DifferencedQuantity::Enthalpy].into_iter(), 0, &mut heat)?;
        self.scratch.heat = heat;
        Ok(())
    }

    pub fn whole_rhs(&mut self, s: &[T], out: &mut [T]) -> Result<(), AdiError> {
        let TangentScratch { points, forcings, heat, scratch } = self.scratch;
        let (point, form) = point_of(points, &self.variation, 0);
        self.operators.product(point, of_values(s, heat, form.right, scratch), out).map_err(at_time(point.0))?;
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
        self.operators.update(t.as_f64()).map_err(at_time(t.as_f64()))?;
        let forcing = self.forcing(partition, scale.as_f64());
        in_parallel(&mut *out, s.len(), |_, offset, out| {
            out.fill(T::ZERO);
            forcing(offset, out);
        });
        drop(forcing);
        let (TangentScratch { points, heat, scratch, .. }, operators) = (&mut *self.scratch, &*self.operators);
        let (point, form) = point_of(points, &self.variation, partition);
        let s = of_values(s, heat, form.right, scratch);
        operators.add_nonlinear_product(partition, (point, Form { right: &[], ..form }), scale.as_f64(), s, out);
        if let Some(matrix) = operators.directions.get(partition).and_then(|own| Some(own.linear()?.lines.matrix())) {
            for_product_parts([matrix].into_iter(), out, &|offset, out| matrix.add_product(scale, s, offset, out));
        }
        for term in operators.mixed.iter().filter(|_| partition == operators.info.implicit) {
            term.add(&operators.model.mesh, (scale.as_f64(), false), s, out);
        }
        Ok(())
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let (refuse, gamma_h) = (at_time(stage.t.as_f64()), stage.gamma * stage.h);
        self.force(partition)?;
        if partition < self.operators.directions.len() {
            self.operators.prepare(partition, stage.t, stage.h, stage.gamma)?;
        }
        let forcing = self.forcing(partition, gamma_h);
        if let Some(direction) = self.operators.directions.get(partition).and_then(|own| own.linear()) {
            direction.lines.solve_stage(0, stage, lines::StageSource { add: &forcing, stored: None });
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
        let point = point_of(&self.scratch.points, &self.variation, partition);
        let sharing = match self.variation.index {
            0 if self.derivatives.count() == 1 => MatrixReuse::None,
            0 => MatrixReuse::Keep,
            _ => MatrixReuse::Reuse,
        };
        self.operators.solve_linearised(partition, point, (gamma_h, sharing), stage.y).map_err(refuse)?;
        stage.y.iter_mut().zip(heat).for_each(|(y, &heat)| *y += heat);
        stage.finish();
        Ok(())
    }

    fn with_lines(&mut self, t: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let units = self.operators.prepare_lines(t, h, gamma)?;
        (0..2).filter(|&axis| units[axis].is_some()).try_for_each(|axis| self.force(axis))?;
        let solvers = [0, 1].map(|axis| {
            let direction = self.operators.directions.get(axis)?.linear()?;
            Some((&direction.lines, self.forcing(axis, gamma * h)))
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
