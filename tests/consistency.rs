//! Real servents on both sides of the daemon. These make network namespaces; `./testbed/test` arranges that.

use std::path::Path;
use std::time::Duration;

use hitgate_testbed::consistency::Mode;
use hitgate_testbed::consistency::lab::{Row, Trial};

/// A busy machine makes few searches and delays INVALIDATIONs, so a run that fails is repeated for longer.
/// A fault of the gateway shows in every run.
#[track_caller]
fn assert_holds(mode: Mode, ttr: Option<u64>, holds: impl Fn(&Row) -> bool) {
    let mut rows = Vec::new();
    for length in [6, 12, 24].map(Duration::from_secs) {
        let trial = Trial { mode, askers: 4, ttr, gateway: true, servents: 10, seed: 1, length };
        let row = trial.run(Path::new(env!("CARGO_BIN_EXE_hitgate"))).unwrap();
        if holds(&row) {
            return;
        }
        rows.push(row);
    }
    panic!("{rows:#?}");
}

#[test]
fn under_push_the_cache_answers_and_gives_no_overdue_result() {
    assert_holds(Mode::Push, None, |row| {
        row.results > 100 && row.cache_hits > 20 && (row.overdue, row.polls) == (0, 0)
    });
}

#[test]
fn under_pull_results_are_invalid_until_their_ttr_ends() {
    assert_holds(Mode::Pull, Some(4), |row| row.overdue > 0 && row.invalid_share < 0.5 && row.polls > 0);
}
