//! Sockets and kernel rules: takes over the connections that nftables diverts, and drives their links.

mod admission;
mod connection;
mod context;
mod departure;
mod lease;
mod memory_budget;
mod metrics;
mod observer;
mod relay;
mod rules;
mod send_queue;
mod settings;
mod sockets;
mod splice;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use connection::byte_counters;
pub(crate) use context::NetContext;
use hitgate_core::metrics::Registry;
pub(crate) use rules::{remove as remove_rules, ruleset};
pub(crate) use settings::{InterceptSettings, LinkSettings, Mode};
pub(crate) use threads::link_runtime;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{Instrument, debug_span, error, info};

use self::admission::Permit;
use self::connection::Connection;
use self::lease::Lease;
use self::metrics::Failure;
use crate::cluster::Cluster;
use crate::local::LocalCaches;
use crate::sys::{kernel, tcp};

/// Call [`bind`](Self::bind), give its [`context`](Self::context) to whoever needs it, and then [`run`](Self::run).
pub(crate) struct Interceptor {
    ctx: Arc<NetContext>,
    listeners: Vec<TcpListener>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("not permitted to open a transparent socket; {}", kernel::NEEDS_PRIVILEGE)]
    NotPermitted,
    #[error("{0} is in use; stop the other hitgate, or set another `listen_port` under [intercept]")]
    InUse(SocketAddr),
    #[error("cannot listen on {0}: {1}. If this machine has no IPv6, take its networks out of `inside`")]
    Listen(SocketAddr, io::Error),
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
            sockets::listen(address, intercept.max_segment).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => Error::NotPermitted,
                io::ErrorKind::AddrInUse => Error::InUse(address),
                _ => Error::Listen(address, error),
            })
        };
        let listeners = intercept.listen_addresses().map(listen).collect::<Result<_, _>>()?;
        Ok(Self { ctx: NetContext::new(intercept, links, local, cluster, registry), listeners })
    }

    pub(crate) fn context(&self) -> Arc<NetContext> {
        self.ctx.clone()
    }

    /// Intercepts until `stop`, drains for a while or until the next `stop`, and leaves the kernel as it found it.
    pub(crate) async fn run(self, link_runtime: &Handle, stop: impl AsyncFn()) -> Result<(), Error> {
        let Self { ctx, listeners } = self;
        let settings = &ctx.intercept;
        if settings.manage_rules
            && let Err(error) = rules::install(settings).await
        {
            let _ = rules::remove(settings).await;
            return Err(error.into());
        }
        let mut tasks = JoinSet::new();
        for listener in listeners {
            tasks.spawn(accept(ctx.clone(), listener, link_runtime.clone()));
        }
        tasks.spawn(expire(ctx.clone()));
        let mut lease = Lease::new(ctx.clone());
        lease.renew().await;
        info!(mode = %settings.mode, ports = %settings.all_ports(), inside = ?settings.inside, "intercepting");
        tokio::select! {
            () = stop() => {}
            _ = lease.keep(link_runtime) => {}
        }
        lease.give_up().await;
        let (drain, open) = (ctx.links.load().drain, ctx.open_links());
        if open > 0 {
            info!("new connections go direct; {open} open ones get {drain:?} to end");
        }
        let drained = async {
            while ctx.open_links() > 0 {
                sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            () = stop() => {}
            _ = timeout(drain, drained) => {}
        }
        ctx.health.set_intercepting(false);
        tasks.shutdown().await;
        if settings.manage_rules {
            // The peers' last packets need the rules to find the closing sockets.
            sleep(Duration::from_millis(200)).await;
            rules::remove(settings).await?;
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
async fn accept(ctx: Arc<NetContext>, listener: TcpListener, link_runtime: Handle) {
    let mut links = JoinSet::new();
    loop {
        let (socket, servent) = tokio::select! {
            accepted = tcp::accept(&listener) => accepted,
            Some(_) = links.join_next() => continue,
        };
        match admit(&ctx, &socket, servent) {
            Ok((permit, destination)) => {
                let (ctx, link_runtime) = (ctx.clone(), link_runtime.clone());
                let connection = Connection { ctx, link_runtime, servent, destination };
                let served = async move {
                    connection.serve(socket).await;
                    drop(permit);
                };
                links.spawn(served.instrument(debug_span!("link", %servent, neighbor = %destination)));
            }
            Err(failure) => {
                ctx.fail(failure);
                sockets::reset(socket);
            }
        }
    }
}

fn admit(ctx: &NetContext, socket: &TcpStream, servent: SocketAddr) -> Result<(Permit, SocketAddr), Failure> {
    let destination = sockets::destination(socket, &ctx.intercept).ok_or(Failure::NotIntercepted)?;
    let permit = ctx.admission.admit(servent.ip()).ok_or(Failure::OverLimit)?;
    Ok((permit, destination))
}
