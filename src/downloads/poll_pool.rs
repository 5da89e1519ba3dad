//! The connections that eager polls go out on: one for each source, kept alive, and dialled within its budget.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::buffered_conn::{BufferedConn, ByteCounters};
use super::origin_conn::OriginConn;
use super::rate_limiter::{REFILL_INTERVAL, RateLimiter};
use super::share_of_open_files;

/// By then the budget has room for the connection that replaces an idle one.
const IDLE_TIMEOUT: Duration = REFILL_INTERVAL;
/// The error of a dial that the source's budget does not allow.
pub(super) const OVER_BUDGET: io::ErrorKind = io::ErrorKind::QuotaExceeded;

pub(super) struct PollPool {
    connections: Mutex<LruCache<SocketAddr, Pooled>>,
    limiter: Arc<RateLimiter>,
}

struct Pooled {
    /// Its lock makes the polls of one source take turns.
    connection: Arc<tokio::sync::Mutex<OriginConn>>,
    used_at: Instant,
}

impl PollPool {
    pub(super) fn start(limiter: Arc<RateLimiter>) -> Arc<Self> {
        let capacity = NonZeroUsize::new(share_of_open_files()).unwrap_or(NonZeroUsize::MIN);
        let pool = Arc::new(Self { connections: Mutex::new(LruCache::new(capacity)), limiter });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    pub(super) fn connection_to(
        &self,
        source: SocketAddr,
        byte_counters: &ByteCounters,
    ) -> Arc<tokio::sync::Mutex<OriginConn>> {
        let (now, mut connections) = (Instant::now(), self.connections.lock());
        let pooled = connections.get_or_insert_mut(source, || Pooled {
            connection: Arc::new(self.origin_conn(source, byte_counters.clone()).into()),
            used_at: now,
        });
        pooled.used_at = now;
        pooled.connection.clone()
    }

    fn origin_conn(&self, source: SocketAddr, byte_counters: ByteCounters) -> OriginConn {
        let limiter = self.limiter.clone();
        let dial = move || {
            let (is_allowed, byte_counters) =
                (limiter.try_acquire(Instant::now(), source.ip()), byte_counters.clone());
            Box::pin(async move {
                if !is_allowed {
                    return Err(OVER_BUDGET.into());
                }
                Ok((BufferedConn::new(TcpStream::connect(source).await?, &[], byte_counters), source))
            }) as _
        };
        OriginConn::new(source, None, Box::new(dial))
    }
}

async fn close_idle(pool: Weak<PollPool>) {
    loop {
        sleep(IDLE_TIMEOUT).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut connections = pool.connections.lock();
        while connections.peek_lru().is_some_and(|(_, pooled)| pooled.used_at.elapsed() >= IDLE_TIMEOUT) {
            connections.pop_lru();
        }
    }
}
