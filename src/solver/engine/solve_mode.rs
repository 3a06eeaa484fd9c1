//! Changes the partitions under a run: between split and unsplit, and away from what has failed.

use super::change_of_variables::ChangeOfVariables;
use super::stepping::{Engine, SolutionPoint};
use crate::error::AdiError;
use crate::solver::control::{Choice, Splitting};
use crate::split::{Origin, Partitioner, SolveMode, SplitInfo, UnsplitReason};
use crate::step::Stepper;
use crate::vector::AdiScalar;

impl<T: AdiScalar, P: Partitioner<T> + ?Sized> Engine<T, P> {
    /// Whether the problem has a split that the run may leave and come back to.
    pub fn may_leave_split(&self) -> bool {
        let is_box = matches!(self.own_split.origin, Origin::Grid | Origin::Detected);
        is_box && self.own_split.implicit > 1 && self.splitting == Splitting::WhereCheaper
    }

    /// Lets the run take multisteps if it can, and refuses options that ask for what it cannot.
    pub fn allow_multisteps(&mut self) -> Result<(), AdiError> {
        let has_box = self.may_leave_split() || self.info.uses_multigrid;
        let is_wanted =
            matches!(self.splitting, Splitting::WhereCheaper | Splitting::Needless(_)) || self.splitting.is_multistep();
        let prices = self.parts().2.prices().filter(|_| has_box && !self.is_fixed && is_wanted);
        // Where their slope jumps, multisteps leave some sensitivities a hundred times further off than the DIMSIM does.
        let prices = prices.filter(|own| self.stack.variations == 0 || !own.may_have_kinks);
        let method = (self.tableau.c().len(), self.tableau.order());
        self.trajectory.choice = prices.map(|prices| Choice::new(self.splitting, prices, method));
        self.splitting.check(prices)
    }

    /// The choice, while multisteps are open to the run.
    pub fn open_choice(&mut self) -> Option<&mut Choice> {
        let has_box = self.may_leave_split() || self.info.uses_multigrid;
        self.trajectory.choice.as_mut().filter(|choice| has_box && choice.is_open())
    }

    /// Whether the next step is to be a multistep.
    pub fn wants_multisteps(&mut self) -> bool {
        let must = self.own_split.is_unsplit();
        self.open_choice().is_some_and(|choice| must || choice.is_multistep)
    }

    pub fn may_return_to_split(&self) -> bool {
        self.may_leave_split() && self.trajectory.strategy.is_split_safe()
    }

    /// Takes a solve mode from `(t, y)`. The trajectory has to start again.
    pub fn set_mode(&mut self, mode: SolveMode, t: T, y: &[T]) -> Result<(), AdiError> {
        self.trajectory.is_live = false;
        self.partitioner.build(mode, t, self.stack.state(y))?;
        self.mode = mode;
        // A problem that once needed the explicit partition may look linear here.
        if self.own_split.has_explicit {
            self.parts().2.extend();
        }
        self.follow_partitions()
    }

    /// Makes the variables and the partitions anew at the user's state, for other parameters. The trajectory stays.
    pub fn renew(&mut self, splitting: Splitting, t: T, y: &[T]) -> Result<(), AdiError> {
        let is_resplit = std::mem::replace(&mut self.splitting, splitting) != splitting;
        if is_resplit {
            self.mode = splitting.first_mode();
        }
        let (was_live, info) = (std::mem::take(&mut self.trajectory.is_live), self.info.clone());
        let experience = self.partitioner.current().map(|old| old.experience());
        let mut change_of_variables = ChangeOfVariables::new(self.partitioner.variables(t, 0)?, y.len())?;
        change_of_variables.with_state(t.as_f64(), y, |y| self.set_mode(self.mode, t, y))?;
        self.change_of_variables = change_of_variables;
        if let Some(experience) = experience.filter(|_| info == self.info) {
            self.parts().2.resume(experience);
            self.parts().2.doubt_experience();
            self.trajectory.is_live = was_live;
        }
        let prices = self.parts().2.prices();
        self.trajectory.choice.iter_mut().zip(prices).for_each(|(choice, prices)| choice.set_prices(prices));
        self.trajectory.multistep.iter_mut().for_each(|run| run.radius = Default::default());
        if is_resplit { self.allow_multisteps() } else { Ok(()) }
    }

    /// Takes the way that the strategy wants for an adaptive start.
    pub fn choose_mode(&mut self, from: &SolutionPoint<'_, T>) -> Result<(), AdiError> {
        self.trajectory.strategy.restart(self.may_leave_split());
        let mode = if self.trajectory.strategy.is_unsplit() { SolveMode::CHOSEN_UNSPLIT } else { SolveMode::Split };
        if self.may_leave_split() && mode != self.mode {
            log::debug!("starting {} at t = {}", if mode == SolveMode::Split { "split" } else { "unsplit" }, from.t);
            self.set_mode(mode, T::of(from.t), from.y)?;
            // The Jacobian may no longer have a split.
            self.trajectory.strategy.restart(self.may_leave_split());
        }
        Ok(())
    }

    /// Goes on unsplit from the end of the history, which is at `t`.
    pub fn leave_split(&mut self, t: T) -> Result<(), AdiError> {
        log::debug!("going on unsplit at t = {t}");
        self.trajectory.is_live = false;
        self.partitioner.build(SolveMode::CHOSEN_UNSPLIT, t, self.stack.state(self.trajectory.history.solution()))?;
        self.mode = SolveMode::CHOSEN_UNSPLIT;
        let info = self.parts().2.info().clone();
        let stepper = Stepper::new(self.tableau, &info, self.unknowns, self.tolerances.clone())?;
        self.trajectory.history = stepper.merged_history(&self.trajectory.history)?;
        (self.stepper, self.info, self.trajectory.is_live, self.trajectory.is_stale) = (stepper, info, true, false);
        Ok(())
    }

    /// Resizes the vectors after the partitions have changed.
    pub fn follow_partitions(&mut self) -> Result<(), AdiError> {
        self.trajectory.is_live = false;
        let info = self.parts().2.info().clone();
        if self.mode != SolveMode::CHOSEN_UNSPLIT {
            self.own_split = info.clone();
        }
        if info != self.info || self.trajectory.history.solution().len() != self.unknowns {
            // The old vectors are freed first.
            self.make_stepper(&info, 0)?;
            let bytes = Stepper::<T>::bytes(&self.tableau, &info, self.unknowns) + self.parts().2.factor_bytes();
            self.tolerances.ranks.require_memory(bytes)?;
            self.make_stepper(&info, self.unknowns)?;
            self.info = info;
        }
        Ok(())
    }

    fn make_stepper(&mut self, info: &SplitInfo, unknowns: usize) -> Result<(), AdiError> {
        let stepper = Stepper::new(self.tableau, info, unknowns, self.tolerances.clone())?;
        (self.trajectory.history, self.stepper) = (stepper.new_history()?, stepper);
        Ok(())
    }

    /// Gives up for good what was read from a Jacobian: first the split, then the box. Returns whether there was any.
    pub fn abandon(&mut self, t: T, y: &[T]) -> Result<bool, AdiError> {
        let mode = match self.info.origin {
            Origin::Detected => SolveMode::Multigrid(UnsplitReason::Abandoned),
            _ if self.info.uses_multigrid && self.partitioner.is_detected() => SolveMode::Direct,
            _ => return Ok(false),
        };
        log::warn!("what was detected in the Jacobian does not work at t = {t}; going on unsplit");
        self.set_mode(mode, t, y)?;
        Ok(true)
    }

    /// Gives up the box unless it can put `y` on the algebraic equations, which it takes to be linear.
    pub fn check_constraints(&mut self, t: T, y: &[T]) -> Result<(), AdiError> {
        while self.partitioner.is_detected() {
            let mut moved = self.tolerances.ranks.combination(&[(1.0, self.stack.state(y))])?;
            let partitions = self.parts().2;
            partitions.constrain(t, &mut moved);
            if partitions.holds_at(t, &moved) || !self.abandon(t, y)? {
                break;
            }
        }
        Ok(())
    }

    /// Changes what was detected and may be to blame for `error`, or else returns the error.
    pub fn recover(&mut self, error: AdiError, from: &SolutionPoint<'_, T>) -> Result<(), AdiError> {
        match error {
            AdiError::OutOfMemory { bytes, .. } if self.may_leave_split() => {
                log::warn!("{bytes} bytes of memory are lacking at t = {}; keeping to the split", from.t);
                (self.splitting, self.trajectory.samples) = (Splitting::Always, Vec::new());
                self.set_mode(SolveMode::Split, T::of(from.t), from.y)
            }
            // With fixed steps unsplit steps only polish the start, which can do without.
            _ if self.is_fixed && self.mode == SolveMode::CHOSEN_UNSPLIT && error.may_pass_with_smaller_step() => {
                (self.trajectory.is_live, self.trajectory.may_filter) = (false, false);
                Ok(())
            }
            AdiError::SingularStage { .. } | AdiError::TooManyRejections { .. } | AdiError::MultigridFailed { .. }
                if self.abandon(T::of(from.t), from.y)? =>
            {
                Ok(())
            }
            error => Err(error),
        }
    }
}
