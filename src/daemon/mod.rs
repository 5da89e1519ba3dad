//! Wires the parts together, and runs them until a signal says to stop.

mod reload;
mod state;
mod supervisor;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tracing::info;

use self::reload::Reloader;
use self::supervisor::Signals;
use crate::admin::{Console, ControlSocket};
use crate::cache::{Callers, Mode};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::downloads::{self, Downloads, Origins};
use crate::net::{self, Interceptor};
use crate::side::Side;
use crate::tally::Tally;
use crate::time::Clock;
use crate::wccp;

/// `config` was read from `path`, whose text was `text`. `links` is the runtime that drives the links.
pub(crate) async fn run(mut config: Config, path: &Path, text: &str, links: &Handle) -> anyhow::Result<()> {
    // Caught before any rule goes in, so that none is left behind.
    let signals = Signals::catch().context("cannot catch signals")?;
    let (tally, clock) = (Tally::default(), Clock::start());
    let saved = state::open(&config.cache.state_dir);
    let gateway = config.gateway_with(Callers::Many, saved.as_ref().map(state::Saved::secret), &tally);
    let obeyed = state::position(&config.cache.state_dir);
    let cluster = Cluster::open(
        &config.active_cluster(),
        config.cluster_credentials()?,
        &gateway,
        obeyed,
        clock,
        &tally,
    )?;
    let mut downloads = Downloads::open(
        &config.active_downloads(),
        gateway.cache.policy.clone(),
        gateway.steering.clone(),
        &tally,
    )
    .await?;
    if let (Some(downloads), Some(cluster)) = (&mut downloads, &cluster) {
        let origins =
            Origins { ports: config.intercept.all_ports(), inside: config.intercept.inside.clone() };
        downloads.join(cluster.fleet(), origins, net::meter(&gateway, Side::Outside)).await?;
    }
    let wccp = wccp::Driver::open(&config.wccp, config.wccp_password()?, config.intercept.for_wccp(), &tally)
        .await?;
    config.intercept.max_segment = wccp.as_ref().and_then(wccp::Driver::max_segment);
    let interceptor = Interceptor::bind(
        config.intercept.clone(),
        config.links.clone(),
        gateway.clone(),
        downloads,
        clock,
        &tally,
    )?;
    let switchboard = interceptor.switchboard();

    let reloader = Arc::new(Reloader::new(path, text, config.links.drain, switchboard.clone()));
    let console_reloader = reloader.clone();
    let console = Arc::new(Console::new(
        tally,
        switchboard.clone(),
        wccp.as_ref().map(wccp::Driver::status),
        Box::new(move || console_reloader.reload()),
    ));
    tokio::spawn(console.clone().keep_history());
    tokio::spawn(console.clone().listen(&config.admin).await?);
    // Restoring uses up the file, so it waits until the start can no longer fail.
    saved.into_iter().for_each(|saved| saved.restore(clock.now(), &gateway.cache));
    state::set_position(&config.cache.state_dir, None);
    if let Some(cluster) = &cluster {
        cluster.join(&switchboard, config.downloads.mode == downloads::Mode::Store)?;
    }
    let _control = ControlSocket::open(&config.admin, console.clone()).await;
    tokio::spawn(supervisor::reassure(switchboard.intercepting()));
    info!("hitgate {} shows its status at http://{}/", env!("CARGO_PKG_VERSION"), config.admin.listen);

    // The routers go on redirecting while links drain.
    let (ended, end) = oneshot::channel::<()>();
    let announced = async {
        if let Some(wccp) = wccp {
            wccp.run(switchboard.intercepting(), async { _ = end.await }).await;
        }
    };
    let stop = async || {
        signals.stop(&console).await;
        supervisor::announce_stop(reloader.drain() + config.downloads.hand_over);
    };
    let intercepted = async {
        let _ended = ended;
        interceptor.run(links, stop).await
    };
    let ((), intercepted) = tokio::join!(announced, intercepted);
    let mut obeyed = None;
    if let Some(cluster) = &cluster {
        cluster.leave().await;
        if let Some(downloads) = &switchboard.downloads {
            tokio::select! {
                () = downloads.hand_over(config.downloads.hand_over) => {}
                () = signals.stop(&console) => {}
            }
        }
        obeyed = cluster.obeyed();
    }
    // An observer's entries hold the answers to queries that went out unchanged, which an active cache cannot tell.
    if config.cache.mode == Mode::Active {
        state::save(&config.cache.state_dir, clock.now(), &gateway.cache);
        state::set_position(&config.cache.state_dir, obeyed);
    }
    intercepted?;
    info!("stopped");
    Ok(())
}
