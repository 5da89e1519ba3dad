//! Several gateways as one store: each file has a home, and the others fetch it through that.
//!
//! No gateway depends on another. Whatever a member fails to do, the source is asked for.

mod client;
mod handoff;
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

use self::purges::Purges;
use super::store::Store;
use crate::sys::LogThrottle;

/// A member that was silent or slow is left alone for this long.
const BACKOFF: Duration = Duration::from_secs(10);
/// A file that came wrong is asked of no member for this long.
const DISTRUST: Duration = Duration::from_secs(10 * 60);
const MAX_DISTRUSTED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Gifts and reports under way. Further ones are left out.
const MAX_CHORES: usize = 16;

pub(super) struct PeerCache {
    fleet: Membership,
    last_member_list: Mutex<Option<Arc<MemberList>>>,
    store: Arc<Store>,
    backoff_until: Mutex<HashMap<SocketAddr, Instant>>,
    distrusted_until: Mutex<LruCache<ObjectKey, Instant>>,
    purges: Mutex<Purges>,
    chores: Arc<Semaphore>,
    warnings: LogThrottle,
    metrics: Arc<PeerMetrics>,
}

/// Whom a gateway asks for a file before its source.
struct Route {
    is_home: bool,
    members: Vec<SocketAddr>,
}

impl PeerCache {
    pub(super) fn new(fleet: Membership, store: Arc<Store>, metrics: Arc<PeerMetrics>) -> Arc<Self> {
        store.sum_names();
        Arc::new(Self {
            fleet,
            last_member_list: Mutex::default(),
            store,
            backoff_until: Mutex::default(),
            distrusted_until: Mutex::new(LruCache::new(MAX_DISTRUSTED)),
            purges: Mutex::new(Purges::new(Instant::now())),
            chores: Arc::new(Semaphore::new(MAX_CHORES)),
            warnings: LogThrottle::default(),
            metrics,
        })
    }

    /// Without a `name` it may be about any file.
    pub(super) fn note_purge(&self, name: Option<&[u8]>) {
        self.purges.lock().note(Instant::now(), name.map(Digest::of_name));
    }

    /// Without the engine, purges go unheard.
    pub(super) fn hears_of_purges(&self) -> bool {
        self.member_list().is_some()
    }

    /// A gateway that another has asked acts as the home, so no request goes round in circles.
    fn route(&self, subject: ObjectKey, was_asked: bool) -> Route {
        let Some(member_list) = self.member_list() else {
            return Route { is_home: true, members: Vec::new() };
        };
        let (file, own, mut members) = (subject.to_bytes(), member_list.own, member_list.members.clone());
        members.sort_by_cached_key(|member| Reverse(placement::claim(&file, member.to_string().as_bytes())));
        let is_home = was_asked || members.first() == Some(&own);
        let is_trusted = self.distrusted_until.lock().peek(&subject).is_none_or(|&end| end <= Instant::now());
        members.retain(|&member| member != own);
        members.truncate(if is_home { placement::PREDECESSORS } else { 1 });
        members.retain(|&member| is_trusted && !self.in_backoff(member));
        Route { is_home, members }
    }

    fn member_list(&self) -> Option<Arc<MemberList>> {
        let member_list = self.fleet.member_list.borrow().clone();
        member_list.inspect(|member_list| *self.last_member_list.lock() = Some(member_list.clone()))
    }

    /// For handshakes. Transfers that are under way outlive the engine, and are probed with its last secret.
    fn last_member_list(&self) -> Option<Arc<MemberList>> {
        self.member_list().or_else(|| self.last_member_list.lock().clone())
    }

    fn in_backoff(&self, member: SocketAddr) -> bool {
        self.backoff_until.lock().get(&member).is_some_and(|&end| Instant::now() < end)
    }

    fn rest(&self, member: SocketAddr) {
        let (now, mut resting) = (Instant::now(), self.backoff_until.lock());
        resting.retain(|_, &mut end| now < end);
        resting.insert(member, now + BACKOFF);
    }

    /// Runs `chore` in the background, unless too many are under way.
    fn try_spawn(&self, chore: impl Future<Output = ()> + Send + 'static) {
        if let Ok(turn) = self.chores.clone().try_acquire_owned() {
            tokio::spawn(async move {
                chore.await;
                drop(turn);
            });
        }
    }
}
