//! Wires the parts together, and runs them until a signal says to stop.

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use crate::admin::Admin;
use crate::cache::Callers;
use crate::config::Config;
use crate::downloads::Downloads;
use crate::net::Interceptor;
use crate::tally::Tally;

pub(crate) async fn run(config: Config) -> anyhow::Result<()> {
    // Caught before any rule goes in, so that none is left behind.
    let signals = Signals::catch().context("cannot catch signals")?;
    let tally = Tally::default();
    let gateway = config.gateway(Callers::Many, &tally);
    let downloads =
        Downloads::open(&config.downloads, config.policy(), gateway.steering.clone(), &tally).await?;
    let interceptor = Interceptor::bind(config.intercept, config.links, gateway.clone(), downloads, &tally)?;
    let admin = Admin { tally, gateway, intercepting: interceptor.intercepting() };
    tokio::spawn(admin.bind(&config.admin).await?);
    info!(
        "hitgate {} serves its metrics at http://{}/metrics",
        env!("CARGO_PKG_VERSION"),
        config.admin.listen
    );
    interceptor.run(signals.stop()).await?;
    info!("stopped");
    Ok(())
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    async fn stop(mut self) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
                _ = self.hangup.recv() => warn!("SIGHUP is ignored; restart to apply new settings"),
            }
        }
    }
}
