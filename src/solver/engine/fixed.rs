//! Steps of a given size, and the starts that lead up to them.

use super::record::Cause;
use super::start::StartKind;
use super::stepping::{Advance, Engine, SolutionPoint};
use crate::error::AdiError;
use crate::solver::control::Grading;
use crate::split::{Partitioner, SolveMode};
use crate::step::{HistoryUpdate, Output, Sample, Segment, Times};
use crate::vector::AdiScalar;

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Takes the next step of size `from.h`, or during the graded start the next part of one.
    /// A new start keeps to the whole steps of an `interrupted` one.
    pub fn advance_fixed(
        &mut self,
        from: &SolutionPoint<'_, T>,
        interrupted: Grading,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        self.check_budget(from.t, from.h)?;
        let advance = self.substep(from, interrupted, output)?;
        self.record.charged_steps += usize::from(advance.is_whole);
        Ok(advance)
    }

    fn substep(
        &mut self,
        from: &SolutionPoint<'_, T>,
        mut interrupted: Grading,
        output: &mut Output<'_, T>,
    ) -> Result<Advance, AdiError> {
        let h = from.h;
        loop {
            let cause = if self.trajectory.is_live { Cause::Success } else { Cause::Start };
            if !self.trajectory.is_live {
                self.start_fixed(from, &interrupted, output)?;
            }
            let (grading, origin) = (self.trajectory.grading, self.trajectory.origin);
            let times = Times::unbounded(origin + grading.elapsed() * h, grading.next_size() * h);
            let outcome = self
                .filter_start(from, &grading)
                .and_then(|history_update| self.attempt(from, times, history_update, cause, output));
            let Some(estimates) = outcome.or_else(|error| self.recover(error, from).map(|()| None))? else {
                interrupted = grading;
                continue;
            };
            self.check_growth(from, (times.start + times.h, output.y), &estimates)?;
            self.stepper.accept(&mut self.trajectory.history);
            let is_whole = self.trajectory.grading.advance();
            self.count_step(&estimates);
            if self.mode == SolveMode::CHOSEN_UNSPLIT
                && is_whole
                && let Err(error) = self.keep_sample(output.y)
            {
                self.recover(error, from)?;
                interrupted = grading;
                continue;
            }
            let t = origin + self.trajectory.grading.elapsed() * h;
            return Ok(Advance { is_whole, ..Advance::new(t, h, Segment::Accepted) });
        }
    }

    fn keep_sample(&mut self, y: &[T]) -> Result<(), AdiError> {
        let samples = &mut self.trajectory.samples;
        samples.drain(..samples.len().saturating_sub(self.tableau.order()));
        samples.push(Sample {
            node: self.trajectory.grading.elapsed(),
            y: self.tolerances.ranks.combination(&[(1.0, y)])?,
        });
        Ok(())
    }

    /// Takes the last steps of a graded start unsplit, and then returns to the split.
    ///
    /// Modes that are stiff in two directions extrapolate the rounding errors of the tiny first
    /// steps, as polynomials. Unsplit steps remove them, and leave solutions clean enough for differences.
    fn filter_start(&mut self, from: &SolutionPoint<'_, T>, grading: &Grading) -> Result<HistoryUpdate, AdiError> {
        if self.mode == SolveMode::Split
            && self.may_leave_split()
            && self.trajectory.may_filter
            && grading.begins_filter()
        {
            self.leave_split(T::of(from.t))?;
            return Ok(HistoryUpdate::Rebuild);
        }
        if self.mode == SolveMode::CHOSEN_UNSPLIT && grading.is_over() {
            let mut samples = std::mem::take(&mut self.trajectory.samples);
            samples.iter_mut().for_each(|sample| sample.node -= grading.elapsed());
            self.set_mode(SolveMode::Split, T::of(from.t), from.y)?;
            let (stepper, trajectory, partitions) = self.parts();
            stepper.start_from_samples(
                &mut trajectory.history,
                partitions,
                Times::unbounded(from.t, from.h),
                &samples,
            )?;
            trajectory.is_live = true;
        }
        Ok(HistoryUpdate::Rescale)
    }

    fn start_fixed(
        &mut self,
        from: &SolutionPoint<'_, T>,
        interrupted: &Grading,
        output: &mut Output<'_, T>,
    ) -> Result<(), AdiError> {
        let tableau = self.tableau;
        let mut grading = Grading::default();
        if self.mode == SolveMode::CHOSEN_UNSPLIT {
            self.trajectory.samples.clear();
            self.set_mode(SolveMode::Split, T::of(from.t), from.y)?;
        }
        match std::mem::replace(&mut self.first_start, StartKind::Graded) {
            _ if (0..tableau.v().len()).all(|i| tableau.is_plain_external(i)) => {
                self.begin_trajectory(from)?;
                self.trajectory.history.reset(from.y, from.h);
            }
            StartKind::Derivatives(derivatives) => {
                self.begin_trajectory(from)?;
                self.trajectory.history.reset(from.y, from.h);
                for (partition, derivatives) in derivatives.iter().enumerate() {
                    for (k, values) in derivatives.iter().enumerate() {
                        self.trajectory.history.add_derivative(partition, k, from.h.powi(k as i32 + 1), values);
                    }
                }
            }
            StartKind::FiniteDifference => self.start_from_differences(from, output)?,
            StartKind::Graded => grading = self.start_graded(from)?,
        }
        self.trajectory.grading = grading.resuming(interrupted);
        self.trajectory.is_live = true;
        Ok(())
    }

    fn start_graded(&mut self, from: &SolutionPoint<'_, T>) -> Result<Grading, AdiError> {
        if !self.stepper.can_rescale() {
            return Err(AdiError::Unsupported {
                feature: "a graded start with fewer than `order` - 1 distinct stage times",
                remedy: "use `Start::derivatives`",
            });
        }
        let stiffness = self.begin_trajectory(from)? * from.h.abs();
        let grading = Grading::new(&self.tableau, stiffness);
        let (stepper, trajectory, partitions) = self.parts();
        stepper.start(
            &mut trajectory.history,
            partitions,
            from.y,
            Times::unbounded(from.t, grading.next_size() * from.h),
        )?;
        Ok(grading)
    }

    fn start_from_differences(
        &mut self,
        from: &SolutionPoint<'_, T>,
        output: &mut Output<'_, T>,
    ) -> Result<(), AdiError> {
        let (mut samples, mut y, mut t) =
            (vec![Sample { node: 0.0, y: from.y.to_vec() }], self.tolerances.ranks.zeroed(from.y.len())?, from.t);
        y.copy_from_slice(from.y);
        while samples.len() < self.tableau.order() {
            let advance = self.substep(&SolutionPoint { t, y: &y, ..*from }, Grading::default(), output)?;
            y.copy_from_slice(output.y);
            t = advance.t;
            samples.extend(advance.is_whole.then(|| Sample { node: samples.len() as f64, y: y.clone() }));
        }
        self.begin_trajectory(from)?;
        let (stepper, trajectory, partitions) = self.parts();
        stepper.start_from_samples(&mut trajectory.history, partitions, Times::unbounded(from.t, from.h), &samples)
    }
}
