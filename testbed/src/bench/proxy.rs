//! hitgate or HAProxy in a lab's gateway, behind the same kernel rules.

use std::fs::{self, File};
use std::net::TcpStream;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Bench, Contender};
use crate::lab::{self, Daemon, GNUTELLA_PORT, INSIDE_NETWORKS, LAB_TIMEOUT, Lab, Process, eventually};

/// Where hitgate's rules hand connections over.
pub(super) const LISTEN_PORT: u16 = 16346;

/// As transparent as hitgate, with buffers and pipes as large, and without a log. It has a thread for each core.
const HAPROXY: &str = "
global
    maxconn 1000
    tune.bufsize 65536
    tune.pipesize 262144
defaults
    mode tcp
    timeout connect 1m
    timeout client 1h
    timeout server 1h
listen gnutella
    bind 127.0.0.1:16346 transparent
    source 0.0.0.0 usesrc clientip
    server original 0.0.0.0
";

pub(super) enum Proxy<'a> {
    Hitgate(Daemon<'a>),
    Haproxy(Process),
}

impl<'a> Proxy<'a> {
    /// HAProxy copies, which is its default and its cheapest way with small messages.
    pub(super) fn start(
        bench: &Bench<'_>,
        lab: &'a Lab,
        contender: Contender,
        settings: &str,
    ) -> Result<Self> {
        match contender {
            Contender::Hitgate => Daemon::start(lab, bench.hitgate, settings).map(Self::Hitgate),
            Contender::Peer => Self::haproxy(bench, lab, ""),
        }
    }

    pub(super) fn haproxy(bench: &Bench<'_>, lab: &Lab, options: &str) -> Result<Self> {
        let (settings, log) = (lab.path("haproxy.cfg"), lab.path("haproxy.log"));
        fs::write(&settings, format!("{HAPROXY}{options}\n"))?;
        let mut process = lab
            .gateway
            .spawn(Command::new("haproxy").args(["-db", "-f"]).arg(settings), File::create(&log)?)?;
        let listens = || lab.gateway.run(&format!("ss -Hlt sport = {LISTEN_PORT} | grep -q .")).is_ok();
        eventually(LAB_TIMEOUT, || listens() || !process.is_running());
        ensure!(listens(), "HAProxy did not start: {}", fs::read_to_string(log)?);
        divert(bench, lab)?;
        Ok(Self::Haproxy(process))
    }

    pub(super) fn process(&self) -> &Process {
        match self {
            Self::Hitgate(daemon) => &daemon.process,
            Self::Haproxy(process) => process,
        }
    }
}

/// Makes hitgate's own rules hand Gnutella's port to whoever listens transparently at [`LISTEN_PORT`].
pub(super) fn divert(bench: &Bench<'_>, lab: &Lab) -> Result<()> {
    let (settings, rules) = (lab.path("rules.toml"), lab.path("rules.nft"));
    fs::write(&settings, format!("intercept.inside = {INSIDE_NETWORKS}"))?;
    let (hitgate, settings, rules) = (bench.hitgate.display(), settings.display(), rules.display());
    // The routing may be there from an earlier round. Like hitgate, the peer is to take no port that a servent picks.
    lab.gateway.run(&format!(
        "'{hitgate}' rules --config '{settings}' > '{rules}'
         sed -n 's/^#  *ip //p' '{rules}' | while read -r step; do ip $step || true; done
         nft -f '{rules}'
         nft add element inet hitgate leased_ports '{{ {GNUTELLA_PORT} }}'
         echo 16384 32767 > /proc/sys/net/ipv4/ip_local_port_range"
    ))?;
    Ok(())
}

/// The two ends of the link with this number. The rules fail open, so it checks that a proxy is between them.
pub(super) fn connect(lab: &Lab, number: usize) -> Result<(TcpStream, TcpStream)> {
    let (near, far) =
        lab.connect(lab::inside(2 + (number % 16) as u8), lab::outside(2 + (number % 64) as u8))?;
    ensure!(near.local_addr()? != far.peer_addr()?, "link {number} went past the proxy");
    Ok((near, far))
}
