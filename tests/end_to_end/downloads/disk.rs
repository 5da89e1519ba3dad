//! The store's size, and disks that fail.

use std::fs;
use std::io::Read;
use std::process::Command;

use super::*;
use crate::{assert_says, hitgate, stdout_of};

#[test]
fn max_size_holds_on_disk() {
    let lab = lab();
    let daemon = start(&lab, &format!("{}\ndownloads.max_size = '2MiB'", lab.store_settings()));
    let files: Vec<_> =
        (0..12).map(|seed| content(seed, if seed == 5 { 3 << 20 } else { 500_000 })).collect();
    let _origin = source(&lab, 2, &files.iter().map(Vec::as_slice).collect::<Vec<_>>());
    for file in &files {
        assert_downloads(&lab, 2, file);
        let sizes = stdout_of(Command::new("find").arg(lab.path("store")).args([
            "-ignore_readdir_race",
            "-type",
            "f",
            "-printf",
            "%k\n",
        ]));
        assert!(sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum::<u64>() <= 2048);
    }
    await_stored(&lab, &files[11]);
    assert_eq!(daemon.metrics().unwrap().sum("store_evictions_total", &[]), 7);
}

#[test]
fn a_full_disk_turns_into_pass_through() {
    let (lab, large, small) = (lab(), content(1, 3 << 20), content(2, 9999));
    let (script, store) = (lab.path("on-a-small-disk"), lab.path("store"));
    let mount = format!("mkdir {0} && mount -t tmpfs -o size=1m none {0}", store.display());
    fs::write(
        &script,
        format!(
            "#!/bin/sh\nexec unshare --mount sh -c '{mount} && exec \"$@\"' sh {} \"$@\"",
            hitgate().display()
        ),
    )
    .unwrap();
    stdout_of(Command::new("chmod").arg("+x").arg(&script));
    let daemon = Daemon::start(&lab, &script, &lab.store_settings()).unwrap();
    let _origin = source(&lab, 2, &[&large, &small]);
    [&large, &large, &small].into_iter().for_each(|file| assert_downloads(&lab, 2, file));
    assert_says(daemon.log(), "No space left on device");
    assert!(daemon.metrics().unwrap().sum("store_disk_errors_total", &[]) >= 2);
}

#[test]
fn a_file_that_the_disk_loses_before_or_during_a_hit_comes_from_the_source() {
    let (lab, file) = (lab(), content(1, 24 << 20));
    let (daemon, origin) = (start(&lab, &lab.store_settings()), source(&lab, 2, &[&file]));
    let on_stored_files = |action: &[&str]| {
        stdout_of(Command::new("find").arg(lab.path("store/files")).args(["-type", "f"]).args(action))
    };
    assert_downloads(&lab, 2, &file);
    // A hit would leave the file open, and so keep it.
    let index = || fs::read_to_string(lab.path("store/index")).unwrap();
    assert!(eventually(LAB_TIMEOUT, || index().contains(r#""is_verified":true"#)));
    on_stored_files(&["-delete"]);
    assert_downloads(&lab, 2, &file);
    await_stored(&lab, &file);

    let mut downloader = client(&lab, 2);
    let ((_, mut body), mut arrived) = (downloader.ask(&path_by_hash(&file), None).unwrap(), Vec::new());
    on_stored_files(&["-exec", "truncate", "-s", "1M", "{}", "+"]);
    assert!(body.read_to_end(&mut arrived).is_ok() && arrived == file);
    assert_eq!(
        (origin.requests().len(), daemon.metrics().unwrap().sum("store_disk_errors_total", &[])),
        (3, 2)
    );
}
