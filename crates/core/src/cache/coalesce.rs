//! Queries that join a search in flight, so that only one of them goes out.
//!
//! The query that went out is the leader, and the others are its followers. A follower gets every hit of
//! its leader, or else its own query goes out after all.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use hitgate_wire::Query;

use super::digest::MuidKey;
use super::entry::Entry;
use super::eviction::FOLLOWERS_SHARE;
use super::muid::EntryRef;
use super::query::QueryContext;
use super::{Cache, CachedHit, LinkEvent, LinkEventKind, LinkId, Requester, Upstream};
use crate::time::Time;

/// Bounds the copies that one hit can cause.
const MAX_FOLLOWERS: usize = 256;
/// What a follower takes beside its frame: its slots in vectors that start with four, and a share of a tree node.
const FOLLOWER_OVERHEAD: usize = 4 * (size_of::<Requester>() + size_of::<Bytes>()) + 256;

/// The followers of one search.
pub(super) struct Waiters {
    pub(super) usable_at: Time,
    last_hit_at: Time,
    links: Vec<LinkFollowers>,
}

/// The followers on one link. They share one event for each hit, however many they are.
struct LinkFollowers {
    link: LinkId,
    requesters: Arc<Vec<Requester>>,
    /// The frame of each requester.
    queries: Vec<Bytes>,
}

/// A hit for the queries of one link that joined its search.
pub struct CoalescedHit {
    pub hit: CachedHit,
    /// Each gets a copy, if it wants the hit.
    pub requesters: Arc<Vec<Requester>>,
    leader: MuidKey,
    leading_link: Arc<Upstream>,
}

impl Waiters {
    /// False if the search has all the followers that it may have.
    fn add(&mut self, link: LinkId, requester: Requester, query: Bytes) -> bool {
        if self.links.iter().map(|followers| followers.queries.len()).sum::<usize>() == MAX_FOLLOWERS {
            return false;
        }
        match self.links.iter_mut().find(|followers| followers.link == link) {
            Some(followers) => {
                Arc::make_mut(&mut followers.requesters).push(requester);
                followers.queries.push(query);
            }
            None => self.links.push(LinkFollowers {
                link,
                requesters: Arc::new(vec![requester]),
                queries: vec![query],
            }),
        }
        true
    }
}

impl Cache {
    /// Whether a query may wait for an entry that is not usable yet.
    ///
    /// It may not if the entry could end in a silence that is not served, as it would then have waited for nothing. Nor
    /// may it if the answer could still turn out to come by UDP.
    pub(super) fn may_join(&self, now: Time, entry: &Entry) -> bool {
        let usable_at = self.usable_at(entry);
        self.settings.load().coalesce
            && now < usable_at
            && !entry.is_out_of_band()
            && (entry.has_results() || usable_at < self.silence_ends(entry))
    }

    /// Makes a query a follower of the entry's search. False if there is no room, or that search's link has closed.
    pub(super) fn follow(&self, ctx: &QueryContext<'_>, requester: Requester, entry: &Entry) -> bool {
        let query = Bytes::from(ctx.own_frame());
        let bytes = query.len() + FOLLOWER_OVERHEAD;
        let has_room =
            self.follower_bytes.fetch_add(bytes, Relaxed) + bytes <= self.budget() / FOLLOWERS_SHARE;
        let mut waiters_by_leader = entry.upstream.waiters_by_leader.lock();
        let new_waiters = || Waiters {
            usable_at: self.usable_at(entry),
            last_hit_at: entry.last_hit_at(),
            links: Vec::new(),
        };
        let has_joined = has_room
            && !entry.upstream.is_closed()
            && waiters_by_leader.entry(entry.leader).or_insert_with(new_waiters).add(
                ctx.link.link,
                requester,
                query,
            );
        if !has_joined {
            self.follower_bytes.fetch_sub(bytes, Relaxed);
        }
        has_joined
    }

    /// Lets a query that a usable entry answers have that entry's later hits too, if there is room to spare.
    pub(super) fn follow_for_late_hits(
        &self,
        ctx: &QueryContext<'_>,
        query: &Query<'_>,
        requester: Requester,
        entry: &Entry,
    ) {
        // An ultrapeer goes on searching for a minute or so. Floods of queries without flags are over in seconds.
        let may_grow = entry.takes_hits
            && ctx.now < entry.opened + ctx.settings.share_for
            && query.terms.flags().is_some();
        let has_room_to_spare = self.follower_bytes.load(Relaxed) < self.budget() / FOLLOWERS_SHARE / 4;
        if ctx.settings.coalesce && may_grow && has_room_to_spare {
            self.follow(ctx, requester, entry);
        }
    }

    pub(super) fn pass_to_followers(
        &self,
        now: Time,
        entry_ref: &EntryRef,
        hit: &CachedHit,
    ) -> Vec<LinkEvent> {
        let mut waiters_by_leader = entry_ref.upstream.waiters_by_leader.lock();
        let Some(waiters) = waiters_by_leader.get_mut(&entry_ref.search) else { return Vec::new() };
        waiters.last_hit_at = now;
        let event_for = |followers: &LinkFollowers| {
            let (requesters, leading_link) = (followers.requesters.clone(), entry_ref.upstream.clone());
            let hit = CoalescedHit { hit: hit.clone(), requesters, leader: entry_ref.search, leading_link };
            LinkEvent { to: followers.link, kind: LinkEventKind::CoalescedHit(hit) }
        };
        waiters.links.iter().map(event_for).collect()
    }

    /// There was no room to bring `hit` to `link`, so the followers on that link send their own queries.
    pub fn on_undelivered(&self, link: LinkId, hit: &CoalescedHit) -> Vec<LinkEvent> {
        let mut waiters_by_leader = hit.leading_link.waiters_by_leader.lock();
        let Some(waiters) = waiters_by_leader.get_mut(&hit.leader) else { return Vec::new() };
        let leaving = waiters.links.extract_if(.., |followers| followers.link == link).collect();
        if waiters.links.is_empty() {
            waiters_by_leader.remove(&hit.leader);
        }
        self.resend(leaving)
    }

    /// No more hits of this search can be passed on after `at`.
    pub(super) fn release_followers(&self, at: Time, entry_ref: &EntryRef) -> Vec<LinkEvent> {
        let waiters = entry_ref.upstream.waiters_by_leader.lock().remove(&entry_ref.search);
        waiters.map_or_else(Vec::new, |waiters| self.release(at, waiters))
    }

    /// Lets followers go whose leader got hits until `at`. If that was too short, they ask for themselves.
    pub(super) fn release(&self, at: Time, waiters: Waiters) -> Vec<LinkEvent> {
        if at < waiters.usable_at {
            return self.resend(waiters.links);
        }
        self.free(&waiters.links);
        Vec::new()
    }

    /// The followers of a search that was stopped ask for themselves, unless it had run its course.
    pub(super) fn release_if_cut_short(&self, now: Time, entry_ref: &EntryRef) -> Vec<LinkEvent> {
        let mut waiters_by_leader = entry_ref.upstream.waiters_by_leader.lock();
        let is_running =
            |waiters: &Waiters| self.is_still_running(now, waiters.usable_at, waiters.last_hit_at);
        if !waiters_by_leader.get(&entry_ref.search).is_some_and(is_running) {
            return Vec::new();
        }
        waiters_by_leader
            .remove(&entry_ref.search)
            .map_or_else(Vec::new, |waiters| self.resend(waiters.links))
    }

    fn resend(&self, links: Vec<LinkFollowers>) -> Vec<LinkEvent> {
        self.free(&links);
        let mut events = Vec::new();
        for LinkFollowers { link, requesters, queries } in links {
            for (requester, query) in requesters.iter().zip(queries) {
                events.push(LinkEvent { to: link, kind: LinkEventKind::ResendQuery(requester.side, query) });
            }
        }
        events
    }

    fn free(&self, links: &[LinkFollowers]) {
        let queries = links.iter().flat_map(|followers| &followers.queries);
        self.follower_bytes.fetch_sub(queries.map(|query| query.len() + FOLLOWER_OVERHEAD).sum(), Relaxed);
    }
}
