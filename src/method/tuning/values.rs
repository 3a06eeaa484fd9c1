//! The tuning of each order. The fields are explained in [the parent module](super).
//!
//! The numbers were chosen on the shipped ADI-DIMSIMs, with the problems of `tests/suite/accuracy.rs` and of the
//! `campaign` example.

use super::{ChangeTuning, CostTuning, DefectTuning, FilterTuning, SolveTuning, StartTuning, StepTuning, Tuning};
use crate::method::GlmTableau;

const THIRD_ORDER: Tuning = Tuning {
    step: StepTuning {
        target_error: 0.5,
        retry_error: 0.4,
        retry_factor: 0.7,
        drift_weight: 1.0,
        tightened_from: 1e4,
        tightening: 0.75,
        error_memory: 0.7,
        alarming_error: 0.8,
        mild_growth: 3.0,
        stiff_growth: 1.5,
        flattened_growth: 1.5,
        defect_swing: 0.05,
        swing_gain: 0.17,
        swing_shrink: 0.9,
        creep_slope: 2.2,
        least_creep: 0.3,
        steps_per_stiffness: 32,
        least_rtol: 100.0,
    },
    start: StartTuning {
        probe_stiffness: 0.2,
        error: 0.1,
        first_share: 0.05,
        resting_change: 1e-6,
        first_stiffness: 0.03,
        gentle_from: None,
        filter: Some(FilterTuning { from: 1e3, steps: 10, steps_per_e_fold: 0.0, most_further_steps: 0.0 }),
    },
    defect: DefectTuning {
        worst_node_allowance: 6.0,
        mild_stiffness: 2.0,
        lasting_stiffness: 30.0,
        drained_stiffness: 0.0,
        drained_share: 0.5,
        holding: 0.3,
        settled: 0.5,
        settled_change: 5.0,
        large: 2.5,
        rejected: 4.0,
        large_circulation_drift: 20.0,
        error_per_defect: 5.0,
        may_rebuild: true,
        reinitialised_factor: 0.85,
        rebuild_lifetime: 40,
        failures_to_rebuild: 2,
        failures_to_restart: 4,
        most_extra_hold: 3.0,
        extra_hold_memory: 0.998,
        troubled_hold: 0.1,
        largest_correlation: 0.72,
    },
    cost: CostTuning {
        sweeps_per_cycle: 6,
        sweeps_per_unsplit_stage: 2,
        first_unsplit_step: 6.0,
        latest_weight: 0.05,
        first_switch_threshold: 10.0,
        wait_per_switch_threshold: 10.0,
        least_loss: 0.025,
        gain_per_growth: 6.0,
        most_counted_growth: 3.0,
        loss_per_failure: 3.0,
        loss_per_change: 6.0,
        mean_step_of_a_start: 0.25,
        least_return: 0.5,
    },
    change: ChangeTuning {
        small_transient: 8.0,
        largest_transient: 300.0,
        settled_transient: 0.005,
        largest_error: 8.0,
        negligible_term: 0.01,
        slow_lifetimes: [216.0, 36.0, 6.0, 1.0],
        most_inconsistency: 0.2,
    },
    solve: SolveTuning {
        acceptable_share: 0.1,
        goal_share: 0.05,
        adaptive_jacobians: 2,
        fixed_jacobians: 8,
        multigrid_share: 0.1,
        multigrid_slack: 15.0,
        multigrid_scale: 1.0,
    },
};

/// With one derivative fewer in the history, a defect and rounding errors do less harm.
const SECOND_ORDER: Tuning = Tuning {
    step: StepTuning { defect_swing: 0.2, least_rtol: 50.0, ..THIRD_ORDER.step },
    start: StartTuning { filter: None, ..THIRD_ORDER.start },
    ..THIRD_ORDER
};

/// ADI-DIMSIM 4 keeps 0.45 of a stiff error in each unsplit step, and the errors of its start grow as the cube of the stiffness.
const FOURTH_ORDER: Tuning = Tuning {
    step: StepTuning {
        drift_weight: 2.0,
        mild_growth: 2.0,
        stiff_growth: 1.35,
        least_rtol: 2000.0,
        ..THIRD_ORDER.step
    },
    start: StartTuning {
        gentle_from: Some(4.0),
        filter: Some(FilterTuning { from: 250.0, steps: 16, steps_per_e_fold: 3.75, most_further_steps: 48.0 }),
        ..THIRD_ORDER.start
    },
    defect: DefectTuning {
        worst_node_allowance: 4.0,
        drained_stiffness: 1.0,
        may_rebuild: false,
        largest_correlation: 0.32,
        ..THIRD_ORDER.defect
    },
    solve: SolveTuning { multigrid_scale: 0.1, ..THIRD_ORDER.solve },
    ..THIRD_ORDER
};

/// No shipped method has these orders. They get the caution of order 4, without the drain and the filter, which rest on
/// the stability of one tableau.
const HIGHER_ORDER: Tuning = Tuning {
    start: StartTuning { filter: None, ..FOURTH_ORDER.start },
    defect: DefectTuning { drained_stiffness: 0.0, ..FOURTH_ORDER.defect },
    solve: SolveTuning { multigrid_scale: 0.01, ..FOURTH_ORDER.solve },
    ..FOURTH_ORDER
};

impl GlmTableau {
    /// The tuning of this method. A user's own tableau gets that of the shipped method of its order.
    pub(crate) fn tuning(&self) -> &'static Tuning {
        match self.order() {
            ..=2 => &SECOND_ORDER,
            3 => &THIRD_ORDER,
            4 => &FOURTH_ORDER,
            _ => &HIGHER_ORDER,
        }
    }
}
