//! A link as the cache sees it: whether its queries can be relied on, and who waits on them.
//!
//! Entries point here, so a link that dies or stalls spoils all its young entries at once,
//! without a search for them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::digest::{Digester, MuidKey, Route};
use super::entry::Asker;
use super::free_riders::Sharing;
use super::{Letter, LinkId, Mail, Neighbor};
use crate::side::Side;
use crate::time::Time;

/// A link that cannot write for this long is holding back queries or hits.
const STALL_GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Forwarder {
    pub(super) link: LinkId,
    /// Whose queries it carries.
    pub(super) asking: Side,
    pub(super) neighbor: Neighbor,
    /// Keyed by its neighbour.
    pub(super) digester: Digester,
    pub(super) route: Route,
    /// Whether its entries belong to the whole gateway, and the digester of their keys.
    pub(super) shares_entries: bool,
    pub(super) scope: Digester,
    /// What is known of the files that its neighbour shares.
    pub(super) sharing: Mutex<Sharing>,
    stalled_since: AtomicU64,
    closed_at: AtomicU64,
    parties: Mutex<BTreeMap<MuidKey, Party>>,
    stand_in: OnceLock<Arc<Self>>,
}

/// Those who joined one query.
pub(super) struct Party {
    pub(super) usable_at: Time,
    pub(super) followers: Vec<Follower>,
}

pub(super) struct Follower {
    pub(super) link: LinkId,
    pub(super) asker: Asker,
    /// It came before the entry was usable. Others only wait for late hits.
    pub(super) is_unanswered: bool,
    /// Its own frame, which goes out after all if the leader's comes to nothing.
    pub(super) query: Bytes,
}

impl Follower {
    pub(super) fn bytes_for(frame_len: usize) -> usize {
        /// A slot in a vector that starts with four, and a share of the party's tree node.
        const OVERHEAD: usize = 4 * size_of::<Follower>() + 128;
        frame_len + OVERHEAD
    }

    pub(super) fn into_resend(self) -> Mail {
        Mail { to: self.link, letter: Letter::SendYourOwn(self.asker.side, self.query) }
    }
}

impl Forwarder {
    /// Bounds the copies that one hit can cause.
    const MAX_FOLLOWERS: usize = 256;

    pub(super) fn new(
        link: LinkId,
        asking: Side,
        neighbor: Neighbor,
        root: Digester,
        shares_entries: bool,
    ) -> Self {
        let digester = root.for_neighbor(asking, neighbor);
        let never = || AtomicU64::new(Time::NEVER.0);
        Self {
            link,
            asking,
            digester,
            route: digester.route(),
            neighbor,
            shares_entries,
            scope: if shares_entries { root } else { digester },
            sharing: Mutex::default(),
            stalled_since: never(),
            closed_at: never(),
            parties: Mutex::default(),
            stand_in: OnceLock::new(),
        }
    }

    /// For entries that were filled elsewhere: it has this link's keys, and cannot fail.
    pub(super) fn stand_in(&self) -> Arc<Self> {
        let made = || Self {
            digester: self.digester,
            route: self.route,
            scope: self.scope,
            ..Self::new(LinkId::NONE, self.asking, self.neighbor, self.scope, self.shares_entries)
        };
        self.stand_in.get_or_init(|| Arc::new(made())).clone()
    }

    pub(crate) fn id(&self) -> LinkId {
        self.link
    }

    /// An entry that belongs to another whole gateway may have hits from any neighbour.
    pub(super) fn may_lead_to(&self, address: IpAddr, port: Option<u16>) -> bool {
        let Neighbor(own) = self.neighbor;
        self.link == LinkId::NONE && self.shares_entries
            || own.ip() == address && port.is_none_or(|port| port == own.port())
    }

    pub(crate) fn set_stalled(&self, now: Time, stalled: bool) {
        match stalled {
            true => drop(self.stalled_since.fetch_min(now.0, Relaxed)),
            false => self.stalled_since.store(Time::NEVER.0, Relaxed),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed_before(Time::NEVER)
    }

    pub(super) fn closed_before(&self, deadline: Time) -> bool {
        Time(self.closed_at.load(Relaxed)) < deadline
    }

    /// Whether the link stopped passing messages before `deadline`, and has not started again.
    pub(super) fn failed_before(&self, deadline: Time, now: Time) -> bool {
        self.closed_before(deadline) || self.stuck_since(now) < deadline
    }

    /// `Time::NEVER` unless a stall has outlasted its grace.
    pub(super) fn stuck_since(&self, now: Time) -> Time {
        let since = Time(self.stalled_since.load(Relaxed));
        if now.since(since) > STALL_GRACE { since } else { Time::NEVER }
    }

    /// Marks the link as dead since `at`, and hands over everyone who waited on it.
    pub(super) fn close(&self, at: Time) -> impl Iterator<Item = Party> + use<> {
        let mut parties = self.parties.lock();
        self.closed_at.fetch_min(at.0, Relaxed);
        std::mem::take(&mut *parties).into_values()
    }

    /// Hands over those whose query had not had its time by `at`.
    pub(super) fn disband_unsettled(&self, at: Time) -> Vec<Party> {
        let mut parties = self.parties.lock();
        let (unsettled, settled) =
            std::mem::take(&mut *parties).into_iter().partition(|(_, party)| at < party.usable_at);
        *parties = settled;
        BTreeMap::into_values(unsettled).collect()
    }

    /// False if the link has closed or the party is full.
    pub(super) fn join(&self, leader: MuidKey, usable_at: Time, follower: Follower) -> bool {
        let mut parties = self.parties.lock();
        if self.is_closed() {
            return false;
        }
        let party = parties.entry(leader).or_insert_with(|| Party { usable_at, followers: Vec::new() });
        let has_room = party.followers.len() < Self::MAX_FOLLOWERS;
        party.followers.extend(has_room.then_some(follower));
        has_room
    }

    pub(super) fn for_each_follower(&self, leader: MuidKey, visit: impl FnMut(&Follower)) {
        self.parties.lock().get(&leader).iter().flat_map(|party| &party.followers).for_each(visit);
    }

    pub(super) fn disband(&self, leader: MuidKey) -> Option<Party> {
        self.parties.lock().remove(&leader)
    }
}
