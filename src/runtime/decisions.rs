//! Each decision as it is made, for whoever is watching. It costs nothing while no one is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use serde::Serialize;
use tokio::sync::broadcast::{self, Receiver, Sender};

/// A watcher that falls further behind misses some, and is told so.
const BACKLOG: usize = 4096;

#[derive(Clone)]
pub(crate) struct Decisions {
    sender: Sender<Decision>,
    watchers: Arc<AtomicUsize>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Decision {
    #[serde(skip)]
    pub(crate) at: SystemTime,
    pub(crate) kind: &'static str,
    pub(crate) servent: SocketAddr,
    pub(crate) neighbor: SocketAddr,
    pub(crate) outcome: &'static str,
    pub(crate) reason: &'static str,
    /// For a query that an entry answers: the results that it got at once, and the entry's age.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) results: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) age_seconds: Option<u64>,
    /// A peer's private text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) text: Option<String>,
}

pub(crate) struct Watcher {
    pub(crate) receiver: Receiver<Decision>,
    watchers: Arc<AtomicUsize>,
}

impl Decisions {
    pub(crate) fn new() -> Self {
        Self { sender: broadcast::channel(BACKLOG).0, watchers: Arc::default() }
    }

    pub(crate) fn tell(&self, decision: impl FnOnce() -> Decision) {
        // The channel's own count is behind a lock, which the path of a message must not take.
        if self.watchers.load(Relaxed) > 0 {
            let _ = self.sender.send(decision());
        }
    }

    pub(crate) fn watch(&self) -> Watcher {
        self.watchers.fetch_add(1, Relaxed);
        Watcher { receiver: self.sender.subscribe(), watchers: self.watchers.clone() }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.watchers.fetch_sub(1, Relaxed);
    }
}

/// As much of a peer's text as is worth showing.
pub(crate) fn excerpt(text: &[u8]) -> Option<String> {
    Some(String::from_utf8_lossy(&text[..text.len().min(200)]).into_owned())
}
