//! Debian's Squid as the attached cache, with the shipped configuration.

use std::fs::{self, File};
use std::net::TcpStream;
use std::process::Command;

use hitgate_testbed::lab::Process;

use super::*;
use crate::assert_says;

const SETTINGS: &str = "downloads = { mode = 'upstream', upstream = '127.0.0.1:3128' }";

fn squid(lab: &Lab) -> Process {
    let dir = lab.path("");
    let dir = dir.display();
    let shipped = include_str!("../../../deploy/squid.conf")
        .replace("/var/spool/squid 10240 16 256", &format!("{dir}/cache 100 1 1"));
    let local = format!(
        "pid_filename none\ncache_log /dev/null\npinger_enable off\nnetdb_filename none\nvisible_hostname lab\ndns_nameservers 127.0.0.1\ncoredump_dir {dir}"
    );
    fs::write(lab.path("squid.conf"), shipped + &local).unwrap();
    let squid = format!("squid -N -d1 -f {dir}/squid.conf");
    // A killed Squid leaves its shared memory behind, so it gets a folder of its own for that.
    let script = format!("chmod 777 {dir}; mount -t tmpfs none /dev/shm; {squid} -z; exec {squid}");
    let process = lab
        .gateway
        .spawn(
            Command::new("unshare").args(["--mount", "sh", "-c", &script]),
            File::create(lab.path("squid.log")).unwrap(),
        )
        .unwrap();
    let listens = || lab.gateway.enter(|| TcpStream::connect("127.0.0.1:3128")).unwrap().is_ok();
    assert!(eventually(PATIENCE, listens), "{}", fs::read_to_string(lab.path("squid.log")).unwrap());
    process
}

#[test]
fn squid_serves_the_second_download_and_is_passed_when_it_cannot_help() {
    let (lab, file) = (lab(), content(1, 3 << 20));
    let (squid, daemon, origin) = (squid(&lab), start(&lab, SETTINGS), source(&lab, 2, &[&file]));
    let mut downloader = client(&lab, 2);
    assert!(downloader.get(&path_by_hash(&file), Some(1000..file.len())).unwrap() == file[1000..]);
    assert!(downloader.get(&path_by_hash(&file), Some(0..1000)).unwrap() == file[..1000]);
    assert_downloads(&lab, 2, &file);
    assert_eq!((origin.connections(), origin.requests().len(), requests(&daemon, "upstream")), (1, 1, 3));
    assert_eq!(origin.requests()[0].header("Host"), Some("198.18.0.2:6346"));
    assert_eq!(
        downloader.ask("/get/1/queued", None).unwrap().0.header("X-Queue"),
        Some("position=2,pollMin=45")
    );

    let on_the_caches_port = Source::start(&lab, (outside(3), 9346).into()).unwrap();
    on_the_caches_port.share(&path_by_hash(&file), &file[..]);
    assert_downloads(&lab, 3, &file);
    assert_eq!(daemon.metrics().unwrap().sum("upstream_failures_total", &[]), 1);

    drop(squid);
    assert_downloads(&lab, 2, &file);
    assert_says(daemon.log(), "downloads go direct");
}
