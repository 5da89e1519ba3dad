//! Several gateways as one store: each file has a home, and the others fetch it through that.
//!
//! No gateway depends on another. Whatever a member fails to do, the source is asked for.

mod client;
mod handoff;
mod member;
mod membership;
mod metrics;
mod origins;
mod protocol;
mod purges;
mod server;
mod session;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hitgate_core::downloads::catalog::ObjectKey;
use hitgate_core::downloads::http::Digest;
use hitgate_core::placement;
use lru::LruCache;
pub(crate) use membership::{MemberList, Membership};
pub(super) use metrics::PeerMetrics;
pub(crate) use origins::Origins;
use parking_lot::Mutex;
pub(super) use protocol::ResponseHeader;
pub(super) use server::PeerServer;
pub(super) use session::PeerSession;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use self::purges::SpreadingPurges;
use super::store::Store;
use crate::sys::LogThrottle;

/// A member that was silent or slow is left alone for this long.
const BACKOFF: Duration = Duration::from_secs(10);
/// A file that came wrong is asked of no member for this long.
const DISTRUST_PERIOD: Duration = Duration::from_secs(10 * 60);
const MAX_DISTRUSTED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// How many `Put` and `Verify` requests may be under way. Further ones are left out.
const MAX_BACKGROUND_TASKS: usize = 16;

pub(super) struct PeerCache {
    membership: Membership,
    last_member_list: Mutex<Option<Arc<MemberList>>>,
    store: Arc<Store>,
    backoff_until: Mutex<HashMap<SocketAddr, Instant>>,
    distrusted_until: Mutex<LruCache<ObjectKey, Instant>>,
    purges: Mutex<SpreadingPurges>,
    background_tasks: Arc<Semaphore>,
    warnings: LogThrottle,
    metrics: Arc<PeerMetrics>,
}

/// Whom a gateway asks for a file before its source.
struct PeerRoute {
    is_home: bool,
    members: Vec<SocketAddr>,
}

impl PeerCache {
    pub(super) fn new(membership: Membership, store: Arc<Store>, metrics: Arc<PeerMetrics>) -> Arc<Self> {
        store.checksum_names();
        Arc::new(Self {
            membership,
            last_member_list: Mutex::default(),
            store,
            backoff_until: Mutex::default(),
            distrusted_until: Mutex::new(LruCache::new(MAX_DISTRUSTED)),
            purges: Mutex::new(SpreadingPurges::new(Instant::now())),
            background_tasks: Arc::new(Semaphore::new(MAX_BACKGROUND_TASKS)),
            warnings: LogThrottle::default(),
            metrics,
        })
    }

    /// A purge without a `name` may be about any file.
    pub(super) fn note_purge(&self, name: Option<&[u8]>) {
        self.purges.lock().note(Instant::now(), name.map(Digest::of_name));
    }

    /// Purges come through Redis or Valkey, so a gateway that is cut off misses them.
    pub(super) fn receives_purges(&self) -> bool {
        self.member_list().is_some()
    }

    /// A gateway that another has asked acts as the home, so no request goes round in circles.
    fn route(&self, key: ObjectKey, was_asked: bool) -> PeerRoute {
        let Some(member_list) = self.member_list() else {
            return PeerRoute { is_home: true, members: Vec::new() };
        };
        let (file, own, mut members) = (key.to_bytes(), member_list.own, member_list.members.clone());
        members.sort_by_cached_key(|member| Reverse(placement::claim(&file, member.to_string().as_bytes())));
        let is_home = was_asked || members.first() == Some(&own);
        let is_trusted = self.distrusted_until.lock().peek(&key).is_none_or(|&end| end <= Instant::now());
        members.retain(|&member| member != own);
        members.truncate(if is_home { placement::PREDECESSORS } else { 1 });
        members.retain(|&member| is_trusted && !self.in_backoff(member));
        PeerRoute { is_home, members }
    }

    fn member_list(&self) -> Option<Arc<MemberList>> {
        let member_list = self.membership.member_list.borrow().clone();
        member_list.inspect(|member_list| *self.last_member_list.lock() = Some(member_list.clone()))
    }

    /// For handshakes. Transfers go on when Redis or Valkey fails, and their probes then use the last known secret.
    fn last_member_list(&self) -> Option<Arc<MemberList>> {
        self.member_list().or_else(|| self.last_member_list.lock().clone())
    }

    fn in_backoff(&self, member: SocketAddr) -> bool {
        self.backoff_until.lock().get(&member).is_some_and(|&end| Instant::now() < end)
    }

    fn back_off(&self, member: SocketAddr) {
        let (now, mut backoff_until) = (Instant::now(), self.backoff_until.lock());
        backoff_until.retain(|_, &mut end| now < end);
        backoff_until.insert(member, now + BACKOFF);
    }

    /// Runs `task` in the background, unless too many are under way.
    fn try_spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(turn) = self.background_tasks.clone().try_acquire_owned() {
            tokio::spawn(async move {
                task.await;
                drop(turn);
            });
        }
    }
}
