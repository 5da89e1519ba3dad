//! Carries letters between the tasks of different links.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use prometheus::IntCounter;
use tokio::sync::mpsc::{self, Receiver, Sender, error::TrySendError};

use super::watch::LinkFacts;
use crate::cache::{Letter, LinkId, Mail};

/// A link empties its mailbox even while its sockets are stuck, so this only has to cover a burst.
const MAILBOX_CAPACITY: usize = 16_384;

pub(super) struct Post {
    mailboxes: DashMap<LinkId, (Sender<Letter>, Arc<LinkFacts>)>,
    next_id: AtomicU64,
    undelivered: IntCounter,
}

impl Post {
    pub(super) fn new(undelivered: IntCounter) -> Self {
        Self { mailboxes: DashMap::new(), next_id: AtomicU64::new(0), undelivered }
    }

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

    pub(super) fn send(&self, mail: Vec<Mail>) {
        for Mail { to, letter } in mail {
            let Some(mailbox) = self.mailboxes.get(&to) else { continue };
            match mailbox.0.try_send(letter) {
                Err(TrySendError::Full(Letter::Hit(..))) => self.undelivered.inc(),
                // A query depends on each of the others, and only so many queries are ever kept back.
                Err(TrySendError::Full(letter)) => {
                    let mailbox = mailbox.0.clone();
                    tokio::spawn(async move { mailbox.send(letter).await.is_ok() });
                }
                _ => {}
            }
        }
    }
}
