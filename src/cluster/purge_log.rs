//! Follows the purge log, and carries out what the other gateways have put there.
//!
//! A page starts with the last record of the page before. If it does not, the log was flushed, has moved on too far,
//! or has lost its end in a failover. It is then read from its start, and every entry is dropped unless the last
//! record that was applied turns up.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use hitgate_core::cache::PurgeFilter;
use humantime::format_rfc3339_seconds;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use super::Cluster;
use super::metrics::Direction;
use super::outgoing::Outgoing;
use super::purge::{Position, PurgeRecord};
use super::recent_purges::RecentPurges;

/// In milliseconds. No later date can be written.
const YEAR_9999: u64 = 253_370_764_800_000;

#[derive(Default)]
pub(super) struct LogCursor {
    writing: Writing,
    /// What is being read is known to follow on from what was applied.
    is_continuous: bool,
}

/// How far this gateway's own records have got. One batch is on its way at a time.
#[derive(Clone, Copy, Default)]
enum Writing {
    /// All that were waiting before the last round are in the log, and have been read back.
    #[default]
    Done,
    /// Some may still be waiting.
    Backlog,
    /// A batch is in the log, and has not been read back yet.
    Logged { count: usize, is_last_batch: bool },
}

impl LogCursor {
    /// The records that the next round is to write, `at_most` of them.
    pub(super) fn next_to_log(&mut self, outgoing: &mut Outgoing, at_most: usize) -> Vec<Vec<u8>> {
        if let Writing::Logged { is_last_batch, .. } = &mut self.writing {
            // More may have come while the batch was being read back.
            *is_last_batch = false;
            return Vec::new();
        }
        self.writing = Writing::Done;
        outgoing.next(at_most)
    }

    /// The round has written `count` records, of `at_most` that it could have.
    pub(super) fn note_logged(&mut self, count: usize, at_most: usize) {
        if count > 0 {
            self.writing = Writing::Logged { count, is_last_batch: count < at_most };
        }
    }

    /// Whether records that were waiting before the last round may not be in the log yet.
    pub(super) fn has_backlog(&self) -> bool {
        matches!(self.writing, Writing::Backlog | Writing::Logged { is_last_batch: false, .. })
    }

    /// True once the whole log is applied.
    pub(super) async fn apply(
        &mut self,
        cluster: &Arc<Cluster>,
        mut page: Vec<(Position, Vec<u8>)>,
        is_last_page: bool,
    ) -> bool {
        let applied_up_to = cluster.applied_up_to();
        let (first, last) = {
            let mut recent_purges = cluster.purges.recent.lock();
            let known = recent_purges.last();
            if known.is_some() && known != page.first().map(|(position, _)| *position) {
                (*recent_purges, self.is_continuous) = (RecentPurges::default(), false);
                return false;
            }
            page.drain(..usize::from(known.is_some()));
            for (position, record) in &page {
                recent_purges.add(*position, record);
            }
            (recent_purges.first(), recent_purges.last())
        };
        self.is_continuous |= page.iter().any(|(position, _)| Some(*position) == applied_up_to);
        page.retain(|(position, record)| match applied_up_to {
            Some(applied_up_to) => *position > applied_up_to,
            None => is_worth_repeating(*position, record),
        });
        let has_gap = is_last_page && !self.is_continuous;
        if has_gap && applied_up_to.is_some() && first <= applied_up_to {
            // The others may never have seen the records that are gone.
            cluster.log(PurgeRecord::Unknown);
        }
        if has_gap || !page.is_empty() {
            let cluster = cluster.clone();
            if let Err(error) = spawn_blocking(move || cluster.apply_records(&page, has_gap)).await {
                error!("a purge failed: {error}");
            }
        }
        self.is_continuous |= is_last_page;
        if self.is_continuous {
            *cluster.purges.applied_up_to.lock() = last;
        }
        if is_last_page && let Writing::Logged { count, is_last_batch } = self.writing {
            cluster.purges.outgoing.lock().confirm(count);
            self.writing = if is_last_batch { Writing::Done } else { Writing::Backlog };
        }
        is_last_page
    }
}

/// A gateway that has no position starts with no entries, but its store may have missed any command in the log.
/// Those for one file cost little to repeat. The others would empty the store at every start.
fn is_worth_repeating(position: Position, record: &[u8]) -> bool {
    let purge = PurgeRecord::from_record(record).0;
    if purge == PurgeRecord::Command(PurgeFilter::All) {
        let at = UNIX_EPOCH + Duration::from_millis(position.0.min(YEAR_9999));
        info!(
            "if this gateway was down at {}, its store has missed a purge of everything",
            format_rfc3339_seconds(at)
        );
    }
    matches!(purge, PurgeRecord::Command(PurgeFilter::File(_) | PurgeFilter::Hash(_)))
}

impl Cluster {
    /// Carries out the other gateways' purges. It blocks.
    fn apply_records(&self, records: &[(Position, Vec<u8>)], mut has_gap: bool) {
        for (purge, by) in records.iter().map(|(_, record)| PurgeRecord::from_record(record)) {
            match purge {
                _ if by == Some(self.lease.id) => continue,
                PurgeRecord::Invalidation(invalidation) => {
                    self.purges.outgoing.lock().is_new(self.local.clock.now(), &invalidation);
                    self.local.invalidate(&invalidation);
                }
                PurgeRecord::Command(filter) => {
                    self.purge_here(filter);
                }
                PurgeRecord::Unknown => {
                    has_gap = true;
                    continue;
                }
            }
            self.metrics.purges[Direction::Received].inc();
        }
        if has_gap {
            let dropped = self.local.gateway.cache.purge_matching(PurgeFilter::All);
            self.local.mark_names_stale();
            if self.applied_up_to().is_some() {
                self.metrics.fresh_starts.inc();
                warn!("dropped all {dropped} entries, because the shared log may lack a purge");
            }
        }
    }
}
