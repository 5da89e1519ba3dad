//! Sockets and kernel rules: takes over the connections that nftables diverts, and drives their links.

mod admission;
mod connection;
mod figures;
mod lease;
mod post;
mod relay;
mod rules;
mod settings;
mod sockets;

pub(crate) use rules::ruleset;
pub(crate) use settings::{InterceptSettings, LinkSettings};

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntGauge;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{Instrument, debug, debug_span, error, info, warn};

use self::admission::{Admission, Ticket};
use self::connection::Connection;
use self::figures::{Failure, Figures};
use self::lease::Lease;
use self::post::Post;
use crate::downloads::Downloads;
use crate::kernel;
use crate::link::Gateway;
use crate::tally::Tally;
use crate::time::Clock;

pub(crate) struct Interceptor {
    shared: Arc<Shared>,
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

/// What every task of this module needs.
struct Shared {
    intercept: InterceptSettings,
    links: LinkSettings,
    gateway: Arc<Gateway>,
    downloads: Option<Downloads>,
    admission: Arc<Admission>,
    post: Post,
    clock: Clock,
    figures: Figures,
}

impl Shared {
    fn fail(&self, failure: Failure) {
        debug!(%failure, "link failed");
        self.figures.failures[failure].inc();
    }
}

impl Interceptor {
    /// Opens the listeners, but touches no rule: a second daemon must fail before it harms the first.
    pub(crate) fn bind(
        intercept: InterceptSettings,
        links: LinkSettings,
        gateway: Arc<Gateway>,
        downloads: Option<Downloads>,
        tally: &Tally,
    ) -> Result<Self, Error> {
        let listen = |address| {
            sockets::listen(address, links.max_segment).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => Error::NotPermitted,
                io::ErrorKind::AddrInUse => Error::InUse(address),
                _ => Error::Listen(address, error),
            })
        };
        let addresses = intercept.families().map(|family| sockets::listen_address(&intercept, family));
        let listeners = addresses.map(listen).collect::<Result<_, _>>()?;
        let figures = Figures::new(tally);
        let shared = Shared {
            admission: Admission::new(
                links_that_fit(links.max_total, if downloads.is_some() { 3 } else { 2 }),
                links.max_per_address,
                figures.open_links.clone(),
            ),
            post: Post::new(gateway.figures.undelivered_hits.clone()),
            clock: Clock::start(),
            intercept,
            links,
            gateway,
            downloads,
            figures,
        };
        Ok(Self { shared: Arc::new(shared), listeners })
    }

    /// 1 while new connections reach the daemon, limits aside.
    pub(crate) fn intercepting(&self) -> IntGauge {
        self.shared.figures.intercepting.clone()
    }

    /// Intercepts until `stop`, and leaves the kernel as it found it.
    pub(crate) async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { shared, listeners } = self;
        let settings = &shared.intercept;
        if settings.manage_rules
            && let Err(error) = rules::install(settings).await
        {
            let _ = rules::remove(settings).await;
            return Err(error.into());
        }
        let mut tasks = JoinSet::new();
        for listener in listeners {
            tasks.spawn(accept(shared.clone(), listener));
        }
        tasks.spawn(expire(shared.clone()));
        let mut lease = Lease::new(shared.clone());
        lease.renew().await;
        info!(mode = %settings.mode, ports = ?settings.all_ports(), inside = ?settings.inside, "intercepting");
        tokio::select! {
            () = stop => {}
            _ = lease.keep() => {}
        }
        lease.give_up().await;
        tasks.shutdown().await;
        if settings.manage_rules {
            // The peers' last packets need the rules to find the closing sockets.
            sleep(Duration::from_millis(200)).await;
            rules::remove(settings).await?;
        }
        Ok(())
    }
}

/// Raises the limit on open files as far as it goes, and tells how many links it then allows.
fn links_that_fit(wanted: usize, files_each: u64) -> usize {
    const OTHER_FILES: u64 = 128;
    let hard = getrlimit(Resource::Nofile).maximum;
    // If this fails, the limit is read back as it was.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let fit = usize::try_from(files.saturating_sub(OTHER_FILES) / files_each).unwrap_or(usize::MAX).max(1);
    if fit < wanted {
        warn!(
            "the limit of {files} open files allows {fit} links, not max_total = {wanted}; raise it with `ulimit -n`"
        );
    }
    fit.min(wanted)
}

async fn expire(shared: Arc<Shared>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        let shared = shared.clone();
        // A sweep can be long, and no link should wait behind it for a thread.
        let swept = tokio::task::spawn_blocking(move || {
            let mut mail = Vec::new();
            shared.gateway.cache.expire(shared.clock.now(), &mut mail);
            shared.post.send(mail);
        });
        if let Err(error) = swept.await {
            error!("expiry failed: {error}");
        }
    }
}

/// Owns its links' tasks, so that they end with it.
async fn accept(shared: Arc<Shared>, listener: TcpListener) {
    let mut links = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = links.join_next() => continue,
        };
        match accepted {
            Ok((socket, servent)) => match admit(&shared, &socket, servent) {
                Ok((ticket, destination)) => {
                    let connection = Connection { shared: shared.clone(), servent, destination };
                    let served = async move {
                        connection.serve(socket).await;
                        drop(ticket);
                    };
                    links.spawn(served.instrument(debug_span!("link", %servent, neighbor = %destination)));
                }
                Err(failure) => {
                    shared.fail(failure);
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

fn admit(shared: &Shared, socket: &TcpStream, servent: SocketAddr) -> Result<(Ticket, SocketAddr), Failure> {
    let destination = sockets::destination(socket, &shared.intercept).ok_or(Failure::NotIntercepted)?;
    let ticket = shared.admission.admit(servent.ip()).ok_or(Failure::OverLimit)?;
    Ok((ticket, destination))
}
