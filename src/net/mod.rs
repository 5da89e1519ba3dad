//! Sockets and kernel rules: takes over the connections that nftables diverts, and drives their links.

mod admission;
mod backlog;
mod connection;
mod context;
mod departure;
mod dial_log;
mod early_demux;
mod lease;
mod link_meter;
mod memory_budget;
mod metrics;
mod observer;
mod packet_loss;
mod recall;
mod relay;
mod rules;
mod settings;
pub(crate) mod site;
mod sockets;
mod sockopt;
mod splice;
mod takeover;
mod threads;
mod traffic;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use connection::byte_counters;
pub(crate) use context::NetContext;
use hitgate_core::metrics::Registry;
pub(crate) use rules::{remove as remove_rules, ruleset};
pub(crate) use settings::{InterceptSettings, LinkSettings, Mode};
#[cfg(feature = "fuzzing")]
pub(crate) use takeover::fuzzing;
pub(crate) use threads::link_runtime;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{Instrument, debug_span, error, info, warn};

use self::connection::Connection;
use self::lease::Lease;
use self::metrics::Failure;
use self::sockets::Marking;
use self::takeover::PacketLog;
use crate::cluster::Cluster;
use crate::local::LocalCaches;
use crate::sys::{kernel, tcp};

/// Connections that come between a limit being reached and the kernel learning of it are tunnelled. Past this many,
/// they wait in the listener's queue, which holds as many again.
const MAX_OVER_LIMIT: usize = 4096;

/// Call [`bind`](Self::bind), give its [`context`](Self::context) to whoever needs it, and then [`run`](Self::run).
pub(crate) struct Interceptor {
    ctx: Arc<NetContext>,
    listeners: Vec<TcpListener>,
    /// Only with takeover.
    packet_log: Option<PacketLog>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("not permitted to open a transparent socket; {}", kernel::NEEDS_PRIVILEGE)]
    NotPermitted,
    #[error("{0} is in use; stop the other hitgate, or set another `listen_port` under [intercept]")]
    InUse(SocketAddr),
    #[error("cannot listen on {0}: {1}. If this machine has no IPv6, take its networks out of `inside`")]
    Listen(SocketAddr, io::Error),
    #[error("cannot open netfilter's netlink socket: {0}; run: modprobe nfnetlink")]
    Netlink(io::Error),
    #[error(
        "cannot read NFLOG group {0}, which takeover needs: {1}. Run `modprobe nfnetlink_log`; if another program has \
         that group, set another `listen_port`; or set mode = \"tproxy\""
    )]
    PacketLog(u16, io::Error),
    #[error(transparent)]
    Kernel(#[from] kernel::Error),
}

impl Interceptor {
    /// Opens the listeners, but touches no rule: a second daemon must fail before it harms the first.
    pub(crate) fn bind(
        intercept: InterceptSettings,
        links: LinkSettings,
        local: LocalCaches,
        cluster: Option<Arc<Cluster>>,
        registry: &Registry,
    ) -> Result<Self, Error> {
        let listen = |address| {
            sockets::listen(address, &intercept).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => Error::NotPermitted,
                io::ErrorKind::AddrInUse => Error::InUse(address),
                _ => Error::Listen(address, error),
            })
        };
        let listeners = intercept.listen_addresses().map(listen).collect::<Result<_, _>>()?;
        let group = intercept.listen_port;
        let packet_log = (intercept.mode == Mode::Takeover).then(|| PacketLog::bind(group));
        let packet_log = packet_log.transpose().map_err(|error| Error::PacketLog(group, error))?;
        let ctx = NetContext::new(intercept, links, local, cluster, registry).map_err(Error::Netlink)?;
        Ok(Self { ctx, listeners, packet_log })
    }

    pub(crate) fn context(&self) -> Arc<NetContext> {
        self.ctx.clone()
    }

    /// Intercepts until `stop`, drains for a while or until the next `stop`, and takes its rules out.
    pub(crate) async fn run(self, link_runtime: &Handle, stop: impl AsyncFn()) -> Result<(), Error> {
        let Self { ctx, listeners, packet_log } = self;
        let settings = &ctx.intercept.load_full();
        if settings.manage_rules
            && let Err(error) = rules::install(settings).await
        {
            let _ = rules::remove(settings).await;
            return Err(error.into());
        }
        if settings.mode != Mode::Redirect {
            early_demux::turn_on();
        }
        let mut tasks = JoinSet::new();
        let overflow = Arc::new(Semaphore::new(MAX_OVER_LIMIT));
        for listener in listeners {
            tasks.spawn(accept(ctx.clone(), listener, overflow.clone(), link_runtime.clone()));
        }
        if let Some(packet_log) = packet_log {
            tasks.spawn(takeover::run(ctx.clone(), packet_log, link_runtime.clone()));
            tasks.spawn(traffic::count(ctx.clone()));
        }
        tasks.spawn(expire(ctx.clone()));
        let mut lease = Lease::new(ctx.clone());
        lease.renew().await;
        info!(mode = %settings.mode, ports = %settings.all_ports(), inside = ?settings.inside, "intercepting");
        // The lease has a task of its own, because a reload blocks this one until the lease has applied it.
        let ((stopping, stopped), links) = (oneshot::channel::<()>(), link_runtime.clone());
        let lease_task = tokio::spawn(async move {
            tokio::select! {
                _ = stopped => {}
                _ = lease.keep(&links) => {}
            }
            lease.give_up().await;
        });
        stop().await;
        drop(stopping);
        if let Err(error) = lease_task.await {
            error!("the lease failed: {error}");
        }
        let (drain, open) = (ctx.links.load().drain, ctx.open_links());
        if open > 0 {
            info!("new connections go direct; {open} open ones get {drain:?} to end");
        }
        let drained = async {
            while ctx.open_links() > 0 || overflow.available_permits() < MAX_OVER_LIMIT {
                sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            () = stop() => {}
            _ = timeout(drain, drained) => {}
        }
        ctx.health.set_intercepting(false);
        tasks.shutdown().await;
        // The peers' last packets need the rules to find the closing sockets.
        sleep(Duration::from_millis(200)).await;
        if settings.mode != Mode::Redirect
            && let Err(error) = early_demux::free_all_ports(settings)
        {
            warn!("the ports of links that just ended stay unusable for a minute: {error}");
        }
        if settings.manage_rules {
            rules::retire(settings).await?;
        }
        Ok(())
    }
}

async fn expire(ctx: Arc<NetContext>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        let ctx = ctx.clone();
        // A sweep can be long, and no link should wait behind it for a thread.
        let swept = tokio::task::spawn_blocking(move || {
            ctx.bus.send(ctx.gateway.cache.expire(ctx.clock.now()));
        });
        if let Err(error) = swept.await {
            error!("expiry failed: {error}");
        }
    }
}

/// Accepts diverted connections. This task owns theirs, so aborting it ends them all.
async fn accept(ctx: Arc<NetContext>, listener: TcpListener, overflow: Arc<Semaphore>, link_runtime: Handle) {
    let mut links = JoinSet::new();
    loop {
        let (socket, servent) = tokio::select! {
            accepted = tcp::accept(&listener) => accepted,
            Some(_) = links.join_next() => continue,
        };
        let settings = ctx.intercept.load_full();
        let Some(destination) = sockets::destination(&socket, &settings) else {
            ctx.fail(Failure::NotIntercepted);
            tcp::set_ending(&socket, tcp::Ending::Reset);
            continue;
        };
        let (permit, mut overflow_permit) = (ctx.admission.admit(servent.ip()), None);
        if permit.is_none() {
            ctx.fail(Failure::OverLimit);
            overflow_permit = overflow.clone().acquire_owned().await.ok();
        }
        let connection = Connection {
            ctx: ctx.clone(),
            link_runtime: link_runtime.clone(),
            servent,
            destination,
            marking: Marking::of_accepted(&socket, &ctx.table, &settings),
            is_servent: true,
            is_over_limit: permit.is_none(),
        };
        let served = async move {
            connection.serve(socket).await;
            drop((permit, overflow_permit));
        };
        links.spawn(served.instrument(debug_span!("link", %servent, neighbor = %destination)));
    }
}
