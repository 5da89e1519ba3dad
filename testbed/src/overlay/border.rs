//! Where the simulation's messages become real ones, and pass the product's own core.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use anyhow::Result;
use hitgate::simulation::{Side, VirtualGateway};
use hitgate::wire::{Extensions, Frame, Ggep, Hit, Message, Muid, Query, ServentId, Terms, Trailer, Ttl};

use super::Mode;
use super::network::{Body, Packet};
use super::world::{Node, World};

const FLAGS: u16 = 0x8000;
const OUT_OF_BAND: u16 = 0x0400;

pub(super) struct Border<'a> {
    world: &'a World,
    /// The servents below this number are inside.
    inside: Node,
    /// `None` in the twin, where every message passes.
    gateway: Option<VirtualGateway>,
}

impl<'a> Border<'a> {
    pub(super) fn new(world: &'a World, inside: Node, settings: Option<&str>) -> Result<Self> {
        Ok(Self { world, inside, gateway: settings.map(VirtualGateway::new).transpose()? })
    }

    pub(super) fn is_inside(&self, node: Node) -> bool {
        node < self.inside
    }

    pub(super) fn is_crossed_by(&self, link: u32) -> bool {
        let [a, b] = self.world.links[link as usize];
        self.is_inside(a) != self.is_inside(b)
    }

    pub(super) fn open(&mut self, link: u32) {
        let [inside, outside] = [Side::Inside, Side::Outside].map(|side| address(self.end(link, side)));
        self.gateway.iter_mut().for_each(|gateway| gateway.open(link.into(), inside, outside));
    }

    pub(super) fn close(&mut self, now: Duration, link: u32) -> Vec<Packet> {
        self.gateway.iter_mut().for_each(|gateway| gateway.close(now, link.into()));
        self.output(None)
    }

    pub(super) fn expire(&mut self, now: Duration) -> Vec<Packet> {
        self.gateway.iter_mut().for_each(|gateway| gateway.expire(now));
        self.output(None)
    }

    /// The neighbour tells how many files it shares. In ultrapeer mode handshakes would show that this says nothing.
    pub(super) fn pong(&mut self, now: Duration, link: u32) {
        let files = u8::from(self.world.is_sharer[self.end(link, Side::Outside) as usize]);
        if let Some(gateway) = self.gateway.as_mut().filter(|_| self.world.mode == Mode::Flat) {
            let payload = [&[0; 6][..], &[files, 0, 0, 0], &[0; 4]].concat();
            gateway.send(now, link.into(), Side::Outside, &Message::new(Muid([0; 16]), Frame::PONG, payload));
            gateway.take_output();
        }
    }

    /// Returns all that leaves the gateway because of it.
    pub(super) fn pass(&mut self, now: Duration, packet: Packet) -> Vec<Packet> {
        let from = if self.is_inside(packet.to) { Side::Outside } else { Side::Inside };
        let message = self.gateway.is_some().then(|| self.encode(packet));
        let Some((gateway, message)) = self.gateway.as_mut().zip(message) else { return vec![packet] };
        gateway.send(now, packet.link.into(), from, &message);
        self.output(Some(packet))
    }

    fn output(&mut self, cause: Option<Packet>) -> Vec<Packet> {
        let output = self.gateway.as_mut().map(VirtualGateway::take_output).unwrap_or_default();
        let decode = |(link, to, message): (u64, Side, Message)| {
            let (link, search) = (link as u32, u32::from_le_bytes(*message.muid.0.first_chunk()?));
            let body = match message.code {
                Frame::QUERY => Body::Query {
                    ttl: message.ttl.0,
                    is_out_of_band: Query::parse(&message.payload)?.terms
                        == Terms::Flags(FLAGS | OUT_OF_BAND),
                },
                _ => {
                    let source = Node::from_le_bytes(*Hit::parse(&message.payload)?.servent.0.first_chunk()?);
                    let relayed = cause.filter(|cause| {
                        (cause.search, cause.link) == (search, link) && matches!(cause.body, Body::Hit { .. })
                    });
                    relayed.map_or(Body::Hit { source, is_served: true }, |cause| cause.body)
                }
            };
            Some(Packet { search, link, to: self.end(link, to), hops: message.hops, body })
        };
        output
            .into_iter()
            .map(decode)
            .map(|packet| packet.expect("only what was encoded comes out"))
            .collect()
    }

    fn encode(&self, Packet { search, hops, body, .. }: Packet) -> Message {
        let (muid, search) = (Muid(u128::from(search).to_le_bytes()), self.world.searches[search as usize]);
        let (artist, title, is_modern) = (search.file / 16, search.file, self.world.mode == Mode::Ultrapeer);
        let (code, ttl, payload) = match body {
            Body::Query { ttl, is_out_of_band } => {
                let text = match search.spelling {
                    0 => format!("artist{artist} title{title}"),
                    1 => format!("Artist{artist} Title{title}"),
                    2 => format!("title{title} artist{artist}"),
                    _ => format!("artist{artist}  title{title} "),
                };
                let terms = if is_modern {
                    Terms::Flags(FLAGS | if is_out_of_band { OUT_OF_BAND } else { 0 })
                } else {
                    Terms::MinSpeed(0)
                };
                (
                    Frame::QUERY,
                    ttl,
                    Query { terms, text: text.as_bytes(), extensions: Extensions::default() }.to_vec(),
                )
            }
            Body::Hit { source, .. } => {
                let trailer = match (self.world.is_firewalled[source as usize], is_modern) {
                    (false, _) => Vec::new(),
                    (true, false) => b"SIMU\x02\x01\x01".to_vec(),
                    (true, true) => [&b"SIMU\x02\x21\x21"[..], &Ggep::encode(&[("PUSH", &[1; 6])])].concat(),
                };
                let (name, servent) = (
                    format!("artist{artist} - title{title}.ogg"),
                    ServentId(u128::from(source).to_le_bytes()),
                );
                (Frame::HIT, 7, Hit { servent, trailer: Trailer(&trailer), ..Hit::listing([&name]) }.to_vec())
            }
        };
        Message { muid, code, ttl: Ttl(ttl), hops, payload }
    }

    fn end(&self, link: u32, side: Side) -> Node {
        let [a, b] = self.world.links[link as usize];
        if self.is_inside(a) == (side == Side::Inside) { a } else { b }
    }
}

fn address(node: Node) -> SocketAddr {
    SocketAddrV4::new(Ipv4Addr::from_bits(0x0A00_0000 + node), 6346).into()
}
