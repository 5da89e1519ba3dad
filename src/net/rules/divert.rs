//! The rules that hand a connection to the daemon's listener at its SYN, and that count whether this works.
//!
//! Priority 1000 puts a chain after the site's own, so that their NAT, marks and verdicts come first.

use hitgate_core::rewrite::{CACHE_PORT, GNUTELLA_PORT};

use super::table::Table;
use crate::net::settings::{Family, Mode};

pub(super) fn tproxy(table: &mut Table<'_>) {
    table.chain("prerouting", "type filter hook prerouting priority 1000; policy accept;");
    // The SYN comes first, since `tproxy` then ends the TIME_WAIT of an earlier link with the same ports.
    divert_first_syn(table);
    table.chain(
        "prerouting",
        "# Packets of the daemon's own sockets, and ICMP errors about them.
         meta l4proto { tcp, icmp, icmpv6 } socket transparent 1 meta mark set meta mark | $mark accept",
    );
    table.chain(
        "forward",
        "type filter hook forward priority 1000; policy accept;
         # Without its routing rule, a packet for the daemon would reach the far end and reset the link.
         meta mark & $mark == $mark drop",
    );
    hand_to_listener(table);
    count_handshakes(table);
}

/// Adds to the chain `prerouting` what diverts the ports in `leased_ports`, or with takeover only the cache's port.
pub(super) fn divert_first_syn(table: &mut Table<'_>) {
    let port = if table.settings.mode == Mode::Takeover {
        format!("tcp dport {CACHE_PORT} ")
    } else {
        String::new()
    };
    table.chain(
        "prerouting",
        &format!(
            "# Only a first SYN is taken, not one of the daemon's own that a router sends back.
             tcp flags & (syn | ack) == syn {port}tcp dport @leased_ports ct status & confirmed == 0 jump admit"
        ),
    );
}

/// Adds the chains that [`divert_first_syn`] leads to, and what diverts the rest of the handshake.
pub(super) fn hand_to_listener(table: &mut Table<'_>) {
    table.chain(
        "prerouting",
        "# The last ACK of the TCP handshake, which has no socket of its own yet.
         ct mark & $mark == $mark goto divert",
    );
    admit(table);
    table.chain(
        "divert",
        "# With no daemon listening, tproxy fails and the packet is forwarded.
         $ip saddr $inside meta l4proto tcp tproxy $ip to $loopback:$port ct mark set ct mark | $mark meta mark set meta mark | $mark accept",
    );
}

pub(super) fn redirect(table: &mut Table<'_>) {
    table.chain(
        "prerouting",
        "type nat hook prerouting priority dstnat + 1; policy accept;
         tcp dport @leased_ports goto admit",
    );
    admit(table);
    table.chain(
        "divert",
        "# With no daemon listening, tproxy fails and nothing is redirected.
         $ip saddr $inside meta l4proto tcp tproxy $ip to :$port ct mark set ct mark | $mark redirect to :$port",
    );
    count_handshakes(table);
}

/// The chain `admit` returns for a new connection that is to go direct.
fn admit(table: &mut Table<'_>) {
    table.declare(
        "# While the daemon's dials go unanswered, some connections go direct, to show whether the neighbours are dead.
         set suspect_ports { type inet_service; flags interval, timeout; }
         set sampled_ports { type inet_service; flags interval, timeout; }
         set unanswered$v { type $address; flags timeout; }
         set answered$v { type $flow_type; flags dynamic, timeout; timeout 3s; size 16; }
         # The site's packet mark of each diverted SYN, by its sequence number. An IPv6 address and port are too long a key for nft 1.0.
         map marks$v { typeof tcp sequence : meta mark; flags dynamic, timeout; timeout 15s; size 65536; }",
    );
    table.chain("admit", "fib daddr type local return");
    table.skip_inside_destinations("admit");
    table.chain(
        "admit",
        "$ip saddr @crowded$v return
         $ip saddr @excluded$v return
         $ip daddr @excluded$v return
         $ip daddr @unanswered$v return
         tcp dport @sampled_ports numgen inc mod 4 == 3 return
         goto divert",
    );
    table.chain(
        "note_handshake",
        "type filter hook prerouting priority 1001; policy accept;
         tcp flags & (syn | ack) == syn ct mark & $mark == $mark goto note_syn
         tcp flags & (syn | ack) == syn | ack tcp sport @suspect_ports ct direction reply goto note_answer",
    );
    table.chain(
        "note_syn",
        "meta mark | $mark != $mark $nfproto update @marks$v { tcp sequence : meta mark }",
    );
    table.chain(
        "note_answer",
        "$ip daddr $inside $ip daddr != @excluded$v $ip saddr != @excluded$v update @answered$v { $reversed }",
    );
}

/// Every diverted SYN must get a SYN-ACK, and every SYN of the daemon's must leave.
fn count_handshakes(table: &mut Table<'_>) {
    table.chain("note_syn", "$nfproto counter name diverted$v");
    table.chain(
        "before_output",
        "type filter hook output priority raw; policy accept;
         tcp flags & (syn | ack) == syn $nfproto socket transparent 1 counter name sent$v",
    );
    table.chain(
        "after_output",
        "type filter hook output priority 1000; policy accept;
         tcp flags & syn != syn accept
         tcp flags & ack != ack $nfproto socket transparent 1 counter name left$v accept
         $nfproto socket transparent 1 counter name delivered$v accept
         # A SYN cookie has no socket.
         $nfproto ct mark & $mark == $mark counter name delivered$v",
    );
}

/// Rewritten hits outlive the daemon, so a connection that it does not take is sent to the source's own port.
pub(super) fn restore_port(table: &mut Table<'_>, may_divert: bool) {
    table.chain("restore_port", "type nat hook prerouting priority dstnat + 2; policy accept;");
    if may_divert && table.settings.mode != Mode::Redirect {
        table.chain("restore_port", &format!("tcp dport {CACHE_PORT} tcp dport @leased_ports jump admit"));
    }
    table
        .chain("restore_port", "# A rewritten port that the daemon does not take leads to the source's own.");
    if table.settings.families().any(|family| family == Family::V4) {
        let rule = format!(
            "ip saddr $inside ip daddr != $inside meta l4proto {{ tcp, udp }} th dport {CACHE_PORT} \
             fib daddr type != local dnat ip to ip daddr : {GNUTELLA_PORT}"
        );
        table.chain("restore_port", &table.for_family(&rule, Family::V4));
    }
}
