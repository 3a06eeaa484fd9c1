//! The tuning of the multistep formulas, and of the choice between them and the split. It is the same for all methods.

/// How the order and the size of a multistep follow its errors.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OrderTuning {
    /// The local error that a step aims at. Those of all steps add up, so it is well below the tolerance.
    pub target_error: f64,
    /// The local error at which a step is rejected.
    pub rejected_error: f64,
    /// The size of the solution, in tolerances, from which the error test is tightened, since there are more steps.
    pub tightened_from: f64,
    /// The power of the excess by which it is tightened, times the order.
    pub tightening: f64,
    /// The most that a step of each order may grow by. Each is below the ratio at which steady growth is unstable.
    pub growth: [f64; 5],
    /// While stop times, a flow or the rungs of a ladder cut the steps short, the planned one may grow to so many of them.
    pub most_planned: f64,
    /// The factor by which another order has to be cheaper, so that noise does not change it.
    pub order_bias: f64,
    /// The failures of one step from which its order is 1.
    pub failures_to_first_order: usize,
    /// The error that an implicit solve may leave, as a share of the local error aimed at.
    pub solve_share: f64,
    /// Where the equations may depend on the time, a step is no longer than this share of the run so far, so as not to
    /// pass over a source.
    pub share_of_age: f64,
    /// While the solution moves, it may also be this share of the way to the stop time.
    pub share_of_span: f64,
    /// A factor on a spectral radius that may change, and the most steps between two estimates of it.
    pub radius_margin: f64,
    /// The growth of a flow between two estimates from which they come more often.
    pub turning_margin: f64,
    /// See [`Self::radius_margin`].
    pub most_steps_per_radius: usize,
}

/// How a run chooses between explicit, implicit and split steps. Work is in the units of
/// [`Prices`](crate::split::Prices).
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChoiceTuning {
    /// The passes over the history in a multistep.
    pub step_overhead: f64,
    /// The multigrid's levels and their first measurement, beside the Jacobian.
    pub solver_set_up: f64,
    /// The weight of the latest implicit step in the mean of their work.
    pub latest_weight: f64,
    /// The share of an implicit step's work below which explicit ones take over again.
    pub explicit_share: f64,
    /// The explicit work after which implicit steps are first tried though they look dearer, over the work of that trial.
    /// Explicit steps cannot tell that an oscillation holds them back, or in the user's own equations a flow.
    pub work_per_trial: f64,
    /// The same for those equations.
    pub work_per_blind_trial: f64,
    /// Steps that grow by more than this are not held back. They count neither towards a trial nor in it.
    pub steady_growth: f64,
    /// The length of a trial.
    pub trial_steps: usize,
    /// The multisteps after which a narrow matrix is factorised, since the run is a long one.
    pub steps_before_factors: usize,
    /// What a step with those factors costs, beside its right-hand side.
    pub direct_step: f64,
    /// A run begins with multisteps if they cost less than this share of its first split step.
    pub starting_share: f64,
    /// The share of a run that its later steps are taken to be. A start is judged halfway to that, on a logarithmic scale.
    pub typical_share: f64,
    /// The steps that a run with many stop times is taken to have left, over those so far.
    pub steps_ahead: f64,
    /// A first split step of less than this share of the run means rough data. The split then grows its steps slowly, and
    /// takes this many for each multistep.
    pub rough_share: f64,
    /// See [`Self::rough_share`].
    pub rough_gain: f64,
    /// What it takes to leave the split, in its steps, and to return, in steps of both kinds. Both double with each return.
    pub leaving: f64,
    /// See [`Self::leaving`].
    pub returning: f64,
    /// A factor on that where the split has lost already, or where materials meet, since it seldom does well there.
    pub doubted_returning: f64,
    /// A further factor each time that its defect has ended the split, since such runs also collect its errors.
    pub defect_reluctance: f64,
    /// What a start on multisteps costs, in those.
    pub starting_multisteps: f64,
    /// For each split step that a multistep costs beyond these, the split may start again after one lasting defect.
    /// It then also keeps a solution that has settled, for as long as a start on multisteps would take.
    pub dear_rival: f64,
    /// The factor by which the split has to look cheaper for a return, since its defect cannot be foreseen.
    pub return_bias: f64,
    /// The share of the gain from a higher order that is real, since the split allows itself larger local errors.
    pub order_gain_share: f64,
    /// The most that the higher orders are believed to lengthen a step.
    pub most_order_gain: f64,
    /// The implicit steps in a row that a flow may hold at their limit of stability, before the A-stable DIMSIM takes over.
    pub most_ringing_steps: usize,
    /// Changes from outside that come within so many steps of each other are left to the split, which needs no new start.
    /// Breaks in the data that come so often are left to the multisteps, for the same reason.
    pub steps_between_changes: usize,
}

/// How a run goes on across a break in its data. Sizes are what a step makes of them, in tolerances.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BreakTuning {
    /// A smaller jump of the slope is rounding.
    pub least_jump: f64,
    /// A kink that cannot be added to the history is passed without a new start if it is smaller than this.
    pub least_kink: f64,
    /// The most of the response to a jump that is left to the error control.
    pub most_after_jump: f64,
    /// The same for a kink.
    pub most_after_kink: f64,
    /// A next step below this share of those before would underrate that rest.
    pub least_step_share: f64,
    /// The factor on the rest that is allowed then.
    pub unseen_share: f64,
    /// The share of a step by which the state is moved to find the trend of the slope.
    pub state_share: f64,
    /// The share of its size by which it is moved for a product with the Jacobian.
    pub probe_share: f64,
}

/// See [`BreakTuning`].
pub(crate) const BREAK_TUNING: BreakTuning = BreakTuning {
    least_jump: 1e-4,
    least_kink: 0.03,
    most_after_jump: 3.0,
    most_after_kink: 100.0,
    least_step_share: 0.3,
    unseen_share: 1e-2,
    state_share: 0.1,
    probe_share: 1e-3,
};

/// See [`OrderTuning`].
pub(crate) const ORDER_TUNING: OrderTuning = OrderTuning {
    target_error: 0.05,
    rejected_error: 0.25,
    tightened_from: 1e3,
    tightening: 0.75,
    growth: [4.0, 2.2, 1.5, 1.25, 1.12],
    most_planned: 32.0,
    order_bias: 1.05,
    failures_to_first_order: 3,
    solve_share: 0.15,
    share_of_age: 0.15,
    share_of_span: 0.05,
    radius_margin: 1.05,
    turning_margin: 1.2,
    most_steps_per_radius: 64,
};

/// See [`ChoiceTuning`].
pub(crate) const CHOICE_TUNING: ChoiceTuning = ChoiceTuning {
    step_overhead: 3.0,
    solver_set_up: 250.0,
    latest_weight: 0.1,
    explicit_share: 0.8,
    work_per_trial: 8.0,
    work_per_blind_trial: 1.5,
    steady_growth: 1.1,
    trial_steps: 8,
    steps_before_factors: 150,
    direct_step: 15.0,
    starting_share: 0.7,
    typical_share: 0.03,
    steps_ahead: 4.0,
    rough_share: 2e-4,
    rough_gain: 3.0,
    leaving: 8.0,
    returning: 1.0,
    doubted_returning: 40.0,
    defect_reluctance: 4.0,
    starting_multisteps: 25.0,
    dear_rival: 8.0,
    return_bias: 1.2,
    order_gain_share: 0.5,
    most_order_gain: 4.0,
    most_ringing_steps: 150,
    steps_between_changes: 40,
};
