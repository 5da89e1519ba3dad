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
use super::query::Asked;
use super::sighting::Lead;
use super::{Asker, Cache, CachedHit, Forwarder, Letter, LinkId, Mail};
use crate::time::Time;

/// Bounds the copies that one hit can cause.
const MAX_FOLLOWERS: usize = 256;
/// What a follower takes beside its frame: its slots in vectors that start with four, and a share of a tree node.
const FOLLOWER_OVERHEAD: usize = 4 * (size_of::<Asker>() + size_of::<Bytes>()) + 256;

/// The followers of one search.
pub(super) struct Party {
    pub(super) usable_at: Time,
    last_hit_at: Time,
    links: Vec<LinkFollowers>,
}

/// The followers on one link. They share one event for each hit, however many they are.
struct LinkFollowers {
    link: LinkId,
    askers: Arc<Vec<Asker>>,
    /// The frame of each asker.
    queries: Vec<Bytes>,
}

/// A hit for the queries of one link that joined its search.
pub struct FollowedHit {
    pub hit: CachedHit,
    /// Each gets a copy, if it wants the hit.
    pub askers: Arc<Vec<Asker>>,
    leader: MuidKey,
    leading_link: Arc<Forwarder>,
}

impl Party {
    /// False if the search has all the followers that it may have.
    fn add(&mut self, link: LinkId, asker: Asker, query: Bytes) -> bool {
        if self.links.iter().map(|followers| followers.queries.len()).sum::<usize>() == MAX_FOLLOWERS {
            return false;
        }
        match self.links.iter_mut().find(|followers| followers.link == link) {
            Some(followers) => {
                Arc::make_mut(&mut followers.askers).push(asker);
                followers.queries.push(query);
            }
            None => {
                self.links.push(LinkFollowers { link, askers: Arc::new(vec![asker]), queries: vec![query] })
            }
        }
        true
    }
}

impl Cache {
    /// Whether a query may wait for an entry that is not usable yet.
    ///
    /// It may not if the entry could end in a silence that is not served, as it would then have waited for nothing.
    pub(super) fn may_join(&self, now: Time, entry: &Entry) -> bool {
        let usable_at = self.usable_at(entry);
        self.settings.load().coalesce
            && now < usable_at
            && (entry.has_results() || usable_at < self.silence_ends(entry))
    }

    /// Makes a query a follower of the entry's search. False if there is no room, or that search's link has closed.
    pub(super) fn follow(&self, asked: &Asked<'_>, asker: Asker, entry: &Entry) -> bool {
        let query = Bytes::from(asked.own_frame());
        let bytes = query.len() + FOLLOWER_OVERHEAD;
        let has_room =
            self.follower_bytes.fetch_add(bytes, Relaxed) + bytes <= self.budget() / FOLLOWERS_SHARE;
        let mut parties = entry.forwarder.parties.lock();
        let new_party = || Party {
            usable_at: self.usable_at(entry),
            last_hit_at: entry.last_hit_at(),
            links: Vec::new(),
        };
        let has_joined = has_room
            && !entry.forwarder.is_closed()
            && parties.entry(entry.leader).or_insert_with(new_party).add(asked.link.link, asker, query);
        if !has_joined {
            self.follower_bytes.fetch_sub(bytes, Relaxed);
        }
        has_joined
    }

    /// Lets a query that a usable entry answers have that entry's later hits too, if there is room to spare.
    pub(super) fn follow_for_late_hits(
        &self,
        asked: &Asked<'_>,
        query: &Query<'_>,
        asker: Asker,
        entry: &Entry,
    ) {
        // An ultrapeer goes on searching for a minute or so. Floods of queries without flags are over in seconds.
        let may_grow = entry.takes_hits
            && asked.now < entry.opened + asked.settings.share_for
            && query.terms.flags().is_some();
        let has_room_to_spare = self.follower_bytes.load(Relaxed) < self.budget() / FOLLOWERS_SHARE / 4;
        if asked.settings.coalesce && may_grow && has_room_to_spare {
            self.follow(asked, asker, entry);
        }
    }

    pub(super) fn pass_to_followers(&self, now: Time, lead: &Lead, hit: &CachedHit) -> Vec<Mail> {
        let mut parties = lead.forwarder.parties.lock();
        let Some(party) = parties.get_mut(&lead.search) else { return Vec::new() };
        party.last_hit_at = now;
        let mail_to = |followers: &LinkFollowers| {
            let (askers, leading_link) = (followers.askers.clone(), lead.forwarder.clone());
            let hit = FollowedHit { hit: hit.clone(), askers, leader: lead.search, leading_link };
            Mail { to: followers.link, letter: Letter::Hit(hit) }
        };
        party.links.iter().map(mail_to).collect()
    }

    /// There was no room to bring `hit` to `link`, so the followers on that link send their own queries.
    pub fn on_undelivered(&self, link: LinkId, hit: &FollowedHit) -> Vec<Mail> {
        let mut parties = hit.leading_link.parties.lock();
        let Some(party) = parties.get_mut(&hit.leader) else { return Vec::new() };
        let leaving = party.links.extract_if(.., |followers| followers.link == link).collect();
        if party.links.is_empty() {
            parties.remove(&hit.leader);
        }
        self.resend(leaving)
    }

    /// No more hits of this search can be passed on after `at`.
    pub(super) fn release_followers(&self, at: Time, lead: &Lead) -> Vec<Mail> {
        let party = lead.forwarder.parties.lock().remove(&lead.search);
        party.map_or_else(Vec::new, |party| self.release(at, party))
    }

    /// Lets followers go whose leader got hits until `at`. If that was too short, they ask for themselves.
    pub(super) fn release(&self, at: Time, party: Party) -> Vec<Mail> {
        if at < party.usable_at {
            return self.resend(party.links);
        }
        self.free(&party.links);
        Vec::new()
    }

    /// The followers of a search that was stopped ask for themselves, unless it had run its course.
    pub(super) fn release_if_cut_short(&self, now: Time, lead: &Lead) -> Vec<Mail> {
        let mut parties = lead.forwarder.parties.lock();
        let is_running = |party: &Party| self.is_still_running(now, party.usable_at, party.last_hit_at);
        if !parties.get(&lead.search).is_some_and(is_running) {
            return Vec::new();
        }
        parties.remove(&lead.search).map_or_else(Vec::new, |party| self.resend(party.links))
    }

    fn resend(&self, links: Vec<LinkFollowers>) -> Vec<Mail> {
        self.free(&links);
        let mut mail = Vec::new();
        for LinkFollowers { link, askers, queries } in links {
            for (asker, query) in askers.iter().zip(queries) {
                mail.push(Mail { to: link, letter: Letter::SendYourOwn(asker.side, query) });
            }
        }
        mail
    }

    fn free(&self, links: &[LinkFollowers]) {
        let queries = links.iter().flat_map(|followers| &followers.queries);
        self.follower_bytes.fetch_sub(queries.map(|query| query.len() + FOLLOWER_OVERHEAD).sum(), Relaxed);
    }
}
