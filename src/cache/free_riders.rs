//! Neighbours that share nothing.
//!
//! Most queries are on their last hop, where only the neighbour itself can answer, and most servents share no file.
//! Such a query needs no entry to be answered with silence.

use std::time::Duration;

use super::{Cache, Forwarder};
use crate::time::Time;
use crate::wire::Frame;

/// Servents ping each other far more often.
const PONG_BELIEVED_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Sharing {
    #[default]
    Unknown,
    NothingUntil(Time),
    /// It has sent a hit of its own, or has leaves, so its own count of files says nothing.
    Answers,
}

impl Cache {
    pub(crate) fn on_pong(&self, now: Time, link: &Forwarder, pong: &Frame<'_>) {
        let Some(files) =
            pong.payload.get(6..10).filter(|_| self.settings.load().skip_free_riders && pong.hops == 0)
        else {
            return;
        };
        let mut sharing = link.sharing.lock();
        if *sharing != Sharing::Answers {
            *sharing = if files == [0; 4] {
                Sharing::NothingUntil(now + PONG_BELIEVED_FOR)
            } else {
                Sharing::Unknown
            };
        }
    }

    pub(crate) fn note_answers(&self, link: &Forwarder) {
        if self.settings.load().skip_free_riders {
            *link.sharing.lock() = Sharing::Answers;
        }
    }

    pub(super) fn is_futile(&self, now: Time, link: &Forwarder, query: &Frame<'_>) -> bool {
        query.ttl.0 == 1
            && self.settings.load().skip_free_riders
            && matches!(*link.sharing.lock(), Sharing::NothingUntil(end) if now < end)
    }
}
