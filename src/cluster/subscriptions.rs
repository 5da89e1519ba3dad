//! Has the engine send each refreshed entry of the keys that this gateway is asked for often.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc::Receiver;
use tokio::time::{MissedTickBehavior, interval};

use super::Cluster;
use super::figures::Way;
use super::shared::SharedKey;
use crate::cache::Place;
use crate::time::Time;

pub(super) const MAX_EVENTS: usize = 256;
const MAX_SUBSCRIPTIONS: usize = 16_384;
/// The engine hears of new and faded interest this often, and of at most so much each time.
const TENDING: Duration = Duration::from_millis(100);
const MAX_CHANGES: usize = 512;

pub(super) enum Event {
    /// Until then, unless it is wanted again.
    Wanted(SharedKey, Place, Time),
    /// A channel, and the entry that came by it.
    Sent(Vec<u8>, Vec<u8>),
    /// A new connection has no subscriptions.
    Connected,
}

struct Subscription {
    key: SharedKey,
    place: Place,
    until: Time,
    is_active: bool,
}

impl Cluster {
    pub(super) async fn keep_subscriptions(self: Arc<Self>, mut events: Receiver<Event>) {
        let (mut wanted, mut ticks) = (HashMap::<String, Subscription>::new(), interval(TENDING));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let event = tokio::select! {
                Some(event) = events.recv() => event,
                _ = ticks.tick(), if !wanted.is_empty() => {
                    self.tend(&mut wanted).await;
                    continue;
                }
            };
            match event {
                Event::Wanted(key, place, until) => {
                    let channel = self.keys.name(key);
                    if let Some(known) = wanted.get_mut(&channel) {
                        known.until = until;
                    } else if wanted.len() < MAX_SUBSCRIPTIONS {
                        wanted.insert(channel, Subscription { key, place, until, is_active: false });
                    }
                }
                Event::Sent(channel, entry) => {
                    if let Some(known) = str::from_utf8(&channel).ok().and_then(|channel| wanted.get(channel))
                        && let Some(contact) = self.contact.load_full()
                        && self.take(&contact, known.key, &known.place, &entry)
                    {
                        self.figures.entries[Way::Received].inc();
                    }
                }
                Event::Connected => wanted.values_mut().for_each(|known| known.is_active = false),
            }
        }
    }

    /// Brings the engine's subscriptions in line with those that are wanted.
    async fn tend(&self, wanted: &mut HashMap<String, Subscription>) {
        let (now, contact) = (self.clock.now(), self.contact.load_full());
        if let Some(connection) = contact.as_ref().map(|contact| &contact.connection) {
            let out_of_line = wanted.iter_mut().filter(|(_, known)| known.is_active != (now < known.until));
            let changes = out_of_line.take(MAX_CHANGES).map(async |(channel, known)| {
                let changed = match known.is_active {
                    true => connection.unsubscribe(channel).await,
                    false => connection.subscribe(channel).await,
                };
                known.is_active ^= changed.is_ok();
            });
            join_all(changes.collect::<Vec<_>>()).await;
        } else {
            wanted.values_mut().for_each(|known| known.is_active = false);
        }
        wanted.retain(|_, known| known.is_active || now < known.until);
        self.figures.subscriptions.set(wanted.values().filter(|known| known.is_active).count() as i64);
    }
}
