//! What a daemon that cannot start says.

use std::fs;
use std::process::{Command, Output};

use hitgate_testbed::lab::{INSIDE_NETWORKS, Lab, inside, outside};

use crate::{assert_says, hitgate, is_intercepted, lab, output, start};

/// `script` ends by running the daemon as `"$@"`.
fn fails(lab: &Lab, script: &str) -> Output {
    let settings = lab.path("failing.toml");
    fs::write(&settings, format!("intercept.inside = {INSIDE_NETWORKS}\nadmin.control_socket = ''")).unwrap();
    let mut command = Command::new("timeout");
    command.args(["20", "unshare", "--mount", "sh", "-ec", script, "sh"]);
    command.arg(hitgate()).args(["run", "--config"]).arg(settings).current_dir(lab.path(""));
    let done = lab.gateway.enter(|| output(&mut command)).unwrap();
    assert_eq!(done.status.code(), Some(1), "{done:?}");
    done
}

#[test]
fn a_missing_privilege_is_named() {
    let done = fails(&lab(), &format!(r#"{} "$@""#, crate::WITHOUT_PRIVILEGE));
    assert_says(done.stderr, "CAP_NET_ADMIN");
}

#[test]
fn a_missing_nft_is_named() {
    let done = fails(&lab(), r#"mount -t tmpfs none /usr/sbin; PATH=/nowhere "$@""#);
    assert_says(done.stderr, "apt install nftables");
}

#[test]
fn a_kernel_that_refuses_the_rules_gets_its_modules_named() {
    let refusing_nft = r#"printf '#!/bin/sh\necho "Error: Could not process rule: No such file or directory" >&2; exit 1' > nft
        chmod +x nft; PATH=$PWD:$PATH "$@""#;
    let done = fails(&lab(), refusing_nft);
    assert_says(&done.stderr, "modprobe -a nft_tproxy");
    assert_says(&done.stderr, "Could not process rule");

    let done =
        fails(&lab(), &format!("sed -i '1i intercept.mode = \"takeover\"' failing.toml; {refusing_nft}"));
    assert_says(&done.stderr, r#"set mode = "tproxy""#);
}

#[test]
fn a_second_daemon_does_not_harm_the_first() {
    let lab = lab();
    let _first = start(&lab, "");
    assert_says(fails(&lab, r#""$@""#).stderr, "stop the other hitgate");
    assert!(is_intercepted(&lab, inside(2), outside(2)));
}

#[test]
fn a_mistake_in_usage_exits_with_two_and_a_failure_with_one() {
    let status = |arguments: &[&str]| output(Command::new(hitgate()).args(arguments)).status.code();
    assert_eq!([status(&["replay"]), status(&["check", "-c", "absent.toml"])], [Some(2), Some(1)]);
}
