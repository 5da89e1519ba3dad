mod answering;
mod coalescing;
mod duplicates;
mod invalidation;
mod leaves;
mod looser_keys;
mod memory;
mod model;
mod refresh;
mod silence;
mod snapshot;
mod speed;

use super::Outcome::*;
use crate::link::Side::{Inside, Outside};
use crate::scenario::*;
use crate::wire::{self, Frame, Message, Ttl};

fn listing<const N: usize>(names: [&'static str; N]) -> wire::Hit<'static> {
    wire::Hit::listing(names)
}
