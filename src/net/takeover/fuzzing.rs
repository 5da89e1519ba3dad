//! What must hold of any read from the packet log.

use etherparse::{PacketBuilder, TcpOptionElement};
use hitgate_wire::fuzzing::Target;

use super::handshakes::Handshakes;
use super::packet::{self, Logged, NFULA_MARK, NFULA_PAYLOAD, NFULNL_MSG_PACKET};
use crate::sys::netlink::{Request, attribute};

pub(crate) const PACKET_LOG: Target = Target { name: "packet_log", check, seeds };

fn check(input: &[u8]) -> Option<()> {
    let (mut handshakes, mut offers) = (Handshakes::new(), 0);
    for packet in packet::logged(input) {
        let Logged::Segment(segment) = packet else { continue };
        let Some(offer) = handshakes.on_segment(&segment) else { continue };
        // The two sockets must be the ends of one connection, but for the payload that only one has seen.
        let (near, far) = (offer.toward_dialler, offer.toward_answerer);
        assert_eq!(near.receive_next, far.send_next.wrapping_add(offer.payload.len() as u32));
        assert_eq!((near.send_next, near.send_window), (far.receive_next, far.receive_window));
        assert_eq!((near.send_scale, near.receive_scale), (far.receive_scale, far.send_scale));
        assert!(near.send_scale.max(far.send_scale) <= 14 && near.clock.is_some() == far.clock.is_some());
        assert!(handshakes.on_segment(&segment).is_none(), "a connection is offered once");
        offers += 1;
    }
    (offers > 0).then_some(())
}

fn seeds() -> Vec<Vec<u8>> {
    use TcpOptionElement::{MaximumSegmentSize, SelectiveAcknowledgementPermitted, Timestamp, WindowScale};
    let all = [Timestamp(7, 7), MaximumSegmentSize(1460), SelectiveAcknowledgementPermitted, WindowScale(7)];
    vec![opening(false, &all), opening(true, &all), opening(false, &[])]
}

/// A SYN, a SYN-ACK and a greeting, which has only the first of the options.
fn opening(is_ipv6: bool, options: &[TcpOptionElement]) -> Vec<u8> {
    let ip = |from: u8, to: u8| {
        if is_ipv6 {
            PacketBuilder::ipv6([from; 16], [to; 16], 64)
        } else {
            PacketBuilder::ipv4([from; 4], [to; 4], 64)
        }
    };
    let segments = [
        (ip(1, 2).tcp(40_000, 6346, u32::MAX, 500).syn().options(options), &b""[..]),
        (ip(2, 1).tcp(6346, 40_000, 90, 500).syn().ack(0).options(options), b""),
        (
            ip(1, 2).tcp(40_000, 6346, 0, 500).ack(91).options(&options[..options.len().min(1)]),
            b"GNUTELLA CONNECT/0.6\r\n",
        ),
    ];
    let mut read = Vec::new();
    for (headers, payload) in segments {
        let mut packet = Vec::new();
        headers.unwrap().write(&mut packet, payload).unwrap();
        let attributes = [attribute(NFULA_MARK, &[0, 0, 0, 1]), attribute(NFULA_PAYLOAD, &packet)].concat();
        read.extend(
            Request { kind: NFULNL_MSG_PACKET, flags: 0, family: 0, resource: 0, attributes }.to_vec(),
        );
    }
    read
}
