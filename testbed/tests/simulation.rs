//! The experiments in virtual time, run as their users run them.

use std::fs;
use std::process::Command;

/// The JSON rows and the plot.
fn simulate(arguments: &str) -> (Vec<serde_json::Value>, String) {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let done = Command::new(env!("CARGO_BIN_EXE_hitgate-testbed"))
        .args(format!("sim {arguments} --seeds 1 --json --plot").split(' '))
        .arg(plot.path())
        .output()
        .unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
    (serde_json::from_slice(&done.stdout).unwrap(), fs::read_to_string(plot.path()).unwrap())
}

#[test]
fn consistency_gives_a_row_for_each_network_and_mode() {
    let (rows, plot) = simulate("consistency --hours 1");
    let row = |network: &str, mode: &str| {
        rows.iter().find(|row| row["network"] == network && row["mode"] == mode).unwrap()
    };
    assert_eq!(rows.len(), 8);
    assert_eq!(row("churn", "push")["polls"], 0);
    assert_eq!(row("stable", "push")["dfvr"], 0.0);
    // About 1,800 updates, each flooded in about 1,500 messages.
    assert!((2_500_000..2_900_000).contains(&row("stable", "hybrid")["invalidations"].as_u64().unwrap()));
    assert!(row("stable", "pull")["qfvr"].as_f64().unwrap() > 0.0);
    assert!(plot.contains("Network: churn"));
}

#[test]
fn overlay_keeps_inside_users_results_by_default_and_gets_no_neighbour_banned() {
    let (rows, plot) = simulate(
        "overlay --mode ultrapeer --servents 400 --inside 64 --length 20m --profile default,scope-gateway",
    );
    assert_eq!(rows.len(), 4);
    for row in &rows {
        assert!(row["strikes"] == 0 && row["bans"] == 0, "{row}");
        assert!(row["saving"].as_f64().unwrap() > 0.0, "{row}");
        if row["profile"] == "default" {
            assert!(row["recall_inside"].as_f64().unwrap() >= 0.99, "{row}");
        }
    }
    assert!(plot.contains("outbound links") && plot.contains("all links"));
}

#[test]
fn squirrel_gives_a_row_for_each_popularity_and_kind_of_departure() {
    let (rows, plot) = simulate("squirrel --nodes 10 --objects 6 --arrivals 3000");
    assert_eq!(rows.len(), 4);
    let simulated = |row: usize| rows[row]["simulated"]["by_request"].as_f64().unwrap();
    assert!(rows[1]["departures"] == "announced" && simulated(1) > simulated(0) + 0.1, "{rows:?}");
    assert!(plot.contains("Abrupt departures, Zipf 0.7"));
}

#[test]
fn propagation_gives_a_row_for_each_value_and_scheme() {
    let (rows, plot) = simulate("propagation --sweep nodes,churn --rate 0.1 --hours 2");
    assert_eq!(rows.len(), 3 * (6 + 5));
    assert!(rows[17]["scheme"] == "dup" && rows[17]["nodes"] == 65_536, "{}", rows[17]);
    // The nodes get a logarithmic axis.
    assert!([">100<", ">1000<", ">100000<"].iter().all(|tick| plot.contains(tick)) && !plot.contains("NaN"));
}
