//! The policy routing that makes the kernel deliver marked packets locally, whatever their destination.

use crate::net::settings::{Family, InterceptSettings, Mode};
use crate::sys::kernel::{self, RoutingStep};

pub(super) fn steps(settings: &InterceptSettings) -> Vec<RoutingStep> {
    families(settings).flat_map(|family| steps_for(settings, family)).collect()
}

/// The rules name no priority, so the kernel puts each before all others. A fixed, low priority would upset the order
/// of the rules that other programs add later.
fn steps_for(
    InterceptSettings { mark, route_table, .. }: &InterceptSettings,
    family: Family,
) -> [RoutingStep; 3] {
    let (flag, marked) = (format!("-{}", family.version()), format!("fwmark {mark:#x}/{mark:#x}"));
    [
        RoutingStep::new(&flag, "route", &format!("local default dev lo table {route_table}")),
        RoutingStep::new(&flag, "rule", &format!("{marked} lookup {route_table}")),
        // The mark must not turn back what the gateway itself sends, nor fail the source check of `src_valid_mark`.
        RoutingStep::new(&flag, "rule", &format!("{marked} iif lo lookup main")),
    ]
}

fn families(settings: &InterceptSettings) -> impl Iterator<Item = Family> {
    settings.families().filter(|_| settings.mode != Mode::Redirect)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub(in crate::net) enum Damage {
    #[strum(to_string = "hitgate's routing rule is gone")]
    NoRule,
    #[strum(to_string = "hitgate's routing table is empty")]
    NoRoute,
    #[strum(to_string = "another routing rule comes before hitgate's")]
    Outranked,
}

pub(in crate::net) async fn find_damage(
    settings: &InterceptSettings,
) -> Result<Option<Damage>, kernel::Error> {
    for family in families(settings) {
        let ip = async |what: &str| kernel::ip(&format!("-N -{} {what}", family.version())).await;
        if let Some(damage) = damage_in(&ip("rule").await?, settings) {
            return Ok(Some(damage));
        }
        match ip(&format!("route show table {}", settings.route_table)).await {
            Ok(routes) if routes.contains("default") => {}
            Ok(_) | Err(kernel::Error::Refused { .. }) => return Ok(Some(Damage::NoRoute)),
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

/// `listing` is what `ip rule` prints.
fn damage_in(listing: &str, settings: &InterceptSettings) -> Option<Damage> {
    let marked = format!("fwmark {0:#x}/{0:#x} ", settings.mark);
    let is_own = |rule: &&str| rule.contains(&marked);
    if listing.lines().filter(is_own).count() < 2 {
        return Some(Damage::NoRule);
    }
    let rules: Vec<_> = listing.lines().collect();
    let before = &rules[..rules.iter().rposition(is_own)?];
    // No rule can be put before one of priority 0, which is that of the local table.
    before.iter().any(|rule| !is_own(rule) && !rule.starts_with("0:")).then_some(Damage::Outranked)
}

pub(in crate::net) async fn install(settings: &InterceptSettings) -> Result<(), kernel::Error> {
    for step in steps(settings) {
        step.apply().await?;
    }
    Ok(())
}
