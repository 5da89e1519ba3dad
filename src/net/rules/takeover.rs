//! The rules that show the daemon a connection's opening, and that give it the packets of one that it took over.
//!
//! No set lists the links. A link is known by its two sockets and by its conntrack labels, so nothing of it outlasts
//! the daemon. Labels are used rather than the connection mark, which firewalls overwrite and route by.

use std::time::Duration;

use hitgate_core::rewrite::CACHE_PORT;

use super::divert;
use super::table::Table;

/// An offered connection's packets are dropped for this long. That is just short of TCP's first retransmission.
const HOLD: Duration = Duration::from_millis(190);

/// The connection's SYN was logged.
const WATCHED: u8 = 124;
/// Its first payload has been seen.
const SPOKEN: u8 = 125;
/// That payload was Gnutella's, and was logged and dropped.
const OFFERED: u8 = 126;
/// A socket of the daemon has sent a packet in it.
const TAKEN: u8 = 127;

/// The log prefix of a SYN or SYN-ACK whose addresses and ports belong to a socket of the daemon.
pub(in crate::net) const PORTS_IN_USE: &str = "ports in use";

pub(super) fn add(table: &mut Table<'_>) {
    deliver(table);
    watch(table);
    offer(table);
    datagrams(table);
    if table.settings.takes_cache_port {
        divert::divert_first_syn(table);
        divert::hand_to_listener(table);
        // A SYN that is diverted has arrived only once it is answered.
        table.chain("note_syn", "$nfproto counter name diverted$v");
        table.chain(
            "after_output",
            "tcp flags & (syn | ack) == syn | ack $nfproto socket transparent 1 counter name delivered$v",
        );
    }
}

/// Both halves of a link have the same addresses and ports. The outside half keeps the conntrack entry, and so the
/// site's NAT. The inside half, whose socket has hitgate's mark, is not tracked.
fn deliver(table: &mut Table<'_>) {
    table.chain(
        "untrack",
        "type filter hook prerouting priority raw; policy accept;
         $ip saddr $inside meta l4proto { tcp, icmp, icmpv6 } socket mark & $mark == $mark notrack",
    );
    table.chain(
        "prerouting",
        &format!(
            "type filter hook prerouting priority 1000; policy accept;
             ct state untracked socket mark & $mark == $mark goto deliver
             ct label {TAKEN} socket transparent 1 goto deliver
             # `wildcard` passes over what is left of an earlier link with the same ports.
             ct label {OFFERED} socket transparent 1 socket wildcard 0 goto deliver
             ct state invalid socket transparent 1 goto deliver
             # The kernel drops a handshake that meets an earlier link in TIME_WAIT, until the daemon ends that.
             tcp flags & syn == syn socket transparent 1 log prefix \"{PORTS_IN_USE}\" group $port snaplen 160 queue-threshold 1
             meta l4proto udp udp sport >= 1024 udp dport >= 1024 goto datagram"
        ),
    );
    table.chain("deliver", "meta mark set meta mark | $mark\n$nfproto counter name diverted$v\naccept");
    table.chain(
        "after_input",
        "type filter hook input priority 1000; policy accept;
         tcp flags & (syn | ack) == syn accept
         $nfproto meta mark & $mark == $mark counter name delivered$v accept
         $nfproto ct state untracked socket transparent 1 counter name delivered$v accept",
    );
    table.chain("after_input", &format!("$nfproto ct label {TAKEN} counter name delivered$v"));
    table.chain(
        "before_output",
        "type filter hook output priority raw; policy accept;
         meta l4proto tcp meta mark & $mark == $mark notrack
         $nfproto meta l4proto tcp socket transparent 1 counter name sent$v",
    );
    table.chain(
        "after_output",
        &format!(
            "type filter hook output priority 1000; policy accept;
             $nfproto meta l4proto tcp socket transparent 1 counter name left$v ct label set {TAKEN}"
        ),
    );
}

/// Follows a forwarded connection from its SYN to its first payload.
fn watch(table: &mut Table<'_>) {
    table.chain(
        "forward",
        &format!(
            "type filter hook forward priority 1000; policy accept;
             # Without its routing rule, a packet for the daemon would reach the far end and reset the link.
             meta mark & $mark == $mark drop
             meta l4proto != tcp accept
             ct label {TAKEN} goto ended
             ct label {OFFERED} goto hold
             ct label {SPOKEN} accept
             ct label {WATCHED} goto watched
             tcp flags & (syn | ack) == syn tcp dport @leased_ports goto new_connection"
        ),
    );
    table.chain(
        "ended",
        "# One half of the link has closed. Its late packets must not reach the other, whose byte count differs.
         tcp flags & (syn | ack) == syn accept
         reject with tcp reset",
    );
    table.chain(
        "new_connection",
        "$ip saddr @excluded$v return
         $ip daddr @excluded$v return
         $ip saddr @crowded$v return
         $ip daddr @crowded$v return
         $ip saddr $inside goto outbound",
    );
    if table.settings.inbound {
        table.chain("new_connection", "$ip daddr $inside goto begin_watch");
    }
    table.skip_inside_destinations("outbound");
    table.chain(
        "outbound",
        "# The daemon could not match the two halves of a connection whose outside end is translated.
         ct status & dnat == 0 goto begin_watch",
    );
    if table.settings.takes_cache_port {
        table.chain("begin_watch", &format!("tcp dport {CACHE_PORT} $ip saddr $inside return"));
    }
    table.chain("begin_watch", &format!("ct label set {WATCHED} log group $port snaplen 160"));
    table.chain(
        "watched",
        &format!(
            "tcp flags & syn == syn log group $port snaplen 160 accept
             tcp flags & (fin | rst) != 0 ct label set {SPOKEN} accept
             @ih,0,8 0-255 ct label set {SPOKEN} ct direction original tcp dport @leased_ports goto first_payload"
        ),
    );
}

fn offer(table: &mut Table<'_>) {
    table.declare(&format!(
        "set held$v {{ type $flow_type; flags dynamic, timeout; timeout {}ms; size 16384; }}
         counter declined$v {{ }}",
        HOLD.as_millis()
    ));
    table.chain("first_payload", "$ip saddr != $inside ct status snat return");
    table.chain(
        "first_payload",
        &format!("# \"GNUTELLA CONNECT\"\n{} goto offer", starts_with("GNUTELLA CONNECT")),
    );
    if table.settings.caches_downloads {
        table.chain("first_payload", "$ip saddr != $inside return");
        for request in ["GET /uri-res/N2R", "HEAD /uri-res/N2"] {
            table.chain("first_payload", &format!("# {request:?}\n{} goto offer", starts_with(request)));
        }
        for request in ["GET /get/", "HEAD /get/"] {
            let digit = format!("@ih,{},8 0x30-0x39", request.len() * 8);
            table.chain(
                "first_payload",
                &format!("# {request:?} and a digit\n{} {digit} goto offer", starts_with(request)),
            );
        }
    }
    table.chain(
        "offer",
        &format!("add @held$v {{ $flow }} ct label set {OFFERED} log group $port queue-threshold 1 drop"),
    );
    table.chain(
        "hold",
        "# Nothing passes while the daemon decides. If it does not take the connection, a retransmission goes direct.
         $flow @held$v drop
         $reversed @held$v drop
         $nfproto counter name declined$v",
    );
}

/// Counts Gnutella's UDP, and logs what may announce or carry out-of-band hits.
fn datagrams(table: &mut Table<'_>) {
    table.declare("counter udp$v { }");
    table.chain(
        "datagram",
        &format!(
            "# The semi-reliable layer, and then a bare header: its type, a small TTL and hop count, and a 16-bit length.
             {} goto gnutella_datagram
             @ih,128,8 {{ 0x00, 0x01, 0x31, 0x32, 0x40, 0x44, 0x80, 0x81 }} @ih,136,8 {{ 0x01-0x0f, 0x81-0x8f }} @ih,144,8 < 16 @ih,168,16 0 goto gnutella_datagram",
            starts_with("GTA")
        ),
    );
    table.chain(
        "gnutella_datagram",
        &format!(
            "$nfproto counter name udp$v
             {} log group $port queue-threshold 1 accept
             @ih,128,8 {{ 0x31, 0x81 }} log group $port queue-threshold 1",
            starts_with("GTA")
        ),
    );
}

fn starts_with(text: &str) -> String {
    format!("@ih,0,{} 0x{}", text.len() * 8, data_encoding::HEXLOWER.encode(text.as_bytes()))
}
