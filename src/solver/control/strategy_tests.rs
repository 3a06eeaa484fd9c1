//! The decisions alone, on made-up steps. The stiffness is 1, so a step is its own stiffness number.

use super::strategy::{Accepted, Action, Strategy};
use crate::method::AdiMethod;
use crate::step::{Estimates, HistoryUpdate};

crate::adi_dimsim!(order = 3);

fn started(may_leave: bool) -> Strategy {
    let mut strategy = Strategy::new(&AdiDimsim3::TABLEAU);
    strategy.restart(may_leave);
    strategy.stiffness = 1.0;
    strategy
}

fn split_step(h: f64, defect: f64) -> Accepted {
    let estimates = Estimates { defect, mean_defect: defect, change: 1e3, ..Estimates::default() };
    Accepted { h, estimates, headroom: 1.0, work: 1.0 }
}

fn unsplit_step(h: f64) -> Accepted {
    Accepted { work: 6.0, ..split_step(h, 0.0) }
}

/// How often the step is repeated until the strategy asks for `action`, if it does within 5,000 steps.
fn steps_until(strategy: &mut Strategy, step: Accepted, action: Action) -> Option<usize> {
    (1..5000).find(|_| strategy.after_success(&step) == action)
}

#[test]
fn a_small_defect_keeps_the_split() {
    assert_eq!(
        steps_until(&mut started(true), Accepted { headroom: 1e3, ..split_step(1e4, 0.1) }, Action::LeaveSplit),
        None
    );
}

#[test]
fn a_large_defect_is_rebuilt_away_while_it_decays_and_ends_the_split_once_it_lasts() {
    assert_eq!(started(true).after_success(&split_step(10.0, 3.0)), Action::Rebuild);
    let mut strategy = started(true);
    assert_eq!(strategy.after_success(&split_step(100.0, 3.0)), Action::LeaveSplit);
    assert!(
        strategy.is_unsplit()
            && strategy.history_update(1.0) == HistoryUpdate::Rebuild
            && strategy.inherited_error(false) > 3.0
    );
    assert_eq!(steps_until(&mut strategy, unsplit_step(100.0), Action::None), Some(4));
    assert!(strategy.history_update(1.0) == HistoryUpdate::Rescale && strategy.inherited_error(false) == 0.0);
}

#[test]
fn the_more_the_split_holds_the_steps_back_the_sooner_it_is_left() {
    let steps = [1.0, 10.0, 1e3].map(|headroom| {
        steps_until(&mut started(true), Accepted { headroom, ..split_step(100.0, 1.0) }, Action::LeaveSplit).unwrap()
    });
    assert!(steps[0] > 300 && steps[0] < 500 && steps[1] < 30 && steps[2] < 15, "{steps:?}");
}

#[test]
fn a_flow_ends_the_split_for_good_before_its_defect_adds_up() {
    let mut strategy = started(true);
    strategy.circulation = 1.0;
    assert_eq!(steps_until(&mut strategy, split_step(100.0, 0.125), Action::LeaveSplit), Some(2));
    assert_eq!(steps_until(&mut strategy, unsplit_step(1.0), Action::Restart), None);
}

#[test]
fn the_split_is_tried_again_with_back_off_unless_unsplit_steps_pay() {
    let mut strategy = started(true);
    let waits = [(); 3].map(|()| {
        assert_eq!(strategy.after_success(&split_step(100.0, 3.0)), Action::LeaveSplit);
        let wait = steps_until(&mut strategy, unsplit_step(150.0), Action::Restart).unwrap();
        strategy.restart(true);
        assert!(!strategy.is_unsplit());
        wait
    });
    assert_eq!(waits, [34, 67, 134]);
    strategy.after_success(&split_step(100.0, 3.0));
    strategy.restart(true);
    assert!(strategy.is_unsplit(), "a start does not cut the wait short");
    assert_eq!(steps_until(&mut strategy, unsplit_step(1e3), Action::Restart), None);
    strategy.stiffness = 0.01;
    assert_eq!(strategy.after_success(&unsplit_step(1e3)), Action::Restart);
}

#[test]
fn an_unsplit_step_that_is_still_growing_is_not_given_up() {
    let mut strategy = started(true);
    assert_eq!(strategy.after_success(&split_step(100.0, 3.0)), Action::LeaveSplit);
    assert_eq!(steps_until(&mut strategy, Accepted { headroom: 4.0, ..unsplit_step(150.0) }, Action::Restart), None);
    assert_eq!(strategy.after_success(&unsplit_step(150.0)), Action::Restart);
}

#[test]
fn a_split_that_cannot_be_left_is_rebuilt_restarted_or_flattened() {
    let mut strategy = started(false);
    assert_eq!(strategy.after_success(&split_step(100.0, 3.0)), Action::Rebuild);
    assert_eq!(steps_until(&mut strategy, split_step(100.0, 3.0), Action::Restart), Some(7));
    strategy.restart(false);
    assert!(strategy.first_step_limit() <= 2.0 && strategy.pace(100.0).hold > 8.0);

    let mut settled = split_step(100.0, 1.0);
    settled.estimates.change = 1.0;
    assert_eq!(
        (strategy.after_success(&settled), strategy.history_update(1.0)),
        (Action::Hold, HistoryUpdate::Flatten)
    );
    assert_eq!(started(true).after_success(&settled), Action::LeaveSplit);
}
