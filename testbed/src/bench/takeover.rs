//! What takeover costs: for a query on a link that it took, and for a connection that it leaves alone.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use anyhow::{Result, ensure};

use super::figure::{Figure, Target};
use super::load::Load;
use super::{Bench, interleave};
use crate::lab::{self, Daemon, Lab};
use crate::peer::Encoding;

const TAKEOVER: &str = "intercept.mode = 'takeover'";

pub(super) fn cpu(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    let count = bench.pick(128_000, 32_000, 640);
    let samples = interleave(bench.rounds(), [TAKEOVER, "intercept.mode = 'tproxy'"], |settings| {
        let lab = Lab::new()?;
        let daemon = Daemon::start(&lab, bench.hitgate, settings)?;
        let connect =
            |number| lab.connect(lab::inside(2 + (number % 16) as u8), lab::outside(2 + number as u8));
        let mut load = Load::over(64, Encoding::Plain, connect)?;
        let before = daemon.process.cpu_time()?;
        load.push_misses(1, count)?;
        let spent = daemon.process.cpu_time()? - before;
        load.check_counts(&daemon)?;
        Ok(spent.as_secs_f64() * 1e6 / load.sent as f64)
    })?;
    Ok(vec![Figure::beside("tproxy", "takeover_cpu", "µs of CPU a query", samples, Target::AtMost(1.0))])
}

pub(super) fn bystanders(bench: &Bench<'_>) -> Result<Vec<Figure>> {
    const CONNTRACK: &str =
        "table inet site { chain through { type filter hook forward priority 0; ct state invalid drop; }; }";
    let count = bench.pick(20_000, 8000, 50);
    let samples = interleave(bench.rounds(), [Some(TAKEOVER), None], |settings| {
        let lab = Lab::new()?;
        lab.gateway.run(&format!("nft '{CONNTRACK}'"))?;
        let daemon = settings.map(|settings| Daemon::start(&lab, bench.hitgate, settings)).transpose()?;
        let listener = lab.outside.enter(|| TcpListener::bind("0.0.0.0:8080"))??;
        let start = Instant::now();
        lab.inside.enter(|| (0..count).try_for_each(|number| exchange(&listener, number)))??;
        let rate = f64::from(count) / start.elapsed().as_secs_f64();
        if let Some(daemon) = daemon {
            ensure!(
                daemon.is_healthy() && daemon.metrics()?.sum("takeovers_total", &[]) == 0,
                "the daemon was not a mere onlooker"
            );
        }
        Ok(rate)
    })?;
    Ok(vec![Figure::beside(
        "conntrack alone",
        "bystander_rate",
        "connections a second",
        samples,
        Target::AtLeast(0.9),
    )])
}

/// One connection with a request, a reply and an orderly close.
fn exchange(listener: &TcpListener, number: u32) -> Result<()> {
    const TEXT: &[u8] = b"GET /index.html HTTP/1.1\r\n\r\n";
    let near = TcpStream::connect((lab::outside(2 + (number % 200) as u8), 8080))?;
    let far = listener.accept()?.0;
    for (mut from, mut to) in [(&near, &far), (&far, &near)] {
        from.write_all(TEXT)?;
        to.read_exact(&mut [0; TEXT.len()])?;
    }
    Ok(())
}
