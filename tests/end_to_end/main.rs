//! The built `hitgate`, run as its users run it.
//!
//! Most of these make network namespaces, and fail without the right to. `./testbed/test` arranges that.

mod bench;
mod browser;
mod cluster;
mod control;
mod deployment;
mod downloads;
mod fail_open;
mod interception;
mod limits;
mod metrics;
mod paper;
mod replay;
mod start_up;
mod tunnels;
mod wccp;

use std::fs::{self, File};
use std::net::{IpAddr, TcpStream};
use std::path::Path;
use std::process::{Command, Output};

use hitgate::wire::Message;
use hitgate_testbed::lab::{Daemon, Lab, Namespace, PATIENCE, Process, eventually};
use hitgate_testbed::peer::{Encoding, fresh_muid};

const WITHOUT_PRIVILEGE: &str =
    "setpriv --inh-caps -all --ambient-caps -all --bounding-set -net_admin,-net_raw";
const MODES: [&str; 2] = ["tproxy", "redirect"];

fn hitgate() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_hitgate"))
}

fn lab() -> Lab {
    Lab::new().unwrap()
}

fn start<'a>(lab: &'a Lab, settings: &str) -> Daemon<'a> {
    Daemon::start(lab, hitgate(), settings).unwrap()
}

/// Whether a new link goes through the daemon, which shows in a second copy of a query being dropped.
fn is_intercepted(lab: &Lab, from: IpAddr, to: IpAddr) -> bool {
    let query = Message::query(fresh_muid(), format!("{:?}", fresh_muid()));
    let mut link = lab.link(from, to, Encoding::Plain).unwrap();
    link.send_out(&[query.clone(), query]).unwrap().len() == 1
}

/// Returns once it listens on port 3128.
fn squid(lab: &Lab, host: &Namespace, settings: &str) -> Process {
    let dir = lab.path("").display().to_string();
    let local = "pid_filename none\ncache_log /dev/null\naccess_log none\npinger_enable off\nnetdb_filename none\nvisible_hostname lab\ndns_nameservers 127.0.0.1";
    // Its package may be unpacked anywhere.
    let program = stdout_of(Command::new("sh").args(["-c", "command -v squid"]));
    let unlinkd = Path::new(program.trim()).with_file_name("../lib/squid/unlinkd");
    fs::write(
        lab.path("squid.conf"),
        format!("{settings}\n{local}\nunlinkd_program {}\n", unlinkd.display()),
    )
    .unwrap();
    let squid = format!("squid -N -d1 -f {dir}/squid.conf");
    // A killed Squid leaves its shared memory behind, so it gets a folder of its own for that.
    let script = format!("chmod 777 {dir}; mount -t tmpfs none /dev/shm; {squid} -z; exec {squid}");
    let log = File::create(lab.path("squid.log")).unwrap();
    let process = host.spawn(Command::new("unshare").args(["--mount", "sh", "-c", &script]), log).unwrap();
    let listens = || host.enter(|| TcpStream::connect("127.0.0.1:3128")).unwrap().is_ok();
    assert!(eventually(PATIENCE, listens), "{}", fs::read_to_string(lab.path("squid.log")).unwrap());
    process
}

/// A missing program fails the test; none is skipped.
fn output(command: &mut Command) -> Output {
    let program = command.get_program().to_owned();
    command.output().unwrap_or_else(|error| panic!("{program:?}: {error}; ./testbed/test installs it"))
}

#[track_caller]
fn stdout_of(command: &mut Command) -> String {
    let done = output(command);
    assert!(done.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

#[track_caller]
fn assert_says(text: impl AsRef<[u8]>, wanted: &str) {
    let text = String::from_utf8_lossy(text.as_ref());
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}

#[test]
fn the_demo_runs() {
    hitgate_testbed::demo::run(hitgate()).unwrap();
}
