//! Keeps telling the kernel that the daemon is alive and has room.
//!
//! The rules divert only leased ports, and a lease runs out by itself. So a frozen daemon,
//! like a dead or a full one, lets new connections through.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::NetContext;
use super::admission::Saturation;
use super::rules::{self, LEASE};
use crate::sys::kernel;

/// Links that come and go at a limit must not start `nft` without pause.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Lease {
    ctx: Arc<NetContext>,
    saturation: Saturation,
    is_failing: bool,
}

impl Lease {
    pub(super) fn new(ctx: Arc<NetContext>) -> Self {
        Self { ctx, saturation: Saturation::default(), is_failing: false }
    }

    pub(super) async fn keep(&mut self, link_runtime: &Handle) -> ! {
        loop {
            sleep(SHORTEST_INTERVAL).await;
            let _ = timeout(LEASE / 3, self.ctx.admission.limit_reached()).await;
            self.await_link_threads(link_runtime).await;
            self.renew().await;
        }
    }

    /// A daemon whose links are stuck is frozen too, though this thread runs.
    async fn await_link_threads(&self, link_runtime: &Handle) {
        let mut turn = link_runtime.spawn(async {});
        if timeout(LEASE / 3, &mut turn).await.is_err() {
            warn!("the threads for links do not answer; the lease is not renewed until they do");
            self.ctx.health.set_intercepting(false);
            let _ = turn.await;
        }
    }

    pub(super) async fn renew(&mut self) {
        self.note_saturation();
        let settings = &self.ctx.intercept;
        let ports = if self.saturation.is_full { Default::default() } else { settings.all_ports() };
        let script = rules::lease(settings, &ports, &self.saturation.addresses);
        let mut renewed = kernel::nft(&script).await;
        if settings.manage_rules && matches!(renewed, Err(kernel::Error::Refused { .. })) {
            // A reload of the site's firewall usually begins with `flush ruleset`.
            warn!("the kernel rules are gone; installing them again");
            renewed = rules::install(settings).await.and(kernel::nft(&script).await);
        }
        self.ctx.health.set_intercepting(renewed.is_ok());
        match (std::mem::replace(&mut self.is_failing, renewed.is_err()), renewed) {
            (false, Err(error)) => warn!(
                "cannot renew the lease, so the rules divert nothing. With manage_rules = false, \
                 load what `hitgate rules` prints. {error}"
            ),
            (true, Ok(())) => info!("the lease is renewed again"),
            _ => {}
        }
    }

    /// Sends new connections past the daemon at once.
    pub(super) async fn give_up(self) {
        // If this fails, the lease runs out by itself.
        let _ = kernel::nft(&rules::lease(&self.ctx.intercept, &Default::default(), &[])).await;
    }

    fn note_saturation(&mut self) {
        let before = std::mem::replace(&mut self.saturation, self.ctx.admission.saturation());
        if self.saturation.is_full && !before.is_full {
            let limit = if self.ctx.admission.memory.is_nearly_full() { "max_memory" } else { "max_total" };
            warn!("{limit} is reached; further links go direct");
        }
        let is_new = |address: &&IpAddr| !before.addresses.contains(address);
        for address in self.saturation.addresses.iter().filter(is_new) {
            warn!(%address, "max_per_address is reached; its further links go direct");
        }
    }
}
