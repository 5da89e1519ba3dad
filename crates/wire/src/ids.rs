//! The protocol's small values, as types that cannot be mixed up.

/// Names one message and every reply to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Muid(pub [u8; 16]);

/// Names one servent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ServentId(pub [u8; 16]);

/// How many more hops a message may travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ttl(pub u8);
