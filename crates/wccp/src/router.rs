//! One router, as a cache knows it within one service group.

use std::net::Ipv4Addr;

use hitgate_core::time::Time;
use serde::Serialize;

use super::element::{Element, MaskSet, RouterId, Share, Tagged};
use super::message::{Component, Message, RouterView};
use super::settings::{Distribution, Settings, Transport};

const FORWARDING: u16 = 1;
const ASSIGNMENT: u16 = 2;
const RETURNING: u16 = 3;

pub struct Router {
    /// The address in `routers`, which may differ from the id that the router announces.
    pub address: Ipv4Addr,
    pub heard: Option<ISeeYou>,
    /// When its standing last got worse than `Member`.
    pub(crate) troubled_since: Time,
    /// When to repeat the answer to a REMOVAL_QUERY.
    pub repeats: Vec<Time>,
}

/// What a router's last I_SEE_YOU said.
pub struct ISeeYou {
    pub at: Time,
    pub id: RouterId,
    pub view: RouterView,
    /// The bits of what it offers for forwarding, assignment and return.
    offers: [u32; 3],
    assignment_map: Option<Share>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Methods {
    pub forwarding: Transport,
    pub assignment: Distribution,
    pub returning: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case", tag = "state", content = "setting")]
pub enum Standing {
    Silent,
    /// The router offers no method in common for this setting.
    Incompatible(&'static str),
    /// The router answers, but does not list this cache.
    Joining,
    Member,
}

impl ISeeYou {
    /// `None` if a component is missing, or the message is meant for other caches.
    pub fn from(at: Time, message: &Message, cache: Ipv4Addr) -> Option<Self> {
        let (mut id, mut view, mut assignment_map) = (None, None, None);
        for component in &message.components {
            match component {
                Component::RouterIdentity(identity) if identity.received_from.contains(&cache) => {
                    id = Some(identity.router)
                }
                Component::RouterView(found) => view = Some(found.clone()),
                Component::AssignmentMap(sets) => assignment_map = Some(Share::Mask(sets.clone())),
                _ => {}
            }
        }
        // A router that states nothing offers the first method of each kind.
        let offers = [FORWARDING, ASSIGNMENT, RETURNING].map(|tag| message.capability(tag).unwrap_or(1));
        Some(Self { at, id: id?, view: view?, offers, assignment_map })
    }

    pub(crate) fn offers_assignment(&self, method: Distribution) -> bool {
        self.offers[1] & method as u32 != 0
    }

    /// GRE works at any distance, so it comes first. An error names the setting that nothing fits.
    pub fn negotiate(&self, settings: &Settings, assignment: Distribution) -> Result<Methods, &'static str> {
        let pick = |offer: u32, allowed: Transport, first: Transport| {
            [first, Transport::Gre, Transport::L2]
                .into_iter()
                .find(|&method| offer & allowed as u32 & method as u32 != 0)
        };
        let forwarding = pick(self.offers[0], settings.forwarding, Transport::Gre).ok_or("forwarding")?;
        let returning = pick(self.offers[2], settings.returning, forwarding).ok_or("returning")?;
        self.offers_assignment(assignment)
            .then_some(Methods { forwarding, assignment, returning })
            .ok_or("assignment")
    }

    pub fn lists(&self, cache: Ipv4Addr) -> bool {
        self.view.caches.iter().any(|identity| identity.address == cache)
    }

    /// What part of the traffic the router says that it gives to `cache`.
    pub fn share_of(&self, cache: Ipv4Addr) -> f64 {
        let own = self
            .view
            .caches
            .iter()
            .find(|identity| identity.address == cache)
            .map(|identity| &identity.share);
        match self.assignment_map.as_ref().or(own) {
            Some(Share::Hash(bits)) => {
                f64::from(bits.iter().map(|byte| byte.count_ones()).sum::<u32>()) / 256.0
            }
            Some(Share::Mask(sets)) => {
                // The mask is the designated cache's, which need not be a hitgate.
                let share = |MaskSet { mask, values }: &MaskSet| {
                    let bits: u32 = mask.to_vec().iter().map(|byte| byte.count_ones()).sum();
                    values.iter().filter(|value| value.cache == cache).count() as f64 / f64::from(bits).exp2()
                };
                sets.iter().map(share).fold(0.0, |sum, share| sum + share).min(1.0)
            }
            _ => 0.0,
        }
    }
}

impl Methods {
    pub fn component(self) -> Component {
        let chosen = [
            (FORWARDING, self.forwarding as u32),
            (ASSIGNMENT, self.assignment as u32),
            (RETURNING, self.returning as u32),
        ];
        Component::Capabilities(chosen.iter().map(|(tag, bits)| Tagged::of(*tag, bits)).collect())
    }
}
