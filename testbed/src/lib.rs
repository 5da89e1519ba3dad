//! What hitgate is tested and measured with. Nothing here is a stable interface.

pub mod bench;
pub mod capture;
pub mod consistency;
pub mod demo;
pub mod experiment;
pub mod generate;
pub mod http;
pub mod lab;
pub mod overlay;
pub mod peer;
pub mod play;
mod plot;
mod queue;
pub mod servent;
mod table;
pub mod wccp;
pub mod workload;
