//! Real servents on both sides of the daemon. These make network namespaces; `./testbed/test` arranges that.

use std::path::Path;
use std::time::Duration;

use hitgate_testbed::consistency::Mode;
use hitgate_testbed::consistency::lab::{Row, Trial};

fn through_the_gateway(mode: Mode, ttr: Option<u64>) -> Row {
    let trial =
        Trial { mode, askers: 4, ttr, gateway: true, servents: 10, seed: 1, length: Duration::from_secs(6) };
    trial.run(Path::new(env!("CARGO_BIN_EXE_hitgate"))).unwrap()
}

#[test]
fn under_push_the_cache_answers_and_gives_no_overdue_result() {
    let row = through_the_gateway(Mode::Push, None);
    assert!(row.results > 100 && row.cache_hits > 20, "{row:?}");
    assert_eq!((row.overdue, row.polls), (0, 0));
}

#[test]
fn under_pull_results_are_invalid_until_their_ttr_ends() {
    let row = through_the_gateway(Mode::Pull, Some(4));
    assert!(row.overdue > 0 && row.invalid_share < 0.5 && row.polls > 0, "{row:?}");
}
