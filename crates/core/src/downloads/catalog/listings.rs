//! How a source's word is taken, confirmed and withdrawn.
//!
//! A listing is valid until its TTR is over, and then possibly stale until its source has been asked.
//! One that is found stale is dropped, and leaves its TTR to the next.

use std::collections::BTreeSet;
use std::time::Duration;

use hitgate_wire::{Invalidation, Sha1};

use super::record::SourceEntry;
use super::{CachedObject, Catalog, FileId, FileSlot, Record, Sender, SourceKey};
use crate::cache::PurgeFilter;
use crate::consistency::{self, Finding};
use crate::downloads::http::{Content, Digest};
use crate::time::Time;

const MAX_LISTINGS: usize = 16;
const MAX_INHERITED_TTRS: usize = 16_384;

impl Catalog {
    pub fn offer(&self, now: Time, key: SourceKey) -> Option<CachedObject> {
        self.listed(key).map(|(record, listing)| self.offer_of(now, record, listing))
    }

    /// Every name is possibly stale from `now` on, also one whose reply is still on its way.
    pub fn mark_names_stale(&mut self, now: Time) {
        self.doubted_at = now;
    }

    /// Notes what a source sent in reply to a request made at `asked_at`, and tells where its bytes go.
    pub fn admit(&mut self, asked_at: Time, key: SourceKey, content: &Content) -> Option<FileSlot> {
        if let Some((record, listing)) = self.listed(key) {
            let place = FileSlot { file: record.id, sender: listing.sender };
            if !content.could_be_of(record.size, record.hash, &listing.stamp) {
                self.invalidate(key, listing.stamp.versions_behind(&content.stamp));
            } else if record.hash.is_none() && content.hash.is_some() {
                // The file has not changed, but is kept by its hash from now on.
            } else if content.is_partial_source {
                // It no longer vouches for the whole.
            } else if record.is_verified || content.stamp.tells_versions_apart() {
                // Only a validator or a hash can show that old bytes and new are of one version.
                return self.confirm(asked_at, key, place, content.stated_ttr).map(|_| place);
            } else if record.hash.is_some() && asked_at < self.fresh_until(listing) {
                return Some(place);
            }
        }
        self.unlist(key);
        if Record::footprint_of(content.size) > self.max_size
            || content.is_partial_source && content.hash.is_none()
        {
            return None;
        }
        let file = self.file_for(asked_at, content)?;
        if content.is_partial_source {
            return Some(FileSlot { file, sender: Sender::ANONYMOUS });
        }
        let (sender, learnt_ttr) =
            (Sender(self.next()), self.inherited_ttrs.pop(&key).unwrap_or(self.policy.first_ttr()));
        let fresh_until = asked_at + self.policy.download_ttr(content.stated_ttr, learnt_ttr);
        let listings = &mut self.files.get_mut(&file)?.listings;
        listings.push(SourceEntry {
            key,
            sender,
            stamp: content.stamp.clone(),
            fresh_until,
            asked_at,
            learnt_ttr: Some(learnt_ttr),
        });
        if let Some(oldest) = (listings.len() > MAX_LISTINGS).then(|| listings[0].key) {
            self.unlist(oldest);
        }
        self.by_listing.insert(key, file);
        Some(FileSlot { file, sender })
    }

    /// The source stood by its word when asked at `asked_at`.
    /// Returns the new time to refresh, unless the copy at `place` is no longer the listed one.
    pub fn confirm(
        &mut self,
        asked_at: Time,
        key: SourceKey,
        place: FileSlot,
        stated_ttr: Option<Duration>,
    ) -> Option<Duration> {
        let listing =
            self.files.get_mut(&place.file)?.listing(key).filter(|listing| listing.sender == place.sender)?;
        let mut learnt = listing.learnt_ttr.unwrap_or(self.policy.first_ttr());
        if asked_at >= listing.fresh_until && key.name.is_some() {
            learnt = self.policy.ttr_after_poll(learnt, 0);
            self.metrics.polls[Finding::Unchanged].inc();
        }
        let time_to_refresh = self.policy.download_ttr(stated_ttr, learnt);
        (listing.fresh_until, listing.learnt_ttr) = (asked_at + time_to_refresh, Some(learnt));
        listing.asked_at = asked_at;
        Some(time_to_refresh)
    }

    pub fn shorten(&mut self, key: SourceKey, fresh_until: Time) {
        if let Some(listing) = self.by_listing.get(&key).and_then(|id| self.files.get_mut(id)?.listing(key)) {
            listing.fresh_until = listing.fresh_until.min(fresh_until);
        }
    }

    pub fn hashes_named(&self, name: &[u8]) -> BTreeSet<Sha1> {
        self.named(name).filter_map(|(_, file)| self.files.get(&file)?.hash).collect()
    }

    /// The source has another version now, or none.
    pub fn invalidate(&mut self, key: SourceKey, versions_missed: u32) {
        if let Some(ttr) = self.learnt_ttr(key).filter(|_| key.name.is_some()) {
            self.metrics.polls[Finding::Changed].inc();
            self.save_ttr(key, self.policy.ttr_after_poll(ttr, versions_missed));
        }
        self.unlist(key);
    }

    /// Returns the number of files dropped, with all their names.
    pub fn remove_selected(&mut self, filter: PurgeFilter<'_>) -> usize {
        let files: BTreeSet<FileId> = match filter {
            PurgeFilter::All => self.files.keys().copied().collect(),
            PurgeFilter::Hash(hash) => self.by_hash.get(&hash).copied().into_iter().collect(),
            PurgeFilter::File(name) => self.named(name).map(|(_, file)| file).collect(),
            PurgeFilter::Search(_) | PurgeFilter::Neighbor(..) => BTreeSet::new(),
        };
        files.iter().for_each(|&file| self.remove(file));
        files.len()
    }

    /// Returns the number of names dropped.
    pub fn purge(&mut self, notice: &Invalidation<'_>) -> usize {
        let is_outdated = |&key: &SourceKey| {
            self.listed(key)
                .is_some_and(|(_, listing)| consistency::outdates(notice, listing.stamp.version()))
        };
        let outdated: Vec<_> = self.named(notice.name).map(|(key, _)| key).filter(is_outdated).collect();
        for &key in &outdated {
            if let Some(ttr) = self.learnt_ttr(key) {
                self.save_ttr(key, self.policy.ttr_after_invalidation(ttr));
            }
            self.unlist(key);
            self.metrics.purges.inc();
        }
        outdated.len()
    }

    fn named(&self, name: &[u8]) -> impl Iterator<Item = (SourceKey, FileId)> {
        let name = Digest::of_name(name);
        self.by_listing
            .range(SourceKey::first_of(name)..)
            .map(|(&key, &file)| (key, file))
            .take_while(move |(key, _)| key.name == Some(name))
    }

    /// Takes back a source's word. A file that is known by no hash goes with it.
    pub(crate) fn unlist(&mut self, key: SourceKey) {
        let Some(record) = self.by_listing.remove(&key).and_then(|id| self.files.get_mut(&id)) else {
            return;
        };
        record.listings.retain(|listing| listing.key != key);
        if let (None, file) = (record.hash, record.id) {
            self.remove(file);
        }
    }

    fn learnt_ttr(&self, key: SourceKey) -> Option<Duration> {
        Some(self.listed(key)?.1.learnt_ttr.unwrap_or(self.policy.first_ttr()))
    }

    fn save_ttr(&mut self, key: SourceKey, ttr: Duration) {
        self.inherited_ttrs.put(key, ttr);
        if self.inherited_ttrs.len() > MAX_INHERITED_TTRS {
            self.inherited_ttrs.pop_lru();
        }
    }
}
