mod answering;
mod coalescing;
mod duplicates;
mod invalidation;
mod looser_keys;
mod memory;
mod model;
mod refresh;
mod snapshot;
mod speed;

use super::Outcome::*;
use crate::link::Side::{Inside, Outside};
use crate::scenario::*;
use crate::wire::{self, Frame, Message, Ttl};

fn listing<const N: usize>(names: [&'static str; N]) -> wire::Hit<'static> {
    wire::Hit::listing(names)
}
