//! Benchmarks of the real daemon. Each checks that all its traffic arrived, and fails if a target is missed.

pub mod hour;
pub mod store;
