//! Carries letters between the tasks of different links.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use tokio::sync::mpsc::{self, Receiver, Sender, error::TrySendError};

use super::watch::LinkFacts;
use crate::cache::{FollowedHit, Letter, LinkId, Mail};

/// A link empties its mailbox even while its sockets are stuck, so this only has to cover a burst.
const MAILBOX_CAPACITY: usize = 16_384;

#[derive(Default)]
pub(super) struct Post {
    mailboxes: DashMap<LinkId, (Sender<Letter>, Arc<LinkFacts>)>,
    next_id: AtomicU64,
}

impl Post {
    pub(super) fn open_mailbox(&self, facts: Arc<LinkFacts>) -> (LinkId, Receiver<Letter>) {
        let id = LinkId(self.next_id.fetch_add(1, Relaxed));
        let (sender, receiver) = mpsc::channel(MAILBOX_CAPACITY);
        self.mailboxes.insert(id, (sender, facts));
        (id, receiver)
    }

    pub(super) fn close_mailbox(&self, id: LinkId) {
        self.mailboxes.remove(&id);
    }

    pub(super) fn addressees(&self) -> Vec<Arc<LinkFacts>> {
        self.mailboxes.iter().map(|mailbox| mailbox.1.clone()).collect()
    }

    /// Returns the hits for which a link's mailbox had no room.
    pub(super) fn send(&self, mail: Vec<Mail>) -> Vec<(LinkId, FollowedHit)> {
        let mut undelivered = Vec::new();
        for Mail { to, letter } in mail {
            let Some(mailbox) = self.mailboxes.get(&to) else { continue };
            match mailbox.0.try_send(letter) {
                Err(TrySendError::Full(Letter::Hit(hit))) => undelivered.push((to, hit)),
                // A query depends on each of the others, and only so many queries are ever kept back.
                Err(TrySendError::Full(letter)) => {
                    let mailbox = mailbox.0.clone();
                    tokio::spawn(async move { mailbox.send(letter).await.is_ok() });
                }
                _ => {}
            }
        }
        undelivered
    }
}
