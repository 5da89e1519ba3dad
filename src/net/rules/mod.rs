//! hitgate's nftables table and policy routing. `docs/reference/interception.md` explains them.

mod divert;
mod query;
pub(super) mod routing;
mod table;
mod takeover;

use std::net::IpAddr;
use std::time::Duration;

use hitgate_core::settings::Ports;
use ipnet::IpNet;
pub(super) use query::{Count, Flow, TableReader};
pub(super) use takeover::PORTS_IN_USE;

use self::table::{Table, braced};
use super::settings::{Family, InterceptSettings, Mode};
use crate::sys::kernel;

/// A frozen daemon takes new connections for at most this long.
pub(super) const LEASE: Duration = Duration::from_secs(10);

/// Declaring the table first makes the deletion succeed when there is none.
const DELETE_TABLE: &str = "table inet hitgate\ndelete table inet hitgate\n";

/// A file for `nft -f`, with the routing commands in its opening comment.
pub(crate) fn ruleset(settings: &InterceptSettings) -> String {
    let mut text = format!(
        "#!/usr/sbin/nft -f\n\
         # hitgate's rules for mode \"{}\", as `hitgate rules` prints them.\n\
         # They divert nothing until a running daemon fills the set leased_ports.\n",
        settings.mode
    );
    if settings.mode != Mode::Redirect {
        text += "# They also need this policy routing:\n";
    }
    for step in routing::steps(settings) {
        text += &format!("#   ip {}\n", step.add);
    }
    let mut table = Table::new(settings);
    table.declare(
        "set leased_ports { type inet_service; flags interval, timeout; }
         # Addresses at their limit of links, whose further links go direct.
         set crowded$v { type $address; flags timeout; }
         set excluded$v { type $address; flags interval, timeout; }
         # The daemon steps aside if `delivered` falls behind `diverted`, or `left` behind `sent`.
         counter diverted$v { }
         counter delivered$v { }
         counter sent$v { }
         counter left$v { }",
    );
    match settings.mode {
        Mode::Tproxy => divert::tproxy(&mut table),
        Mode::Redirect => divert::redirect(&mut table),
        Mode::Takeover => takeover::add(&mut table),
    }
    if settings.takes_cache_port {
        divert::restore_port(&mut table, true);
    }
    format!("{text}\n{DELETE_TABLE}\n{}", table.into_text())
}

/// What the daemon keeps in the table's sets. The default diverts nothing.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Leased {
    pub(super) ports: Ports,
    pub(super) crowded: Vec<IpAddr>,
    pub(super) excluded: Vec<IpNet>,
    /// Answers to direct connections to these ports are noted.
    pub(super) suspect_ports: Ports,
    /// Every fourth connection to these ports goes direct.
    pub(super) sampled_ports: Ports,
    /// Connections to these neighbours go direct.
    pub(super) unanswered: Vec<IpAddr>,
}

impl Leased {
    /// One transaction that makes the sets hold just this, for the length of a lease.
    ///
    /// A set that stays empty is not named, so the table of an earlier release still works with `manage_rules = false`.
    pub(super) fn script(&self, before: &Self, settings: &InterceptSettings) -> String {
        let mut script = String::new();
        for ((name, elements), (_, old)) in self.sets(settings).into_iter().zip(before.sets(settings)) {
            if name == "leased_ports" || !elements.is_empty() || !old.is_empty() {
                script += &format!("flush set inet hitgate {name}\n");
            }
            if !elements.is_empty() {
                let leased = elements.iter().map(|element| format!("{element} timeout {}s", LEASE.as_secs()));
                script += &format!("add element inet hitgate {name} {}\n", braced(leased));
            }
        }
        script
    }

    fn sets(&self, settings: &InterceptSettings) -> Vec<(String, Vec<String>)> {
        let ports =
            [("leased", &self.ports), ("suspect", &self.suspect_ports), ("sampled", &self.sampled_ports)];
        let mut sets =
            ports.map(|(name, ports)| (format!("{name}_ports"), ports.spelled().collect())).to_vec();
        for family in settings.families() {
            let version = family.version();
            for (name, addresses) in [("crowded", &self.crowded), ("unanswered", &self.unanswered)] {
                let own = addresses.iter().filter(|&&address| Family::of(address) == family);
                sets.push((format!("{name}{version}"), own.map(IpAddr::to_string).collect()));
            }
            let excluded = self.excluded.iter().filter(|network| Family::of(network.addr()) == family);
            sets.push((format!("excluded{version}"), excluded.map(IpNet::to_string).collect()));
        }
        sets
    }
}

/// Replaces whatever an earlier daemon left.
pub(super) async fn install(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    let installed = async {
        routing::install(settings).await?;
        kernel::nft(&ruleset(settings)).await
    };
    installed.await.map_err(|error| match error {
        kernel::Error::Refused { output, .. } if settings.mode == Mode::Takeover => {
            kernel::Error::TakeoverUnsupported(output)
        }
        kernel::Error::Refused { output, .. } => kernel::Error::Unsupported(output),
        other => other,
    })
}

/// Removes all but the rule that leads the port in rewritten hits to their source, since servents still hold such hits.
pub(super) async fn retire(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    if !settings.takes_cache_port {
        return remove(settings).await;
    }
    let mut table = Table::new(settings);
    divert::restore_port(&mut table, false);
    replace_table(settings, &table.into_text()).await
}

pub(crate) async fn remove(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    replace_table(settings, "").await
}

/// Also removes the routing. It goes on past a failure, and returns the first.
async fn replace_table(settings: &InterceptSettings, table: &str) -> Result<(), kernel::Error> {
    let mut result = kernel::nft(&format!("{DELETE_TABLE}{table}")).await;
    for step in routing::steps(settings).iter().rev() {
        result = result.and(step.undo().await);
    }
    result
}
