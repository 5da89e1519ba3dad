//! One end of a link: what it has written that the gateway has yet to read, and what it makes of what it gets.

use std::io::Write;
use std::mem::take;

use bytes::{Buf, Bytes, BytesMut};
use flate2::Compression;
use flate2::write::{ZlibDecoder, ZlibEncoder};
use hitgate_wire::{Frame, Message};

pub(super) struct Peer {
    pub(super) state: State,
    pub(super) is_stalled: bool,
    in_flight: BytesMut,
    deflater: Option<ZlibEncoder<Vec<u8>>>,
    /// What is still to come of the other end's handshake.
    awaited_head: Bytes,
    inflater: Option<ZlibDecoder<Vec<u8>>>,
    unparsed: BytesMut,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Open,
    HalfClosed,
    Reset,
}

impl Peer {
    /// Each pair is a side's handshake, and whether it deflates what follows.
    pub(super) fn new((head, deflates): (&str, bool), (awaited_head, inflates): (String, bool)) -> Self {
        Self {
            state: State::Open,
            is_stalled: false,
            in_flight: head.into(),
            deflater: deflates.then(|| ZlibEncoder::new(Vec::new(), Compression::fast())),
            awaited_head: awaited_head.into(),
            inflater: inflates.then(|| ZlibDecoder::new(Vec::new())),
            unparsed: BytesMut::new(),
        }
    }

    pub(super) fn send(&mut self, message: &Message) {
        let mut bytes = message.to_vec();
        if let Some(deflater) = &mut self.deflater {
            deflater.write_all(&bytes).and_then(|()| deflater.flush()).unwrap();
            bytes = take(deflater.get_mut());
        }
        self.in_flight.extend_from_slice(&bytes);
    }

    /// Up to `most` bytes for the gateway.
    pub(super) fn give(&mut self, most: usize) -> Bytes {
        self.in_flight.split_to(most.min(self.in_flight.len())).freeze()
    }

    pub(super) fn has_unread_bytes(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// The messages that `bytes` complete.
    pub(super) fn receive(&mut self, bytes: &[u8]) -> Vec<Message> {
        let (head, rest) = bytes.split_at(bytes.len().min(self.awaited_head.len()));
        assert_eq!(head, self.awaited_head.split_to(head.len()), "the handshake was changed");
        match &mut self.inflater {
            Some(inflater) if !rest.is_empty() => {
                inflater.write_all(rest).and_then(|()| inflater.flush()).unwrap();
                self.unparsed.extend_from_slice(&take(inflater.get_mut()));
            }
            _ => self.unparsed.extend_from_slice(rest),
        }
        let mut messages = Vec::new();
        while let Some(frame) = Frame::parse(&self.unparsed).unwrap() {
            let len = frame.wire_len();
            messages.push(frame.into());
            self.unparsed.advance(len);
        }
        messages
    }

    pub(super) fn is_between_frames(&self) -> bool {
        self.awaited_head.is_empty() && self.unparsed.is_empty()
    }
}
