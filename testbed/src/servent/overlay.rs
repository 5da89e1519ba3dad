//! Flooding and routing.

use std::collections::HashMap;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};

use hitgate::wire::{Frame, Hit, Invalidation, Message, Muid, Query, Ttl};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::Core;
use super::name::Name;
use super::routes::{LinkId, Route, Routes};
use super::search::Gathered;

pub(super) const MAX_LINKS: usize = 32;
pub(super) const MAX_TTL: u8 = 16;
const MAX_PAYLOAD: usize = 32 << 10;

pub(super) struct Overlay {
    outboxes: HashMap<LinkId, SyncSender<Arc<Message>>>,
    joined: u64,
    routes: Routes,
    searches: HashMap<Muid, Weak<Gathered>>,
    random: ChaCha8Rng,
}

impl Overlay {
    pub(super) fn new(random: ChaCha8Rng) -> Self {
        Self {
            outboxes: HashMap::new(),
            joined: 0,
            routes: Routes::default(),
            searches: HashMap::new(),
            random,
        }
    }

    pub(super) fn links(&self) -> usize {
        self.outboxes.len()
    }

    pub(super) fn join(&mut self, outbox: SyncSender<Arc<Message>>) -> Option<LinkId> {
        (self.links() < MAX_LINKS).then(|| {
            self.joined += 1;
            self.outboxes.insert(LinkId(self.joined), outbox);
            LinkId(self.joined)
        })
    }

    pub(super) fn leave(&mut self, link: LinkId) {
        self.outboxes.remove(&link);
    }

    /// Starts a flood of its own.
    pub(super) fn broadcast(&mut self, ttl: u8, make: impl FnOnce(Muid) -> Message) -> Muid {
        let muid = Muid(self.random.random());
        self.routes.learn(muid, Route::Here);
        self.flood(Route::Here, Message { ttl: Ttl(ttl), ..make(muid) });
        muid
    }

    pub(super) fn gather(&mut self, muid: Muid, into: &Arc<Gathered>) {
        self.searches.retain(|_, search| search.strong_count() > 0);
        self.searches.insert(muid, Arc::downgrade(into));
    }

    /// Passes a flood on, and tells whether it was new.
    fn relay(&mut self, from: LinkId, message: &Message) -> bool {
        let is_new = self.routes.learn(message.muid, Route::Link(from));
        if is_new && let Some(onward) = one_hop_on(message) {
            self.flood(Route::Link(from), onward);
        }
        is_new
    }

    fn flood(&self, from: Route, message: Message) {
        let message = Arc::new(message);
        for &link in self.outboxes.keys().filter(|&&link| Route::Link(link) != from) {
            self.send(link, message.clone());
        }
    }

    fn send(&self, link: LinkId, message: impl Into<Arc<Message>>) {
        if let Some(outbox) = self.outboxes.get(&link) {
            // A neighbour that falls behind loses messages, so that it holds up no other.
            let _ = outbox.try_send(message.into());
        }
    }
}

fn one_hop_on(message: &Message) -> Option<Message> {
    let hops = message.hops.saturating_add(1);
    let ttl = message.ttl.0.saturating_sub(1).min(MAX_TTL.saturating_sub(hops));
    (ttl > 0).then(|| Message { ttl: Ttl(ttl), hops, ..message.clone() })
}

impl Core {
    pub(super) fn on_message(&self, from: LinkId, message: Message) {
        match message.code {
            _ if message.payload.len() > MAX_PAYLOAD => {}
            Frame::PING => self.on_ping(from, &message),
            Frame::QUERY => self.on_query(from, &message),
            Frame::HIT => self.on_hit(&message),
            Frame::INVALIDATION => self.on_invalidation(from, &message),
            _ => {}
        }
    }

    fn on_ping(&self, from: LinkId, ping: &Message) {
        let address = self.sockets.address;
        let payload = [&address.port().to_le_bytes()[..], &address.ip().octets(), &[0; 8]].concat();
        let ttl = Ttl(ping.hops.saturating_add(1));
        self.overlay.lock().send(from, Message { ttl, ..Message::new(ping.muid, Frame::PONG, payload) });
    }

    fn on_query(&self, from: LinkId, message: &Message) {
        let Some(query) = Query::parse(&message.payload) else { return };
        let is_new = self.overlay.lock().relay(from, message);
        if is_new && let Some(hit) = self.answer(message, &query) {
            self.overlay.lock().send(from, hit);
        }
    }

    fn on_hit(&self, message: &Message) {
        let overlay = self.overlay.lock();
        match overlay.routes.get(message.muid) {
            Some(Route::Link(link)) => {
                one_hop_on(message).into_iter().for_each(|hit| overlay.send(link, hit))
            }
            Some(Route::Here) => {
                let search = overlay.searches.get(&message.muid).and_then(Weak::upgrade);
                drop(overlay);
                if let Some(hit) = Hit::parse(&message.payload) {
                    self.take_hit(&hit, search.as_deref());
                }
            }
            None => {}
        }
    }

    fn on_invalidation(&self, from: LinkId, message: &Message) {
        let Some(notice) = Invalidation::parse(&message.payload) else { return };
        // Obeyed before it is passed on, so that no query behind it can still be answered from the old copy.
        let is_new = self.overlay.lock().routes.get(message.muid).is_none();
        if is_new
            && self.settings.push
            && let Ok(name) = Name::new(notice.name)
        {
            let is_outdated = self.library.lock().on_notice(&name, notice.origin.0, notice.version);
            if is_outdated {
                self.tell_outdated(&name);
            }
        }
        self.overlay.lock().relay(from, message);
    }
}
