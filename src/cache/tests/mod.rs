mod answering;
mod coalescing;
mod duplicates;
mod invalidation;
mod memory;
mod model;
mod speed;

use super::Outcome::*;
use crate::link::Side::{Inside, Outside};
use crate::scenario::*;
use crate::wire::{self, Frame, Message, Ttl};

fn listing<const N: usize>(names: [&'static str; N]) -> wire::Hit<'static> {
    wire::Hit::listing(names)
}
