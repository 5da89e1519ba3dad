//! The core in virtual time, for the testbed's experiments.

pub use crate::consistency::TtrRule;
