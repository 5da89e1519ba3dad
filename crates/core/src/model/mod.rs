//! How often a fleet of caches holds what is asked for, after Clévenot and Nain, "Stochastic Fluid Model for
//! P2P Caching Evaluation".
//!
//! Nodes come and go at random, so their number is Poisson distributed. Each object has one home, a miss
//! stores it there, and space never runs out.

mod fluid;
mod popularity;
#[cfg(test)]
mod tests;

use serde::Serialize;

/// The work grows with the square root of the nodes, and this many keep it well under a second.
pub const MOST_NODES: u32 = 10_000_000;

/// Everything about a fleet but its size. Rates are per second, and all but the expiry rate are above zero.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Model {
    pub objects: u64,
    /// Requests a second at one node.
    pub request_rate: f64,
    /// Expiries a second of one stored object.
    pub expiry_rate: f64,
    /// Departures a second of one node.
    pub departure_rate: f64,
    pub departures: Departures,
    /// An object's popularity is its rank to the power of minus this.
    pub zipf: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Departures {
    /// A node's objects are lost with it
    Abrupt,
    /// A node hands its objects on before it leaves
    Announced,
}

#[derive(Clone, Copy, Debug)]
pub struct HitProbability {
    /// The paper's figure: the chance at a moment picked at random.
    pub over_time: f64,
    /// The share of requests that hit. It is higher, because more are made while more nodes are up.
    pub by_request: f64,
}

impl Model {
    /// The hit probability with `nodes` up on average.
    pub fn hit_probability(&self, nodes: f64) -> HitProbability {
        fluid::solve(self, nodes, &popularity::classes(self.objects, self.zipf))
    }

    /// The fewest nodes that reach `target` over time, unless that takes more than [`MOST_NODES`].
    pub fn nodes_needed(&self, target: f64) -> Option<u32> {
        let reaches = |nodes: u32| self.hit_probability(nodes.into()).over_time >= target;
        let (mut too_few, mut enough) = (0, 1);
        while !reaches(enough) {
            if enough == MOST_NODES {
                return None;
            }
            (too_few, enough) = (enough, (enough * 10).min(MOST_NODES));
        }
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            if reaches(middle) {
                enough = middle;
            } else {
                too_few = middle;
            }
        }
        Some(enough)
    }
}
