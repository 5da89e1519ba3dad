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
use crate::wccp;

pub(crate) async fn run(mut config: Config) -> anyhow::Result<()> {
    // Caught before any rule goes in, so that none is left behind.
    let signals = Signals::catch().context("cannot catch signals")?;
    let tally = Tally::default();
    let gateway = config.gateway(Callers::Many, &tally);
    let downloads =
        Downloads::open(&config.downloads, gateway.cache.policy.clone(), gateway.steering.clone(), &tally)
            .await?;
    let wccp = wccp::Driver::open(&config.wccp, config.wccp_password()?, config.intercept.for_wccp(), &tally)
        .await?;
    config.links.max_segment = wccp.as_ref().and_then(wccp::Driver::max_segment);
    let interceptor = Interceptor::bind(config.intercept, config.links, gateway.clone(), downloads, &tally)?;
    let (intercepting, routers) = (interceptor.intercepting(), wccp.as_ref().map(wccp::Driver::status));
    let admin = Admin { tally, gateway, intercepting: intercepting.clone(), routers };
    tokio::spawn(admin.bind(&config.admin).await?);
    info!(
        "hitgate {} serves its metrics at http://{}/metrics",
        env!("CARGO_PKG_VERSION"),
        config.admin.listen
    );
    // The routers are told before the links end, so that they send no new ones.
    let stop = async {
        match wccp {
            Some(wccp) => wccp.run(intercepting, signals.stop()).await,
            None => signals.stop().await,
        }
    };
    interceptor.run(stop).await?;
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
