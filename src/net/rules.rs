//! The kernel rules that divert connections. `docs/interception.md` explains them.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::Duration;

use hitgate_core::rewrite::{CACHE_PORT, GNUTELLA_PORT};
use hitgate_core::settings::Ports;

use super::settings::{Family, InterceptSettings, Mode};
use crate::sys::kernel::{self, RoutingStep};

/// A frozen daemon takes new connections for at most this long.
pub(super) const LEASE: Duration = Duration::from_secs(10);

/// Declaring the table first makes the deletion succeed when there is none.
const DELETE_TABLE: &str = "table inet hitgate\ndelete table inet hitgate\n";

/// A file for `nft -f`, with the routing commands in its opening comment.
pub(crate) fn ruleset(settings: &InterceptSettings) -> String {
    let mut lines = vec![
        "#!/usr/sbin/nft -f".to_owned(),
        format!("# hitgate's rules for mode \"{}\", as `hitgate rules` prints them.", settings.mode),
        "# They divert nothing until a running daemon fills the set leased_ports.".to_owned(),
    ];
    if settings.mode == Mode::Tproxy {
        lines.push("# They also need this policy routing:".to_owned());
        lines.extend(routing(settings).iter().map(|step| format!("#   ip {}", step.add)));
    }
    lines.push(format!("\n{DELETE_TABLE}\ntable inet hitgate {{"));
    lines.push("\tset leased_ports { type inet_service; flags interval, timeout; }".to_owned());
    lines.push("\t# Addresses at their limit of links, whose further links go direct.".to_owned());
    for FamilySyntax { crowded, address_type, .. } in settings.families().map(FamilySyntax::of) {
        lines.push(format!("\tset {crowded} {{ type {address_type}; flags timeout; }}"));
    }
    let chains = match settings.mode {
        Mode::Tproxy | Mode::Takeover => tproxy_chains(settings),
        Mode::Redirect => redirect_chains(settings),
    };
    for (name, rules) in
        chains.into_iter().chain(settings.takes_cache_port.then(|| restoring_chain(settings)))
    {
        lines.push(format!("\n\tchain {name} {{"));
        lines.extend(rules.iter().map(|rule| format!("\t\t{rule}")));
        lines.push("\t}".to_owned());
    }
    lines.join("\n") + "\n}\n"
}

type Chain = (&'static str, Vec<String>);

fn tproxy_chains(settings: &InterceptSettings) -> Vec<Chain> {
    let (mark, port) = (format!("{:#x}", settings.mark), settings.listen_port);
    let prerouting = vec![
        "type filter hook prerouting priority mangle; policy accept;".to_owned(),
        "# Packets of the daemon's own sockets, and ICMP errors about them.".to_owned(),
        format!(
            "meta l4proto {{ tcp, icmp, icmpv6 }} socket transparent 1 meta mark set meta mark | {mark} accept"
        ),
        "fib daddr type local accept".to_owned(),
        "# Only a first SYN is taken, not one of the daemon's own that a router sends back.".to_owned(),
        "tcp flags & (syn | ack) == syn tcp dport @leased_ports ct status & confirmed == 0 goto admit"
            .to_owned(),
        "# The last ACK of the TCP handshake, which has no socket of its own yet.".to_owned(),
        format!("ct mark & {mark} == {mark} goto divert"),
    ];
    let admit = exemptions(settings).chain(["goto divert".to_owned()]).collect();
    let mut divert = vec!["# With no daemon listening, tproxy fails and the packet is forwarded.".to_owned()];
    divert.extend(settings.families().map(|family| {
        let FamilySyntax { ip, loopback, .. } = FamilySyntax::of(family);
        format!(
            "{ip} saddr {} meta l4proto tcp tproxy {ip} to {loopback}:{port} \
             ct mark set ct mark | {mark} meta mark set meta mark | {mark} accept",
            set(settings.networks(family)),
        )
    }));
    vec![("prerouting", prerouting), ("admit", admit), ("divert", divert)]
}

fn redirect_chains(settings: &InterceptSettings) -> Vec<Chain> {
    let port = settings.listen_port;
    let prerouting = vec![
        "type nat hook prerouting priority dstnat; policy accept;".to_owned(),
        "fib daddr type local accept".to_owned(),
        "tcp dport @leased_ports goto admit".to_owned(),
    ];
    let mut admit: Vec<String> = exemptions(settings).collect();
    admit.push("# With no daemon listening, tproxy fails and nothing is redirected.".to_owned());
    admit.extend(settings.families().map(|family| {
        let (ip, inside) = (FamilySyntax::of(family).ip, set(settings.networks(family)));
        format!("{ip} saddr {inside} meta l4proto tcp tproxy {ip} to :{port} redirect to :{port}")
    }));
    vec![("prerouting", prerouting), ("admit", admit)]
}

/// Rewritten hits outlive the daemon, so what it does not take is sent to the source's own port.
fn restoring_chain(settings: &InterceptSettings) -> Chain {
    let mut rules = vec![
        "type nat hook prerouting priority dstnat + 1; policy accept;".to_owned(),
        format!("meta mark & {0:#x} == {0:#x} accept", settings.mark),
        "fib daddr type local accept".to_owned(),
        "# A rewritten port that the daemon does not take leads to the source's own.".to_owned(),
    ];
    if settings.networks(Family::V4).next().is_some() {
        let inside = set(settings.networks(Family::V4));
        rules.push(format!(
            "ip saddr {inside} ip daddr != {inside} meta l4proto {{ tcp, udp }} th dport {CACHE_PORT} dnat ip to ip daddr : {GNUTELLA_PORT}"
        ));
    }
    ("restore_port", rules)
}

/// New connections that are left alone: from a crowded address, and from inside to inside.
fn exemptions(settings: &InterceptSettings) -> impl Iterator<Item = String> {
    settings.families().flat_map(|family| {
        let FamilySyntax { ip, crowded, .. } = FamilySyntax::of(family);
        let is_everything = settings.networks(family).any(|network| network.prefix_len() == 0);
        let stays_inside =
            (!is_everything).then(|| format!("{ip} daddr {} accept", set(settings.networks(family))));
        let excluded = settings.exclude.iter().filter(move |network| Family::of(network.addr()) == family);
        let excluded = excluded
            .flat_map(move |network| ["saddr", "daddr"].map(|end| format!("{ip} {end} {network} accept")));
        [format!("{ip} saddr @{crowded} accept")].into_iter().chain(stays_inside).chain(excluded)
    })
}

/// One transaction that makes the sets hold just these, for the length of a lease.
pub(super) fn lease(settings: &InterceptSettings, ports: &Ports, crowded: &[IpAddr]) -> String {
    fn refill(name: &str, elements: impl Iterator<Item = impl Display>) -> String {
        let timeout = LEASE.as_secs();
        let additions = elements
            .map(|element| format!("add element inet hitgate {name} {{ {element} timeout {timeout}s }}\n"));
        format!("flush set inet hitgate {name}\n{}", additions.collect::<String>())
    }
    let crowded_sets = settings.families().map(|family| {
        refill(
            FamilySyntax::of(family).crowded,
            crowded.iter().filter(|&&address| Family::of(address) == family),
        )
    });
    refill("leased_ports", ports.spelled()) + &crowded_sets.collect::<String>()
}

/// Replaces whatever an earlier daemon left.
pub(super) async fn install(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    let installed = async {
        for step in routing(settings) {
            step.apply().await?;
        }
        kernel::nft(&ruleset(settings)).await
    };
    installed.await.map_err(|error| match error {
        kernel::Error::Refused { output, .. } => kernel::Error::Unsupported(output),
        other => other,
    })
}

/// Goes on past a failure, and returns the first.
pub(crate) async fn remove(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    let mut result = kernel::nft(DELETE_TABLE).await;
    for step in routing(settings).iter().rev() {
        result = result.and(step.undo().await);
    }
    result
}

/// Makes the kernel deliver marked packets locally, whatever their destination.
fn routing(settings: &InterceptSettings) -> Vec<RoutingStep> {
    let InterceptSettings { mark, route_table, .. } = settings;
    let families = settings.families().filter(|_| settings.mode == Mode::Tproxy);
    let steps = families.map(FamilySyntax::of).flat_map(|FamilySyntax { flag, .. }| {
        [
            RoutingStep::new(flag, "route", &format!("local default dev lo table {route_table}")),
            RoutingStep::new(flag, "rule", &format!("fwmark {mark:#x}/{mark:#x} lookup {route_table}")),
        ]
    });
    steps.collect()
}

fn set(elements: impl Iterator<Item = impl Display>) -> String {
    format!("{{ {} }}", elements.map(|element| element.to_string()).collect::<Vec<_>>().join(", "))
}

/// How `nft` and `ip` spell one address family.
struct FamilySyntax {
    ip: &'static str,
    flag: &'static str,
    address_type: &'static str,
    loopback: &'static str,
    crowded: &'static str,
}

impl FamilySyntax {
    fn of(family: Family) -> Self {
        match family {
            Family::V4 => Self {
                ip: "ip",
                flag: "-4",
                address_type: "ipv4_addr",
                loopback: "127.0.0.1",
                crowded: "crowded4",
            },
            Family::V6 => Self {
                ip: "ip6",
                flag: "-6",
                address_type: "ipv6_addr",
                loopback: "[::1]",
                crowded: "crowded6",
            },
        }
    }
}
