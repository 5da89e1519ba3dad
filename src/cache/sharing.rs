//! What a cluster needs of the cache: a look at a query before it is decided, and entries out and in.
//!
//! Only queries from inside take part.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::digest::{Digest, EntryKey, MuidKey, normalized};
use super::entries::Entries;
use super::entry::{Chore, Entry};
use super::lookup::HIGHEST_TTL;
use super::portable::Portable;
use super::purging::Selector;
use super::{Cache, Forwarder, Selection};
use crate::side::Side;
use crate::time::Time;
use crate::wire::{Frame, Query, Ttl};

/// Two gateways' ideas of one moment differ by less.
const SKEW: Duration = Duration::from_millis(250);

/// Where the entries of one query belong in this cache, whatever their TTL.
#[derive(Clone)]
pub(crate) struct Place {
    key: EntryKey,
    stand_in: Arc<Forwarder>,
}

pub(crate) struct Preview<'a> {
    pub(crate) place: Place,
    pub(crate) ttl: Ttl,
    /// No entry here can answer it, or another gateway may have more of the answer by now.
    pub(crate) is_a_miss: bool,
    query: Query<'a>,
    normalizes_text: bool,
}

pub(crate) enum Export {
    /// Late hits may join it until `settled_at`.
    Whole {
        entry: Portable,
        settled_at: Time,
    },
    NotBefore(Time),
    Nothing,
}

/// How far a gateway in a cluster can be sure that it has missed no purge.
pub(super) struct Trust {
    until: AtomicU64,
    serves_alone: AtomicBool,
}

impl Default for Trust {
    fn default() -> Self {
        Self { until: AtomicU64::new(Time::NEVER.0), serves_alone: AtomicBool::new(false) }
    }
}

impl Place {
    /// Uniformly random.
    pub(crate) fn bits(&self) -> u64 {
        self.key.bits()
    }

    /// Whether an operator's purge would drop this entry, if it were here.
    pub(crate) fn is_selected(&self, selection: Selection<'_>, entry: &Portable) -> bool {
        Selector::new(selection).selects(self.key, [&self.stand_in].into_iter(), entry.results())
    }
}

impl Preview<'_> {
    /// Writes what tells its key from all others, in bytes that are the same on every gateway.
    pub(crate) fn spell(&self, mut write: impl FnMut(&[u8])) {
        let link = &self.place.stand_in;
        write(&[link.shares_entries.into(), self.normalizes_text.into()]);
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
    /// From `now` on, entries are served only as long as `trust_until` says.
    pub(crate) fn depend_on_purges(&self, now: Time, serves_alone: bool) {
        self.trust.serves_alone.store(serves_alone, Relaxed);
        self.distrust_from(now);
    }

    pub(crate) fn trust_until(&self, until: Time) {
        self.trust.until.store(until.0, Relaxed);
    }

    pub(crate) fn distrust_from(&self, now: Time) {
        self.trust.until.fetch_min(now.0, Relaxed);
    }

    pub(crate) fn is_trusted(&self, now: Time) -> bool {
        now.0 < self.trust.until.load(Relaxed)
    }

    /// A gateway that is cut off still answers with the silence that it has met since.
    pub(super) fn may_have_missed_a_purge(&self, now: Time, entry: &Entry) -> bool {
        let until = Time(self.trust.until.load(Relaxed));
        now >= until
            && (entry.opened < until || !entry.hits().is_empty() && !self.trust.serves_alone.load(Relaxed))
    }

    /// `None` for a query that no shared entry could answer.
    pub(crate) fn preview<R>(
        &self,
        now: Time,
        link: &Arc<Forwarder>,
        frame: &Frame<'_>,
        look: impl FnOnce(&Preview<'_>) -> R,
    ) -> Option<R> {
        let (settings, mut in_band) = (self.settings.load(), Vec::new());
        let query = Query::parse(frame.payload)
            .filter(|_| link.asking == Side::Inside && frame.ttl.0 <= HIGHEST_TTL)?;
        let query = settings.cacheable(query, &mut in_band).filter(|_| !self.is_futile(now, link, frame))?;
        let place =
            Place { key: link.scope.entry(&query, settings.normalize_text), stand_in: link.stand_in() };
        let is_a_miss = self.entries.with(place.key, |entries| {
            let Some(key) = self.covering(now, entries, &place, frame.ttl) else { return true };
            match entries.get_mut(key) {
                Some(entry)
                    if entry.chore == Chore::FetchAgain
                        && now >= entry.opened + settings.share_for + SKEW =>
                {
                    entry.chore = Chore::None;
                    true
                }
                _ => false,
            }
        });
        Some(look(&Preview {
            place,
            ttl: frame.ttl,
            is_a_miss,
            query,
            normalizes_text: settings.normalize_text,
        }))
    }

    pub(crate) fn covers(&self, now: Time, place: &Place, ttl: Ttl) -> bool {
        self.entries.with(place.key, |entries| self.covering(now, entries, place, ttl)).is_some()
    }

    fn covering(&self, now: Time, entries: &mut Entries, place: &Place, ttl: Ttl) -> Option<EntryKey> {
        let highest = if self.settings.load().subsume_ttl { HIGHEST_TTL } else { ttl.0 };
        (ttl.0..=highest)
            .map(|ttl| place.key.with_ttl(Ttl(ttl)))
            .find(|&key| self.review_for_use(now, entries, key).is_some())
    }

    /// Gives an entry of this gateway's own once, and again if it has grown.
    pub(crate) fn export(&self, now: Time, place: &Place, ttl: Ttl) -> Export {
        let (key, settings) = (place.key.with_ttl(ttl), self.settings.load());
        self.entries.with(key, |entries| {
            let Some(entry) =
                self.review(now, entries, key).filter(|entry| !self.may_have_missed_a_purge(now, entry))
            else {
                return Export::Nothing;
            };
            if now < self.usable_at(entry) {
                return Export::NotBefore(self.usable_at(entry));
            }
            let (life, settled_at) = (self.expires_at(entry).since(now), entry.opened + settings.share_for);
            let Some(entry) = entries.get_mut(key).filter(|entry| entry.chore == Chore::Share) else {
                return Export::Nothing;
            };
            entry.chore = Chore::None;
            let mut entry = Portable { life: Some(life), ..Portable::of(now, entry) };
            // Another gateway has no link on which a PUSH would find its way, unless it has the same neighbour.
            entry.hits.retain_mut(|hit| hit.only_by.take().is_none() || !place.stand_in.shares_entries);
            Export::Whole { entry, settled_at }
        })
    }

    /// False if the entry cannot be served, or is no better than the one that is there. It is better than an older
    /// one that is not in flight, and than an earlier copy of itself that has fewer hits.
    pub(crate) fn import(&self, now: Time, place: &Place, ttl: Ttl, mut entry: Portable) -> bool {
        let (key, settings) = (place.key.with_ttl(ttl), self.settings.load());
        if ttl.0 > HIGHEST_TTL || entry.age + SKEW < settings.usable_after {
            return false;
        }
        let opened = now - entry.age;
        // One that was whole where it came from must not seem a moment too young here.
        entry.age = entry.age.max(settings.usable_after);
        if let Some(life) = entry.life.filter(|_| entry.hits.is_empty()) {
            // An empty entry has no field for its expiry, so it is aged until its lifetime ends at that moment.
            entry.age = entry.age.max(settings.lifetime.saturating_sub(life));
        }
        let chore =
            if now.since(opened) < settings.share_for + SKEW { Chore::FetchAgain } else { Chore::None };
        let is_taken = self.entries.with(key, |entries| {
            let is_improved_on = |old: &Entry| match old.opened + SKEW < opened {
                true => now >= self.usable_at(old),
                false => {
                    old.leader == MuidKey::NONE
                        && old.opened < opened + SKEW
                        && old.hits().len() < entry.hits.len()
                }
            };
            let is_wanted = self.review(now, entries, key).is_none_or(is_improved_on)
                && !entry
                    .results()
                    .any(|result| self.is_overtaken(now, opened, result.name, result.version()));
            let is_taken = is_wanted && self.settle(now, entries, key, &place.stand_in, entry);
            if let Some(entry) = entries.get_mut(key).filter(|_| is_taken) {
                entry.chore = chore;
                entries.histories.remove(key);
            }
            is_taken
        });
        self.evict_for_room(now);
        is_taken
    }
}
