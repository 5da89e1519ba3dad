//! Debian's Squid as the attached cache, with the shipped configuration.

use hitgate_testbed::squid;

use super::*;
use crate::assert_says;

const SETTINGS: &str = "downloads = { mode = 'upstream', upstream = '127.0.0.1:3128' }";

#[test]
fn squid_serves_the_second_download_and_is_passed_when_it_cannot_help() {
    let (lab, file) = (lab(), content(1, 3 << 20));
    let cache = format!("{} 100 1 1", lab.path("cache").display());
    let shipped = include_str!("../../../deploy/squid.conf").replace("/var/spool/squid 10240 16 256", &cache);
    let (squid, daemon, origin) = (
        squid::start(&lab, &lab.gateway, &shipped).unwrap(),
        start(&lab, SETTINGS),
        source(&lab, 2, &[&file]),
    );
    let (path, mut downloader) = (path_by_hash(&file), client(&lab, 2));
    assert!(downloader.get(&path, Some(1000..file.len())).unwrap() == file[1000..]);
    assert!(downloader.get(&path, Some(0..1000)).unwrap() == file[..1000]);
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
