//! Follows a handshake from the side, to learn whether and how the link can be read.

use super::{LinkKind, PerSide, Side};
use crate::wire::{Encoding, Head, HeadReader, Opening, Progress};

pub(super) struct Negotiation {
    dialler: Side,
    step: Step,
    reader: HeadReader,
    tls_offered: bool,
    pub(super) neighbor_has_leaves: bool,
    deflates: PerSide<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Connect,
    Reply,
    Confirm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Agreement {
    /// Frames follow, from each side deflated or not.
    Frames {
        deflates: PerSide<bool>,
    },
    Tunnel(LinkKind),
}

impl Negotiation {
    pub(super) fn new(dialler: Side) -> Self {
        Self {
            dialler,
            step: Step::Connect,
            reader: HeadReader::default(),
            tls_offered: false,
            neighbor_has_leaves: false,
            deflates: PerSide::default(),
        }
    }

    /// Whose turn it is.
    pub(super) fn speaker(&self) -> Side {
        if self.step == Step::Reply { self.dialler.other() } else { self.dialler }
    }

    /// Later in a handshake, bytes out of turn are the start of what follows it, and can wait.
    pub(super) fn is_spoiled_by_interruption(&self) -> bool {
        self.step == Step::Connect
    }

    /// What to call a connection that ends now.
    pub(super) fn kind_if_cut_short(&self) -> LinkKind {
        if self.step == Step::Connect { LinkKind::Other } else { LinkKind::Refused }
    }

    /// Reads on in the speaker's step. Returns how many bytes belong to it, and the agreement once there is one.
    pub(super) fn feed(&mut self, input: &[u8]) -> (usize, Option<Agreement>) {
        let tunnel = |kind| (input.len(), Some(Agreement::Tunnel(kind)));
        if self.step == Step::Connect {
            let start: Vec<u8> =
                self.reader.so_far().iter().chain(input).take(Opening::LONGEST).copied().collect();
            match Opening::sniff(&start) {
                Some(Opening::Tls) => return tunnel(LinkKind::Tls),
                Some(Opening::Http) => return tunnel(LinkKind::Http),
                Some(Opening::Other) => return tunnel(LinkKind::Other),
                Some(Opening::Gnutella) | None => {}
            }
        }
        match self.reader.feed(input) {
            Progress::Complete { head, used } => (used, self.conclude_step(&head)),
            Progress::Incomplete if self.step == Step::Connect || self.reader.could_be_reply() => {
                (input.len(), None)
            }
            Progress::Incomplete | Progress::TooLong => tunnel(LinkKind::Other),
        }
    }

    fn conclude_step(&mut self, head: &Head) -> Option<Agreement> {
        self.neighbor_has_leaves |= self.speaker() == Side::Outside && head.is_of_an_ultrapeer();
        self.tls_offered |= head.names_tls_upgrade();
        if self.step == Step::Connect {
            self.step = Step::Reply;
            return None;
        }
        if self.step == Step::Reply && head.is_old_accept() {
            return Some(Agreement::Frames { deflates: PerSide::default() });
        }
        if let Some(kind) = self.obstacle(head) {
            return Some(Agreement::Tunnel(kind));
        }
        let speaker = self.speaker();
        self.deflates[speaker] = head.encoding() == Encoding::Deflate;
        let is_last = std::mem::replace(&mut self.step, Step::Confirm) == Step::Confirm;
        is_last.then_some(Agreement::Frames { deflates: self.deflates })
    }

    /// What in a second or third step makes the link unreadable.
    fn obstacle(&self, head: &Head) -> Option<LinkKind> {
        match head.status() {
            None => Some(LinkKind::Other),
            Some(200) if self.tls_offered && head.agrees_to_upgrade() => Some(LinkKind::Tls),
            Some(200) if head.speaks_gnutella2() => Some(LinkKind::G2),
            Some(200) if head.agrees_to_upgrade() || head.speaks_other_protocol() => Some(LinkKind::Other),
            Some(200) => (head.encoding() == Encoding::Unknown).then_some(LinkKind::Other),
            Some(_) => Some(LinkKind::Refused),
        }
    }
}
