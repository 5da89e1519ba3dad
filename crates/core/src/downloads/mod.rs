//! The rules for downloads, which the daemon and a replay share: how HTTP is read, and what the store holds.

pub mod catalog;
mod figures;
pub mod http;
mod settings;

pub use figures::{Figures, Outcome, StoreFigures};
pub use settings::{Mode, Settings};
