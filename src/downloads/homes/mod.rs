//! Several gateways as one store: each file has a home, and the others fetch it through that.
//!
//! No gateway depends on another. Whatever a member fails to do, the source is asked for.

mod asking;
mod figures;
mod fleet;
mod giving;
mod hosting;
mod origins;
mod protocol;
mod purges;
#[cfg(test)]
mod tests;
mod visit;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

pub(super) use figures::HomeFigures;
pub(crate) use fleet::{Fleet, Roster};
use hitgate_core::downloads::catalog::Subject;
use hitgate_core::downloads::http::Digest;
use hitgate_core::placement;
pub(super) use hosting::Host;
use lru::LruCache;
pub(crate) use origins::Origins;
use parking_lot::Mutex;
pub(super) use protocol::Preface;
use tokio::sync::Semaphore;
use tokio::time::Instant;
pub(super) use visit::Visit;

use self::purges::Purges;
use super::store::Store;
use crate::sys::Sparingly;

/// A member that was silent or slow is left alone for this long.
const REST: Duration = Duration::from_secs(10);
/// A file that came wrong is asked of no member for this long.
const DISTRUST: Duration = Duration::from_secs(10 * 60);
const MAX_DISTRUSTED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Gifts and reports under way. Further ones are left out.
const MAX_CHORES: usize = 16;

pub(super) struct Homes {
    fleet: Fleet,
    last_roster: Mutex<Option<Arc<Roster>>>,
    store: Arc<Store>,
    resting_until: Mutex<HashMap<SocketAddr, Instant>>,
    distrusted_until: Mutex<LruCache<Subject, Instant>>,
    purges: Mutex<Purges>,
    chores: Arc<Semaphore>,
    warnings: Sparingly,
    figures: Arc<HomeFigures>,
}

/// Whom a gateway asks for a file before its source.
struct Route {
    is_home: bool,
    members: Vec<SocketAddr>,
}

impl Homes {
    pub(super) fn new(fleet: Fleet, store: Arc<Store>, figures: Arc<HomeFigures>) -> Arc<Self> {
        store.sum_names();
        Arc::new(Self {
            fleet,
            last_roster: Mutex::default(),
            store,
            resting_until: Mutex::default(),
            distrusted_until: Mutex::new(LruCache::new(MAX_DISTRUSTED)),
            purges: Mutex::new(Purges::new(Instant::now())),
            chores: Arc::new(Semaphore::new(MAX_CHORES)),
            warnings: Sparingly::default(),
            figures,
        })
    }

    /// Without a `name` it may be about any file.
    pub(super) fn note_purge(&self, name: Option<&[u8]>) {
        self.purges.lock().note(Instant::now(), name.map(Digest::of_name));
    }

    /// Without the engine, purges go unheard.
    pub(super) fn hears_of_purges(&self) -> bool {
        self.roster().is_some()
    }

    /// A gateway that another has asked acts as the home, so no request goes round in circles.
    fn route(&self, subject: Subject, was_asked: bool) -> Route {
        let Some(roster) = self.roster() else { return Route { is_home: true, members: Vec::new() } };
        let (file, own, mut members) = (subject.to_bytes(), roster.own, roster.members.clone());
        members.sort_by_cached_key(|member| Reverse(placement::claim(&file, member.to_string().as_bytes())));
        let is_home = was_asked || members.first() == Some(&own);
        let is_trusted = self.distrusted_until.lock().peek(&subject).is_none_or(|&end| end <= Instant::now());
        members.retain(|&member| member != own);
        members.truncate(if is_home { placement::PREDECESSORS } else { 1 });
        members.retain(|&member| is_trusted && !self.is_resting(member));
        Route { is_home, members }
    }

    fn roster(&self) -> Option<Arc<Roster>> {
        let roster = self.fleet.roster.borrow().clone();
        roster.inspect(|roster| *self.last_roster.lock() = Some(roster.clone()))
    }

    /// For handshakes. Transfers that are under way outlive the engine, and are probed with its last secret.
    fn last_roster(&self) -> Option<Arc<Roster>> {
        self.roster().or_else(|| self.last_roster.lock().clone())
    }

    fn is_resting(&self, member: SocketAddr) -> bool {
        self.resting_until.lock().get(&member).is_some_and(|&end| Instant::now() < end)
    }

    fn rest(&self, member: SocketAddr) {
        let (now, mut resting) = (Instant::now(), self.resting_until.lock());
        resting.retain(|_, &mut end| now < end);
        resting.insert(member, now + REST);
    }

    /// Runs `chore` in the background, unless too many are under way.
    fn if_there_is_time(&self, chore: impl Future<Output = ()> + Send + 'static) {
        if let Ok(turn) = self.chores.clone().try_acquire_owned() {
            tokio::spawn(async move {
                chore.await;
                drop(turn);
            });
        }
    }
}
