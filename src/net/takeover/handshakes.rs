//! Remembers TCP handshakes until their first payload, and works out the state that each end is then in. No I/O.

use std::hash::RandomState;

use bytes::Bytes;
use lru::LruCache;

use super::packet::{Options, Segment};
use crate::net::rules::Flow;
use crate::net::sockets::Marking;

/// The oldest handshake is forgotten past this many, and its connection is left alone. They take about 7 MiB.
const CAPACITY: usize = 32_768;
/// Linux takes no smaller MSS from a program.
const MIN_SEGMENT: u16 = 88;

pub(super) struct Handshakes(LruCache<Flow, Handshake, RandomState>);

struct Handshake {
    syn: Syn,
    syn_ack: Option<Syn>,
    is_ambiguous: bool,
}

#[derive(Clone, Copy)]
struct Syn {
    /// The sequence number of the first payload byte.
    first_byte: u32,
    window: u16,
    options: Options,
    marking: Marking,
}

/// A connection whose first payload was dropped, so that the daemon may take it over.
pub(super) struct Offer {
    /// From the dialler to the answerer.
    pub(super) flow: Flow,
    pub(super) payload: Bytes,
    /// For the socket that plays the answerer, and has received the payload.
    pub(super) toward_dialler: SocketState,
    /// For the socket that plays the dialler, and has sent nothing yet.
    pub(super) toward_answerer: SocketState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SocketState {
    pub(super) send_next: u32,
    pub(super) receive_next: u32,
    pub(super) send_window: u32,
    pub(super) receive_window: u32,
    pub(super) send_scale: u8,
    pub(super) receive_scale: u8,
    pub(super) max_segment: u16,
    pub(super) uses_sack: bool,
    /// The latest timestamp that the peer has seen.
    pub(super) clock: Option<u32>,
    pub(super) marking: Marking,
}

impl Handshakes {
    pub(super) fn new() -> Self {
        Self(LruCache::unbounded_with_hasher(RandomState::new()))
    }

    /// Takes the logged segments in their order. Only a first payload whose whole handshake is known gives an offer.
    pub(super) fn on_segment(&mut self, segment: &Segment<'_>) -> Option<Offer> {
        let Segment { flow, marking, tcp, .. } = segment;
        let options = Options::parse(tcp.options())?;
        if !tcp.syn() {
            return self.0.pop(flow)?.offer(segment, options);
        }
        let syn = Syn {
            first_byte: tcp.sequence_number().wrapping_add(1),
            window: tcp.window_size(),
            options,
            marking: *marking,
        };
        if tcp.ack() {
            let handshake = self.0.peek_mut(&flow.reversed())?;
            handshake.syn_ack = (tcp.acknowledgment_number() == handshake.syn.first_byte).then_some(syn);
            return None;
        }
        match self.0.get_mut(flow) {
            Some(known) if known.syn.first_byte == syn.first_byte => {
                // If a retransmission has other options, there is no telling which of the two was answered.
                let without_clock = |options: Options| Options { timestamps: None, ..options };
                known.is_ambiguous |= without_clock(known.syn.options) != without_clock(options);
            }
            _ => {
                self.0.put(*flow, Handshake { syn, syn_ack: None, is_ambiguous: false });
                if self.0.len() > CAPACITY {
                    self.0.pop_lru();
                }
            }
        }
        None
    }
}

impl Handshake {
    fn offer(self, segment: &Segment<'_>, options: Options) -> Option<Offer> {
        let (dialler, answerer, tcp) = (self.syn, self.syn_ack?, &segment.tcp);
        let is_plain = segment.is_whole
            && tcp.ack()
            && !(tcp.fin() || tcp.rst() || tcp.urg())
            && !tcp.payload().is_empty();
        let is_first =
            (tcp.sequence_number(), tcp.acknowledgment_number()) == (dialler.first_byte, answerer.first_byte);
        let agreed_timestamps = dialler.options.timestamps.and(answerer.options.timestamps);
        if !is_plain
            || !is_first
            || self.is_ambiguous
            || answerer.options.has_unsupported
            || options.has_unsupported
            || agreed_timestamps.is_some() != options.timestamps.is_some()
        {
            return None;
        }
        let (dialler_scale, answerer_scale) =
            dialler.options.window_scale.zip(answerer.options.window_scale).unwrap_or((0, 0));
        // The window in a SYN is never scaled.
        let (dialler_window, answerer_window) =
            (u32::from(tcp.window_size()) << dialler_scale, u32::from(answerer.window));
        let default_segment = if segment.flow.to.is_ipv4() { 536 } else { 1220 };
        let max_segment = |syn: Syn| {
            Some(syn.options.max_segment.unwrap_or(default_segment)).filter(|&len| len >= MIN_SEGMENT)
        };
        let uses_sack = dialler.options.permits_sack && answerer.options.permits_sack;
        let len = tcp.payload().len() as u32;
        // The answerer may have sent its SYN-ACK again since the one that the dialler echoes.
        let answerer_clock = options
            .timestamps
            .zip(agreed_timestamps)
            .map(|(payload, syn_ack)| later(payload.echoed, syn_ack.own));
        Some(Offer {
            flow: segment.flow,
            payload: Bytes::copy_from_slice(tcp.payload()),
            toward_dialler: SocketState {
                send_next: answerer.first_byte,
                receive_next: dialler.first_byte.wrapping_add(len),
                send_window: dialler_window,
                receive_window: answerer_window.saturating_sub(len),
                send_scale: dialler_scale,
                receive_scale: answerer_scale,
                max_segment: max_segment(dialler)?,
                uses_sack,
                clock: answerer_clock,
                marking: answerer.marking,
            },
            toward_answerer: SocketState {
                send_next: dialler.first_byte,
                receive_next: answerer.first_byte,
                send_window: answerer_window,
                receive_window: dialler_window,
                send_scale: answerer_scale,
                receive_scale: dialler_scale,
                max_segment: max_segment(answerer)?,
                uses_sack,
                clock: options.timestamps.map(|timestamps| timestamps.own),
                marking: segment.marking,
            },
        })
    }
}

/// Timestamps wrap around.
fn later(one: u32, other: u32) -> u32 {
    if one.wrapping_sub(other) < 1 << 31 { one } else { other }
}

#[cfg(test)]
mod tests {
    use etherparse::{TcpHeader, TcpSlice};

    use super::*;

    const MULTIPATH: &[u8] = &[30, 4, 1, 0];

    fn feed(handshakes: &mut Handshakes, flow: Flow, header: TcpHeader, payload: &[u8]) -> Option<Offer> {
        let bytes = [&header.to_bytes()[..], payload].concat();
        let tcp = TcpSlice::from_slice(&bytes).unwrap();
        handshakes.on_segment(&Segment { flow, marking: Marking::default(), tcp, is_whole: true })
    }

    fn flow(number: u32) -> Flow {
        Flow { from: (number.to_be_bytes(), 40_000).into(), to: ([198, 18, 0, 2], 6346).into() }
    }

    fn header(sequence_number: u32, acknowledged: Option<u32>) -> TcpHeader {
        let (ack, acknowledgment_number) = (acknowledged.is_some(), acknowledged.unwrap_or(0));
        TcpHeader { ack, acknowledgment_number, ..TcpHeader::new(0, 0, sequence_number, 500) }
    }

    fn open(handshakes: &mut Handshakes, flow: Flow, agreed_options: &[u8]) {
        let mut syn_ack = TcpHeader { syn: true, ..header(70, Some(11)) };
        syn_ack.set_options_raw(agreed_options).unwrap();
        feed(handshakes, flow, TcpHeader { syn: true, ..header(10, None) }, b"");
        feed(handshakes, flow.reversed(), syn_ack, b"");
    }

    #[test]
    fn only_the_first_bytes_of_a_plain_connection_are_offered() {
        for (options, payload_header, is_offered) in [
            (&[][..], header(11, Some(71)), true),
            (&[], header(12, Some(71)), false),
            (&[], header(11, Some(72)), false),
            (&[], TcpHeader { fin: true, ..header(11, Some(71)) }, false),
            (MULTIPATH, header(11, Some(71)), false),
        ] {
            let mut handshakes = Handshakes::new();
            open(&mut handshakes, flow(1), options);
            assert_eq!(feed(&mut handshakes, flow(1), payload_header, b"GNUTELLA").is_some(), is_offered);
        }
    }

    #[test]
    fn a_syn_that_is_sent_again_with_other_options_spoils_the_offer() {
        for (options, is_offered) in [(&[][..], true), (&[3, 3, 7, 0], false)] {
            let (mut handshakes, mut again) =
                (Handshakes::new(), TcpHeader { syn: true, ..header(10, None) });
            open(&mut handshakes, flow(1), &[]);
            again.set_options_raw(options).unwrap();
            feed(&mut handshakes, flow(1), again, b"");
            assert_eq!(feed(&mut handshakes, flow(1), header(11, Some(71)), b"G").is_some(), is_offered);
        }
    }

    #[test]
    fn the_oldest_handshake_makes_way_for_a_new_one() {
        let mut handshakes = Handshakes::new();
        for number in 0..=CAPACITY as u32 {
            open(&mut handshakes, flow(number), &[]);
        }
        assert_eq!(handshakes.0.len(), CAPACITY);
        let is_offered =
            [0, 1].map(|number| feed(&mut handshakes, flow(number), header(11, Some(71)), b"G").is_some());
        assert_eq!(is_offered, [false, true]);
    }
}
