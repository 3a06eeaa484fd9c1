//! The numbers that steer a run: the step size, the start, the response to the splitting defect, the choice between
//! split and unsplit steps, and the accuracy of the solves.
//!
//! This file says what each number means and why it is needed, and [`values`] has the numbers for each order. Errors and
//! defects are in tolerances. A stiffness number is the step times the spectral radius of the Jacobian.
//! `docs/how-it-works.md` describes the mechanisms.

mod multistep;
mod values;

pub(crate) use multistep::{BREAK_TUNING, CHOICE_TUNING, ORDER_TUNING};

/// The tuning of one method.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub step: StepTuning,
    pub start: StartTuning,
    pub defect: DefectTuning,
    pub cost: CostTuning,
    pub change: ChangeTuning,
    pub solve: SolveTuning,
}

/// How the size of an adaptive step follows the local error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StepTuning {
    /// The local error that a new size aims at. The margin below 1 lets the size be held for several steps.
    pub target_error: f64,
    /// The local error that a retry aims at. It is lower, which saves some work at order 2.
    pub retry_error: f64,
    /// The largest factor on a rejected step. A step that is rejected for its defect has a small local error, and has to
    /// shrink all the same.
    pub retry_factor: f64,
    /// The weight of the drift in the local error. It is above 1 where the residual understates the error.
    pub drift_weight: f64,
    /// The size of the solution, in tolerances, past which the error test is tightened, because the errors of more steps
    /// add up.
    pub tightened_from: f64,
    /// The power of the excess over `tightened_from`, times the order, by which the test is tightened. At 1 the global
    /// error would be proportional to the tolerance even if no error ever decayed.
    pub tightening: f64,
    /// The share of the largest local error that is still remembered a step later. The estimate oscillates after a change
    /// of size, and its troughs must not choose the next size.
    pub error_memory: f64,
    /// A local error that ends the hold of a size early, so that the step shrinks before it is rejected.
    pub alarming_error: f64,
    /// The most that a size grows by at once while errors in the history decay.
    pub mild_growth: f64,
    /// The most that a size grows by at once when two directions are stiff. A larger change excites their undamped modes.
    pub stiff_growth: f64,
    /// The most that a size grows by at once while the history is flattened.
    pub flattened_growth: f64,
    /// How far the splitting defect may move during a hold before that slows the growth. A smaller step cannot remove a
    /// defect, so its movement counts and its size does not.
    pub defect_swing: f64,
    /// The power of the allowed over the actual movement that limits the growth. It is small, since the defect responds late.
    pub swing_gain: f64,
    /// The most that the defect's movement shrinks a size at once.
    pub swing_shrink: f64,
    /// How steeply the allowed movement falls as the defect nears [`DefectTuning::large`], on a split that can be left.
    /// Somewhat shorter split steps are cheaper than unsplit ones.
    pub creep_slope: f64,
    /// The share of the allowed movement that is left at that limit.
    pub least_creep: f64,
    /// The steps between two estimates of the stiffness, which may change with the time or the state.
    pub steps_per_stiffness: usize,
    /// The least relative tolerance, in units of rounding. Below it the error estimates are noise, which no size reduces.
    pub least_rtol: f64,
}

/// How a run begins, when the history lacks the higher derivatives.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StartTuning {
    /// The stiffness number of the finite difference for the second derivative, which has to resolve the stiffest mode.
    pub probe_stiffness: f64,
    /// The error that an adaptive start may leave in the history, where it never decays.
    pub error: f64,
    /// The most of the way to the stop time that a first step may go, so that it does not pass over a source.
    pub first_share: f64,
    /// The relative rate of change below which a solution is at rest, and so says nothing about the first step.
    pub resting_change: f64,
    /// The stiffness number at which the graded start of fixed steps begins.
    pub first_stiffness: f64,
    /// The stiffness number from which the graded start grows by 4/3 and 3/2 in turn, if there is one. Doubling multiplies
    /// the rounding errors in the highest derivative by `2^p`.
    pub gentle_from: Option<f64>,
    /// The unsplit steps that end a graded start, if the method needs any.
    pub filter: Option<FilterTuning>,
}

/// The unsplit steps that damp the rounding errors of a graded start, and leave `p + 1` clean solutions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FilterTuning {
    /// The stiffness number from which those errors matter.
    pub from: f64,
    /// The number of steps at that stiffness number.
    pub steps: usize,
    /// Further steps for each factor of `e` beyond it. An L-stable method needs none.
    pub steps_per_e_fold: f64,
    /// The most further steps, by which any error is down to rounding.
    pub most_further_steps: f64,
}

/// What a run does about the splitting defect.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DefectTuning {
    /// The defect at the worst node counts as much as an RMS this many times smaller. Splitting errors sit in corners and
    /// at interfaces, where the RMS overlooks them.
    pub worst_node_allowance: f64,
    /// Below this stiffness number, errors in the history decay in every mode.
    pub mild_stiffness: f64,
    /// From this stiffness number on, a defect no longer decays soon by itself.
    pub lasting_stiffness: f64,
    /// Below this stiffness number a share of the defect is removed at each step. It is 0 where that gains nothing, and
    /// at larger steps it would be unstable.
    pub drained_stiffness: f64,
    /// The share of the defect that is removed.
    pub drained_share: f64,
    /// A defect above this may be what holds the steps back, which the cost model counts.
    pub holding: f64,
    /// A lasting defect above this keeps a settled solution from taking long steps, so the run acts.
    pub settled: f64,
    /// A solution that changes by less than this in a step has settled.
    pub settled_change: f64,
    /// The defect at which the run acts in any case.
    pub large: f64,
    /// The defect at which a step is rejected.
    pub rejected: f64,
    /// The integral of the circulation times the defect at which the slowest mode may be off by a few tolerances.
    pub large_circulation_drift: f64,
    /// The local error that the first unsplit steps show for each unit of defect that they damp. It is no fault of their size.
    pub error_per_defect: f64,
    /// Whether the external stages can be rebuilt from the solution. If the jolt of that grows without bound, the run
    /// starts again instead.
    pub may_rebuild: bool,
    /// The factor on the step when the history is reinitialised, which leaves room for the jolt.
    pub reinitialised_factor: f64,
    /// A rebuild that is needed again within this many steps has not worked.
    pub rebuild_lifetime: usize,
    /// The failures of one step from which the history is rebuilt.
    pub failures_to_rebuild: usize,
    /// The failures of one step, or the rebuilds in a row that last one step each, that show the history itself to be at fault.
    pub failures_to_restart: usize,
    /// The most that lasting defects lengthen the hold of a size, in holds, on a split that cannot be left.
    pub most_extra_hold: f64,
    /// The share of the extra hold that is kept from one step to the next.
    pub extra_hold_memory: f64,
    /// The extra hold above which a start resolves the stiffest mode, since a bolder one has led to trouble.
    pub troubled_hold: f64,
    /// The largest correlation of two directions at which their mixed derivative is stable as an explicit term.
    pub largest_correlation: f64,
}

/// The cost model that chooses between split and unsplit steps. Its unit is the work of one split step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CostTuning {
    /// The line sweeps that a multigrid cycle counts as. It takes longer, but to count it in full saves no work: a split
    /// that is kept for longer loses more steps than the model sees.
    pub sweeps_per_cycle: usize,
    /// The line sweeps that the rest of an unsplit stage counts as.
    pub sweeps_per_unsplit_stage: usize,
    /// The work of an unsplit step, until some have been counted.
    pub first_unsplit_step: f64,
    /// The weight of the latest unsplit step in their mean.
    pub latest_weight: f64,
    /// The loss at which the split is first left. It doubles each time, so that a run cannot go back and forth for ever.
    pub first_switch_threshold: f64,
    /// The unsplit work before the split is tried again, in switch thresholds.
    pub wait_per_switch_threshold: f64,
    /// The least loss of a step that the defect may hold back. A defect can raise the local error too, and so hide its cost.
    pub least_loss: f64,
    /// What a step earns back by growing, for each factor of `e`.
    pub gain_per_growth: f64,
    /// The most growth that one step earns for, which keeps the first step of a start from clearing all losses.
    pub most_counted_growth: f64,
    /// What a failed try or a reinitialisation loses, with the shorter steps after it.
    pub loss_per_failure: f64,
    /// What a change of the solution from outside loses if it ends in a new start.
    pub loss_per_change: f64,
    /// The mean step from a start on, over the longest. It is what the split achieves between such changes.
    pub mean_step_of_a_start: f64,
    /// The share of their work that unsplit steps have to be worth for the run to stay unsplit. It is below 1 because
    /// a return costs a start.
    pub least_return: f64,
}

/// How a run takes a change of its solution from outside without a new start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChangeTuning {
    /// A transient of at most this size needs no check of its own error.
    pub small_transient: f64,
    /// The largest transient that a change may leave, since a crude one-step method follows it.
    pub largest_transient: f64,
    /// A transient that moves by less than this in a step joins the history as a constant.
    pub settled_transient: f64,
    /// The most that a whole step of a transient and two half steps may differ by, and that the Taylor expansion of the
    /// slow part may differ from the integral of its slopes. Past that, a new start is more accurate.
    pub largest_error: f64,
    /// A term of that expansion below this is left out, which saves its solves.
    pub negligible_term: f64,
    /// The lifetimes, in steps, from which a mode may count as slow, tried in turn. The longer, the less the steps notice.
    pub slow_lifetimes: [f64; 4],
    /// How far a state may be from its algebraic equations. No step size makes up for more.
    pub most_inconsistency: f64,
}

/// How accurately the stages are solved.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SolveTuning {
    /// The error that Newton's iteration may leave if no better can be had, as a share of diffsol's tolerance for it. The
    /// other directions amplify what a stage leaves.
    pub acceptable_share: f64,
    /// The error that it aims at, as a share of the acceptable one.
    pub goal_share: f64,
    /// The Jacobians that one adaptive stage may evaluate, before a shorter step is cheaper.
    pub adaptive_jacobians: usize,
    /// The Jacobians that one stage of a fixed step may evaluate. Its failure is final.
    pub fixed_jacobians: usize,
    /// The share of its guess's error that the multigrid may leave in a stage. The next guesses extrapolate what is left,
    /// and with a larger share it would grow until it held the steps back.
    pub multigrid_share: f64,
    /// How many times more error the multigrid may leave than Newton's iteration in a split, since unsplit steps damp it.
    pub multigrid_slack: f64,
    /// A factor on all that the multigrid may leave. Each order past 3 amplifies that about ten times more.
    pub multigrid_scale: f64,
}
