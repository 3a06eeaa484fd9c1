//! Steps of a given size, and the starts that lead up to them.

use super::engine::{Advance, Cause, Engine, Point};
use super::grading::Grading;
use super::start::Kind;
use crate::error::AdiError;
use crate::method::AdiMethod;
use crate::split::Supply;
use crate::step::{Handover, Output, Segment, Times};
use crate::vector::{AdiScalar, zeroed};

impl<T: AdiScalar, Method: AdiMethod, S: Supply<T>> Engine<T, Method, S> {
    /// Takes the next step of size `from.h`, or during the graded start the next part of one.
    pub fn advance_fixed(&mut self, from: &Point<'_, T>, output: &mut Output<'_, T>) -> Result<Advance, AdiError> {
        self.check_budget(from.t, from.h)?;
        let advance = self.substep(from, output)?;
        self.record.charged_steps += usize::from(advance.is_whole);
        Ok(advance)
    }

    fn substep(&mut self, from: &Point<'_, T>, output: &mut Output<'_, T>) -> Result<Advance, AdiError> {
        let (h, mut interrupted) = (from.h, Grading::default());
        loop {
            let cause = if self.course.is_live { Cause::Success } else { Cause::Start };
            if !self.course.is_live {
                self.start_fixed(from, &interrupted, output)?;
            }
            let (grading, origin) = (self.course.grading, self.course.origin);
            let times = Times::unbounded(origin + grading.elapsed() * h, grading.next_size() * h);
            let outcome = self.attempt(from, (times, Handover::Rescale), cause, output);
            let Some(estimates) = outcome.or_else(|error| self.recover(error, from).map(|()| None))? else {
                interrupted = grading;
                continue;
            };
            self.stepper.accept(&mut self.course.history);
            let is_whole = self.course.grading.advance();
            self.record.statistics.number_of_steps += 1;
            self.record.defect = estimates.defect;
            return Ok(Advance {
                t: origin + self.course.grading.elapsed() * h,
                h,
                segment: Segment::Accepted,
                is_whole,
            });
        }
    }

    fn start_fixed(
        &mut self,
        from: &Point<'_, T>,
        interrupted: &Grading,
        output: &mut Output<'_, T>,
    ) -> Result<(), AdiError> {
        let tableau = &Method::TABLEAU;
        let mut grading = Grading::default();
        match std::mem::replace(&mut self.first_start, Kind::Graded) {
            _ if (0..tableau.v().len()).all(|i| tableau.is_plain_external(i)) => {
                self.begin_course(from)?;
                self.course.history.reset(from.y, from.h);
            }
            Kind::Derivatives(derivatives) => {
                self.begin_course(from)?;
                self.course.history.reset(from.y, from.h);
                for (partition, derivatives) in derivatives.iter().enumerate() {
                    for (k, values) in derivatives.iter().enumerate() {
                        self.course.history.add_derivative(partition, k, from.h.powi(k as i32 + 1), values);
                    }
                }
            }
            Kind::FiniteDifference => self.start_from_differences(from, output)?,
            Kind::Graded => grading = self.start_graded(from)?,
        }
        self.course.grading = grading.resuming(interrupted);
        self.course.is_live = true;
        Ok(())
    }

    fn start_graded(&mut self, from: &Point<'_, T>) -> Result<Grading, AdiError> {
        if !self.stepper.can_rescale() {
            return Err(AdiError::Unsupported {
                feature: "a graded start with fewer than `order` - 1 distinct stage times",
                remedy: "use `Start::derivatives`",
            });
        }
        let grading = Grading::new(Method::TABLEAU.order(), self.begin_course(from)? * from.h.abs());
        let (stepper, course, partitions) = self.parts();
        stepper.start(
            &mut course.history,
            partitions,
            from.y,
            Times::unbounded(from.t, grading.next_size() * from.h),
        )?;
        Ok(grading)
    }

    fn start_from_differences(&mut self, from: &Point<'_, T>, output: &mut Output<'_, T>) -> Result<(), AdiError> {
        let (mut samples, mut y, mut t) = (vec![from.y.to_vec()], zeroed(from.y.len())?, from.t);
        y.copy_from_slice(from.y);
        while samples.len() < Method::TABLEAU.order() {
            let advance = self.substep(&Point { t, y: &y, ..*from }, output)?;
            y.copy_from_slice(output.y);
            t = advance.t;
            samples.extend(advance.is_whole.then(|| y.clone()));
        }
        self.begin_course(from)?;
        let (stepper, course, partitions) = self.parts();
        course.history.reset(from.y, from.h);
        let times = Times::unbounded(from.t, from.h);
        samples
            .iter()
            .enumerate()
            .try_for_each(|(sample, y)| stepper.add_sample(&mut course.history, partitions, (times, sample), y))
    }
}
