//! `sim consistency`, run as its users run it.

use std::fs;
use std::process::Command;

#[test]
fn it_gives_a_row_for_each_network_and_mode_and_a_plot() {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let done = Command::new(env!("CARGO_BIN_EXE_hitgate-testbed"))
        .args(["sim", "consistency", "--seeds", "1", "--hours", "1", "--json", "--plot"])
        .arg(plot.path())
        .output()
        .unwrap();
    let rows: Vec<serde_json::Value> = serde_json::from_slice(&done.stdout).unwrap();
    let row = |network: &str, mode: &str| {
        rows.iter().find(|row| row["network"] == network && row["mode"] == mode).unwrap()
    };
    assert_eq!(rows.len(), 8);
    assert_eq!(row("churn", "push")["polls"], 0);
    assert_eq!(row("stable", "push")["dfvr"], 0.0);
    // About 1,800 updates, each flooded in about 1,500 messages.
    assert!((2_500_000..2_900_000).contains(&row("stable", "hybrid")["invalidations"].as_u64().unwrap()));
    assert!(row("stable", "pull")["qfvr"].as_f64().unwrap() > 0.0);
    assert!(fs::read_to_string(plot.path()).unwrap().contains("Network: churn"));
}
