//! Several gateways and their engine in one lab, and the demo of them.

mod demo;
mod engine;
mod load;
mod site;

pub use demo::run;
pub use engine::{Engine, HOST};
pub use load::under_load;
pub use site::{Search, Site};
