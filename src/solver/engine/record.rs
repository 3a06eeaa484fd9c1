//! The work that a solver has done.

use crate::split::Work;
use diffsol::ode_solver::OdeSolverStatistics;

#[derive(Clone, Default)]
pub(crate) struct Record {
    pub statistics: OdeSolverStatistics,
    /// The steps that count against the limit.
    pub charged_steps: usize,
    pub unsplit_steps: usize,
    pub explicit_steps: usize,
    pub cycles: usize,
    pub defect: f64,
    pub reinitialisations: usize,
}

/// Why a stage matrix was factorised, in diffsol's terms.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Start,
    Success,
    ErrorTest,
    Convergence,
}

impl Record {
    /// An explicit step counts as a split one, if the problem has a split.
    pub(super) fn count_multistep(&mut self, is_explicit: bool, lacks_split: bool) {
        self.statistics.number_of_steps += 1;
        self.charged_steps += 1;
        self.explicit_steps += usize::from(is_explicit);
        self.unsplit_steps += usize::from(lacks_split || !is_explicit);
    }

    pub(super) fn count(&mut self, work: Work, cause: Cause) {
        self.cycles += work.cycles;
        let statistics = &mut self.statistics;
        statistics.number_of_nonlinear_solver_iterations += work.newton_iterations;
        statistics.number_of_linear_solver_setups += work.factorisations;
        *match cause {
            Cause::Start => &mut statistics.number_of_linear_solver_setups_from_checkpoint,
            Cause::Success => &mut statistics.number_of_linear_solver_setups_from_step_success,
            Cause::ErrorTest => &mut statistics.number_of_linear_solver_setups_from_error_test_fail,
            Cause::Convergence => &mut statistics.number_of_linear_solver_setups_from_first_convergence_fail,
        } += work.factorisations;
    }
}
