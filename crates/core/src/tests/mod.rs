//! The harness for the stories of the cache and the link, and the simulation that tests the two together.

pub(crate) mod scenario;
mod transparency;
