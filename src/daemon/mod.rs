//! Wires the parts together, and runs them until a signal says to stop.

mod reload;
mod state;
mod supervisor;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use hitgate_core::cache::{Callers, Mode};
use hitgate_core::side::Side;
use hitgate_core::tally::Tally;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tracing::info;

use self::reload::Reloader;
use self::supervisor::Signals;
use crate::admin::{Console, ControlSocket};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::downloads::{Downloads, Fleet, Origins};
use crate::local::LocalCaches;
use crate::net::{self, Interceptor};
use crate::runtime::LinkBus;
use crate::sys::Clock;
use crate::wccp;

/// `config` was read from `path`, whose text was `text`. `links` is the runtime that drives the links.
pub(crate) async fn run(mut config: Config, path: &Path, text: &str, links: &Handle) -> anyhow::Result<()> {
    // Caught before any rule goes in, so that none is left behind.
    let signals = Signals::catch().context("cannot catch signals")?;
    let (tally, clock) = (Tally::default(), Clock::start());
    let saved = state::open(&config.cache.state_dir);
    let gateway = config.core().gateway_with(Callers::Many, saved.as_ref().map(state::Saved::secret), &tally);
    let obeyed = state::position(&config.cache.state_dir);
    let (cluster_settings, credentials) = (config.active_cluster(), config.cluster_credentials()?);
    let mut downloads = Downloads::open(
        &config.core().active_downloads(),
        gateway.cache.policy.clone(),
        gateway.steering.clone(),
        &tally,
    )
    .await?;
    let (roster, roster_updates) = watch::channel(None);
    if let Some(downloads) = downloads.as_mut().filter(|_| cluster_settings.url.is_some()) {
        let fleet = Fleet { listen: cluster_settings.listen, roster: roster_updates };
        let origins =
            Origins { ports: config.intercept.all_ports(), inside: config.intercept.inside.clone() };
        downloads.join(fleet, origins, net::meter(&gateway, Side::Outside)).await?;
    }
    let local =
        LocalCaches { bus: LinkBus::new(gateway.clone()), gateway: gateway.clone(), downloads, clock };
    let cluster_tasks = Cluster::open(&cluster_settings, credentials, &local, roster, obeyed, &tally)?;
    let cluster = cluster_tasks.as_ref().map(|tasks| tasks.cluster.clone());
    let interception = wccp::Interception {
        ports: config.intercept.all_ports(),
        keeps_source_address: config.intercept.mode == net::Mode::Tproxy,
        mark: config.intercept.mark,
        route_table: config.intercept.route_table,
    };
    let wccp = wccp::Driver::open(&config.wccp, config.wccp_password()?, interception, &tally).await?;
    config.intercept.max_segment = wccp.as_ref().and_then(wccp::Driver::max_segment);
    let interceptor = Interceptor::bind(
        config.intercept.clone(),
        config.links.clone(),
        local.clone(),
        cluster.clone(),
        &tally,
    )?;
    let switchboard = interceptor.switchboard();

    let reloader = Arc::new(Reloader::new(path, text, config.links.drain, switchboard.clone()));
    let console_reloader = reloader.clone();
    let console = Arc::new(Console::new(
        tally,
        switchboard.clone(),
        local,
        wccp.as_ref().map(wccp::Driver::status),
        Box::new(move || console_reloader.reload()),
    ));
    tokio::spawn(console.clone().keep_history());
    tokio::spawn(console.clone().listen(&config.admin).await?);
    // Restoring uses up the file, so it waits until the start can no longer fail.
    saved.into_iter().for_each(|saved| saved.restore(clock.now(), &gateway.cache));
    state::set_position(&config.cache.state_dir, None);
    if let Some(tasks) = cluster_tasks {
        tasks.start(config.downloads.mode == hitgate_core::downloads::Mode::Store)?;
    }
    let _control = ControlSocket::open(&config.admin, console.clone()).await;
    tokio::spawn(supervisor::reassure(switchboard.health.clone()));
    info!("hitgate {} shows its status at http://{}/", env!("CARGO_PKG_VERSION"), config.admin.listen);

    // The routers go on redirecting while links drain.
    let (ended, end) = oneshot::channel::<()>();
    let announced = async {
        if let Some(wccp) = wccp {
            wccp.run(switchboard.health.clone(), async { _ = end.await }).await;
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
