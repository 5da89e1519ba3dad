//! What a cluster needs of the cache: a look at a query before it is decided, and entries out and in.
//!
//! Only queries from inside take part.

use std::sync::Arc;
use std::time::Duration;

use hitgate_wire::{Frame, Query, Ttl};

use super::digest::{Digest, EntryKey, MuidKey, normalized};
use super::entries::Entries;
use super::entry::Chore;
use super::portable::{Portable, SKEW};
use super::purge::Selector;
use super::servents::HIGHEST_TTL;
use super::{Cache, Forwarder, Selection};
use crate::side::Side;
use crate::time::Time;

const ACKNOWLEDGEMENT_RETRY: Duration = Duration::from_millis(20);

/// Where the entries of one query belong in this cache, whatever their TTL.
#[derive(Clone)]
pub struct Place {
    key: EntryKey,
    stand_in: Arc<Forwarder>,
}

pub struct Preview<'a> {
    pub place: Place,
    pub ttl: Ttl,
    /// No entry here can answer it, or another gateway may have more of the answer by now.
    pub is_a_miss: bool,
    query: Query<'a>,
    normalizes_text: bool,
}

pub enum Export {
    /// Late hits may join it until `settled_at`.
    Whole {
        entry: Portable,
        settled_at: Time,
    },
    NotBefore(Time),
    Nothing,
}

impl Place {
    /// Uniformly random.
    pub fn bits(&self) -> u64 {
        self.key.bits()
    }

    /// Whether an operator's purge would drop this entry, if it were here.
    pub fn is_selected(&self, selection: Selection<'_>, entry: &Portable) -> bool {
        Selector::new(selection).selects(self.key, [&self.stand_in].into_iter(), entry.results())
    }
}

impl Preview<'_> {
    /// Writes what tells its key from all others, in bytes that are the same on every gateway.
    pub fn spell(&self, mut write: impl FnMut(&[u8])) {
        let link = &self.place.stand_in;
        let scope = u8::from(link.shares_entries) | u8::from(link.is_from_leaf()) << 1;
        write(&[scope, self.normalizes_text.into()]);
        if !link.shares_entries {
            write(&link.neighbor.to_bytes());
        }
        let words = self.normalizes_text.then(|| normalized(self.query.text));
        let terms = self.query.terms.without_speed().to_bytes();
        [&terms, words.as_deref().unwrap_or(self.query.text), &[0], self.query.extensions.0]
            .into_iter()
            .for_each(write);
    }
}

impl Cache {
    /// `None` for a query that no shared entry could answer.
    pub fn preview<R>(
        &self,
        now: Time,
        link: &Arc<Forwarder>,
        frame: &Frame<'_>,
        look: impl FnOnce(&Preview<'_>) -> R,
    ) -> Option<R> {
        let (settings, mut in_band) = (self.settings.load(), Vec::new());
        let query = Query::parse(frame.payload)
            .filter(|_| link.asking == Side::Inside && frame.ttl.0 <= HIGHEST_TTL)?;
        if settings.skip_free_riders && link.is_last_hop_to_free_rider(now, frame.ttl) {
            return None;
        }
        let query = settings.in_band(query, &mut in_band)?;
        let place =
            Place { key: link.scope.entry(&query, settings.normalize_text), stand_in: link.stand_in() };
        let mut entries = self.entries.lock(place.key);
        let is_a_miss =
            match self.covering(now, &mut entries, &place, frame.ttl).and_then(|key| entries.get_mut(key)) {
                None => true,
                Some(entry)
                    if entry.chore == Chore::FetchAgain
                        && now >= entry.opened + settings.share_for + SKEW =>
                {
                    entry.chore = Chore::None;
                    true
                }
                Some(_) => false,
            };
        drop(entries);
        Some(look(&Preview {
            place,
            ttl: frame.ttl,
            is_a_miss,
            query,
            normalizes_text: settings.normalize_text,
        }))
    }

    pub fn covers(&self, now: Time, place: &Place, ttl: Ttl) -> bool {
        self.covering(now, &mut self.entries.lock(place.key), place, ttl).is_some()
    }

    fn covering(&self, now: Time, entries: &mut Entries, place: &Place, ttl: Ttl) -> Option<EntryKey> {
        let ttls = place.stand_in.covering_ttls(&self.settings.load(), ttl);
        ttls.map(|ttl| place.key.with_ttl(ttl)).find(|&key| self.review_for_use(now, entries, key).is_some())
    }

    /// Gives an entry of this gateway's own once, and again if it has grown.
    pub fn export(&self, now: Time, place: &Place, ttl: Ttl) -> Export {
        let (key, settings) = (place.key.with_ttl(ttl), self.settings.load());
        let mut entries = self.entries.lock(key);
        let Some(entry) =
            self.review(now, &mut entries, key).filter(|entry| !self.may_have_missed_a_purge(now, entry))
        else {
            return Export::Nothing;
        };
        if !self.is_usable(now, entry) {
            // Past its time, it waits for the neighbour's acknowledgement, or for the stall that drops it.
            let usable_at = self.usable_at(entry);
            return Export::NotBefore(if now < usable_at { usable_at } else { now + ACKNOWLEDGEMENT_RETRY });
        }
        let (life, settled_at) = (self.expires_at(entry).since(now), entry.opened + settings.share_for);
        let Some(entry) = entries.get_mut(key).filter(|entry| entry.chore == Chore::Share) else {
            return Export::Nothing;
        };
        entry.chore = Chore::None;
        let mut exported = Portable { life: Some(life), ..Portable::of(now, entry) };
        // Another gateway has no link on which a PUSH would find its way, unless it has the same neighbour.
        let mut needs_push_route = entry.hits().iter().map(|hit| hit.needs_push_route);
        exported.hits.retain_mut(|hit| {
            hit.came_by = None;
            needs_push_route.next() == Some(false) || !place.stand_in.shares_entries
        });
        Export::Whole { entry: exported, settled_at }
    }

    /// False if the entry cannot be served, or is no better than the one that is there. It is better than an older
    /// one that is not in flight, and than an earlier copy of itself that has fewer hits.
    pub fn import(&self, now: Time, place: &Place, ttl: Ttl, mut entry: Portable) -> bool {
        let (key, settings) = (place.key.with_ttl(ttl), self.settings.load());
        if ttl.0 > HIGHEST_TTL || entry.age + SKEW < settings.usable_after {
            return false;
        }
        let (opened, has_results) = (now - entry.age, entry.results().next().is_some());
        // One that was whole where it came from must not seem a moment too young here.
        entry.age = entry.age.max(settings.usable_after);

        let mut entries = self.entries.lock(key);
        if let Some(old) = self.review(now, &mut entries, key) {
            let is_better = if old.opened + SKEW < opened {
                // Silence from elsewhere does not displace results that are still fresh.
                now >= self.usable_at(old) && (has_results || !old.has_results())
            } else {
                old.leader == MuidKey::NONE
                    && old.opened < opened + SKEW
                    && old.hits().len() < entry.hits.len()
            };
            if !is_better {
                return false;
            }
        }
        if entry.results().any(|result| self.is_overtaken(now, opened, result.name, result.version())) {
            return false;
        }
        if !has_results && entries.histories.get(key).is_some() {
            let doubted_life = (opened + self.policy.least_ttr()).since(now);
            entry.life = Some(entry.life.map_or(doubted_life, |life| life.min(doubted_life)));
        }
        if !self.settle(now, &mut entries, key, std::slice::from_ref(&place.stand_in), entry) {
            return false;
        }
        if let Some(entry) = entries.get_mut(key).filter(|_| now.since(opened) < settings.share_for + SKEW) {
            entry.chore = Chore::FetchAgain;
        }
        if has_results {
            entries.histories.remove(key);
        }
        drop(entries);
        self.evict_for_room(now);
        true
    }
}
