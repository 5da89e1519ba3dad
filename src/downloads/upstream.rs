//! An attached HTTP cache, which is asked as a parent proxy.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::far_end::{Answer, FarEnd};
use super::http::Reply;
use super::peer::{Meter, Peer};
use crate::time::Sparingly;

const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
/// Servents give a source about a minute.
const REPLY_PATIENCE: Duration = Duration::from_secs(20);
/// After it failed to answer, it is left alone for this long.
const REST: Duration = Duration::from_secs(5);

pub(super) struct Upstream {
    addresses: Vec<SocketAddr>,
    resting_until: Mutex<Instant>,
    warnings: Sparingly,
    failures: IntCounter,
}

impl Upstream {
    pub(super) async fn resolve(name: &str, failures: IntCounter) -> io::Result<Self> {
        let addresses: Vec<_> = lookup_host(name).await?.collect();
        Ok(Self {
            addresses,
            resting_until: Mutex::new(Instant::now()),
            warnings: Sparingly::default(),
            failures,
        })
    }

    /// `None` for the upstream's own connections, which would otherwise come back to it for ever.
    pub(super) fn far_end_for(&self, servent: IpAddr, meter: &Meter) -> Option<FarEnd> {
        let first =
            *self.addresses.first().filter(|_| self.addresses.iter().all(|own| own.ip() != servent))?;
        let (addresses, meter) = (self.addresses.clone(), meter.clone());
        let dial = move || {
            let (addresses, meter) = (addresses.clone(), meter.clone());
            Box::pin(async move {
                let socket = timeout(CONNECT_PATIENCE, TcpStream::connect(&addresses[..])).await??;
                socket.set_nodelay(true)?;
                Ok((Peer::new(socket, &[], meter), first))
            }) as _
        };
        Some(FarEnd::new(first, None, Box::new(dial)))
    }

    /// `None` if the request has to go direct.
    pub(super) async fn ask(&self, connection: &mut FarEnd, request: &[u8]) -> Option<Answer> {
        if Instant::now() >= *self.resting_until.lock() {
            match timeout(REPLY_PATIENCE, connection.ask(request)).await {
                Ok(Ok(answer)) if answer.reply.as_ref().is_some_and(is_the_sources_own) => {
                    return Some(answer);
                }
                // A slow or dead source says nothing about the upstream.
                Ok(Ok(_)) | Err(_) => {}
                Ok(Err(error)) => {
                    *self.resting_until.lock() = Instant::now() + REST;
                    if self.warnings.is_due() {
                        warn!(
                            "the upstream cache at {} does not answer, so downloads go direct: {error}",
                            connection.address
                        );
                    }
                }
            }
        }
        self.failures.inc();
        connection.peer = None;
        None
    }
}

/// A proxy's error page must not reach a servent. Nor must a partial source's refusal to give the proxy the whole file.
fn is_the_sources_own(reply: &Reply) -> bool {
    let refuses_the_whole =
        reply.status >= 400 && reply.has_header("X-Available-Ranges") && !reply.has_header("X-Queue");
    !(reply.has_header("X-Squid-Error") || matches!(reply.status, 407 | 502 | 504) || refuses_the_whole)
}
