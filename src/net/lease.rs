//! Keeps telling the kernel that the daemon is alive, has room, and works.
//!
//! The rules divert only leased ports, and a lease runs out by itself. So a frozen daemon lets new connections
//! through, as does one that is dead or full, or that has evidence that connections fail on this gateway.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::rewrite::GNUTELLA_PORT;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::admission::Saturation;
use super::dial_log::SLOW_DIAL;
use super::packet_loss::LossDetector;
use super::rules::{self, LEASE, Leased, routing};
use super::{NetContext, site, sockets};
use crate::sys::kernel;

/// Links that come and go at a limit must not start `nft` without pause.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RENEW_AFTER: Duration = Duration::from_millis(LEASE.as_millis() as u64 / 4);
/// The pause before another try doubles from the first of these to the second.
const FIRST_BACKOFF: Duration = Duration::from_secs(15);
const MAX_BACKOFF: Duration = Duration::from_secs(15 * 60);

/// Call [`renew`](Self::renew) once, then [`keep`](Self::keep), and [`give_up`](Self::give_up) at a stop.
pub(super) struct Lease {
    ctx: Arc<NetContext>,
    /// What the kernel was last told, and when.
    leased: Leased,
    renewed_at: Instant,
    is_failing: bool,
    has_rules: bool,
    saturation: Saturation,
    losses: LossDetector,
    /// The daemon stands aside until then.
    retry_at: Instant,
    backoff: Duration,
}

impl Lease {
    pub(super) fn new(ctx: Arc<NetContext>) -> Self {
        let mut losses = LossDetector::new(&ctx.intercept.load());
        losses.forget(&ctx.table);
        Self {
            ctx,
            leased: Leased::default(),
            renewed_at: Instant::now(),
            is_failing: false,
            has_rules: false,
            saturation: Saturation::default(),
            losses,
            retry_at: Instant::now(),
            backoff: FIRST_BACKOFF,
        }
    }

    pub(super) async fn keep(&mut self, link_runtime: &Handle) -> ! {
        loop {
            sleep(SHORTEST_INTERVAL).await;
            tokio::select! {
                () = sleep(CHECK_INTERVAL - SHORTEST_INTERVAL) => {}
                () = self.ctx.admission.limit_reached() => {}
            }
            let reloads = std::mem::take(&mut *self.ctx.awaiting_lease.lock());
            self.await_link_threads(link_runtime).await;
            let is_due = self.renewed_at.elapsed() >= RENEW_AFTER;
            if is_due {
                self.repair_routing().await;
            }
            self.weigh_evidence().await;
            self.note_saturation();
            if is_due || self.wanted() != self.leased {
                self.renew().await;
            }
            drop(reloads);
        }
    }

    pub(super) async fn renew(&mut self) {
        let (settings, wanted) = (self.ctx.intercept.load_full(), self.wanted());
        let script = wanted.script(&self.leased, &settings);
        let mut renewed = kernel::nft(&script).await;
        if settings.manage_rules && matches!(renewed, Err(kernel::Error::Refused { .. })) {
            // A reload of the site's firewall usually begins with `flush ruleset`.
            warn!("the kernel rules are gone; installing them again");
            self.note_rules_in_place(false);
            renewed = rules::install(&settings).await.and(kernel::nft(&script).await);
            self.losses.forget(&self.ctx.table);
        }
        self.note_rules_in_place(renewed.is_ok());
        (self.leased, self.renewed_at) = (wanted, Instant::now());
        self.ctx.health.set_intercepting(renewed.is_ok() && !self.stands_aside());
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
        let _ = kernel::nft(&Leased::default().script(&self.leased, &self.ctx.intercept.load_full())).await;
    }

    fn wanted(&self) -> Leased {
        if self.saturation.is_full || self.stands_aside() {
            return Leased::default();
        }
        let settings = self.ctx.intercept.load();
        let mut leased = Leased {
            ports: settings.all_ports(),
            crowded: self.saturation.addresses.clone(),
            excluded: settings.exclude.clone(),
            ..Leased::default()
        };
        let diverted = settings.diverted_ports();
        if let Some(suspicion) = self.ctx.dials.lock().suspicion(self.ctx.clock.now())
            && !diverted.is_empty()
        {
            leased.unanswered = suspicion.neighbors;
            // A direct connection to the cache's port is answered from the source's own.
            leased.suspect_ports = if settings.takes_cache_port {
                diverted.clone().with(GNUTELLA_PORT)
            } else {
                diverted.clone()
            };
            if suspicion.wants_sample {
                leased.sampled_ports = diverted;
            }
        }
        leased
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

    /// Tells whether there was something to repair.
    async fn repair_routing(&mut self) -> bool {
        let settings = self.ctx.intercept.load_full();
        if !settings.manage_rules {
            return false;
        }
        let Ok(Some(damage)) = routing::find_damage(&settings).await else { return false };
        if let Err(error) = routing::install(&settings).await {
            warn!("{damage}, and that cannot be repaired: {error}");
            return false;
        }
        warn!("{damage}; the routing has been installed again");
        self.losses.forget(&self.ctx.table);
        true
    }

    async fn weigh_evidence(&mut self) {
        if self.stands_aside() {
            self.losses.forget(&self.ctx.table);
            self.ctx.dials.lock().clear();
        } else if let Some(loss) = self.losses.sample(&self.ctx.table) {
            if !self.repair_routing().await {
                self.step_aside(loss).await;
            }
        } else if self.fails_where_direct_works().await {
            self.step_aside("the daemon's own dials get no answer from a neighbour that answers direct ones")
                .await;
        }
    }

    /// Dials a neighbour that has just answered a servent, in that servent's name.
    async fn fails_where_direct_works(&self) -> bool {
        let Some(suspicion) = self.ctx.dials.lock().suspicion(self.ctx.clock.now()) else { return false };
        let settings = self.ctx.intercept.load_full();
        let Some(flow) = settings.families().find_map(|family| self.ctx.table.answered_directly(family))
        else {
            return false;
        };
        let probe =
            timeout(2 * SLOW_DIAL, sockets::dial(&settings, flow.from, flow.to, suspicion.marking)).await;
        if probe.is_ok_and(|dialled| !sockets::is_unanswered(&dialled)) {
            self.ctx.dials.lock().clear();
        }
        self.ctx.dials.lock().suspicion(self.ctx.clock.now()).is_some()
    }

    async fn step_aside(&mut self, evidence: impl Display) {
        if self.retry_at.elapsed() > MAX_BACKOFF {
            self.backoff = FIRST_BACKOFF;
        }
        let pause = self.backoff;
        (self.retry_at, self.backoff) = (Instant::now() + pause, (pause * 2).min(MAX_BACKOFF));
        let findings = site::inspect(&self.ctx.intercept.load_full()).await;
        let likeliest = findings.iter().find(|finding| finding.stops_interception).or(findings.first());
        let cause = likeliest.map_or(site::UNKNOWN_CAUSE, |finding| &finding.text);
        warn!("{evidence}, so new connections go direct for {pause:?}. The likeliest cause: {cause}");
        self.renew().await;
    }

    /// While the rules are gone, announcements of out-of-band hits pass unseen.
    fn note_rules_in_place(&mut self, has_rules: bool) {
        if !has_rules {
            self.ctx.gateway.cache.stop_watching_datagrams();
        } else if !self.has_rules {
            self.ctx.watch_datagrams();
        }
        self.has_rules = has_rules;
    }

    fn stands_aside(&self) -> bool {
        Instant::now() < self.retry_at
    }

    fn note_saturation(&mut self) {
        let before = std::mem::replace(&mut self.saturation, self.ctx.admission.saturation());
        if self.saturation.is_full && !before.is_full {
            let limit = if self.ctx.admission.memory.is_nearly_full() { "max_memory" } else { "max_total" };
            warn!("{limit} is reached; further links go direct");
            self.ctx.health.note_step_aside();
        }
        let is_new = |address: &&IpAddr| !before.addresses.contains(address);
        for address in self.saturation.addresses.iter().filter(is_new) {
            warn!(%address, "max_per_address is reached; its further links go direct");
        }
    }
}
