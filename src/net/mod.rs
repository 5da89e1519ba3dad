//! Sockets and kernel rules: takes over the connections that nftables diverts, and drives their links.

mod admission;
mod connection;
mod figures;
mod lease;
mod relay;
mod rules;
mod send_queue;
mod settings;
mod sockets;
mod splice;
mod switchboard;
mod threads;
mod watch;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use connection::meter;
use hitgate_core::tally::Tally;
pub(crate) use rules::{remove as remove_rules, ruleset};
pub(crate) use settings::{InterceptSettings, LinkSettings, Mode};
pub(crate) use switchboard::Switchboard;
pub(crate) use threads::link_runtime;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{Instrument, debug_span, error, info, warn};

use self::admission::Ticket;
use self::connection::Connection;
use self::figures::Failure;
use self::lease::Lease;
use crate::cluster::Cluster;
use crate::local::LocalCaches;
use crate::sys::kernel;

pub(crate) struct Interceptor {
    board: Arc<Switchboard>,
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
        tally: &Tally,
    ) -> Result<Self, Error> {
        let listen = |address| {
            sockets::listen(address, intercept.max_segment).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => Error::NotPermitted,
                io::ErrorKind::AddrInUse => Error::InUse(address),
                _ => Error::Listen(address, error),
            })
        };
        let listeners = intercept.listen_addresses().map(listen).collect::<Result<_, _>>()?;
        Ok(Self { board: Switchboard::new(intercept, links, local, cluster, tally), listeners })
    }

    pub(crate) fn switchboard(&self) -> Arc<Switchboard> {
        self.board.clone()
    }

    /// Intercepts until `stop`, drains for a while or until the next `stop`, and leaves the kernel as it found it.
    pub(crate) async fn run(self, link_runtime: &Handle, stop: impl AsyncFn()) -> Result<(), Error> {
        let Self { board, listeners } = self;
        let settings = &board.intercept;
        if settings.manage_rules
            && let Err(error) = rules::install(settings).await
        {
            let _ = rules::remove(settings).await;
            return Err(error.into());
        }
        let mut tasks = JoinSet::new();
        for listener in listeners {
            tasks.spawn(accept(board.clone(), listener, link_runtime.clone()));
        }
        tasks.spawn(expire(board.clone()));
        let mut lease = Lease::new(board.clone());
        lease.renew().await;
        info!(mode = %settings.mode, ports = ?settings.all_ports(), inside = ?settings.inside, "intercepting");
        tokio::select! {
            () = stop() => {}
            _ = lease.keep(link_runtime) => {}
        }
        lease.give_up().await;
        let (patience, open) = (board.links.load().drain, board.open_links());
        if open > 0 {
            info!("new connections go direct; {open} open ones get {patience:?} to end");
        }
        let drained = async {
            while board.open_links() > 0 {
                sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            () = stop() => {}
            _ = timeout(patience, drained) => {}
        }
        board.health.set_intercepting(false);
        tasks.shutdown().await;
        if settings.manage_rules {
            // The peers' last packets need the rules to find the closing sockets.
            sleep(Duration::from_millis(200)).await;
            rules::remove(settings).await?;
        }
        Ok(())
    }
}

async fn expire(board: Arc<Switchboard>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        let board = board.clone();
        // A sweep can be long, and no link should wait behind it for a thread.
        let swept = tokio::task::spawn_blocking(move || {
            board.bus.send(board.gateway.cache.expire(board.clock.now()));
        });
        if let Err(error) = swept.await {
            error!("expiry failed: {error}");
        }
    }
}

/// Owns its links' tasks, so that they end with it.
async fn accept(board: Arc<Switchboard>, listener: TcpListener, link_runtime: Handle) {
    let mut links = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = links.join_next() => continue,
        };
        match accepted {
            Ok((socket, servent)) => match admit(&board, &socket, servent) {
                Ok((ticket, destination)) => {
                    let (board, link_runtime) = (board.clone(), link_runtime.clone());
                    let connection = Connection { board, link_runtime, servent, destination };
                    let served = async move {
                        connection.serve(socket).await;
                        drop(ticket);
                    };
                    links.spawn(served.instrument(debug_span!("link", %servent, neighbor = %destination)));
                }
                Err(failure) => {
                    board.fail(failure);
                    sockets::reset(socket);
                }
            },
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

fn admit(
    board: &Switchboard,
    socket: &TcpStream,
    servent: SocketAddr,
) -> Result<(Ticket, SocketAddr), Failure> {
    let destination = sockets::destination(socket, &board.intercept).ok_or(Failure::NotIntercepted)?;
    let ticket = board.admission.admit(servent.ip()).ok_or(Failure::OverLimit)?;
    Ok((ticket, destination))
}
