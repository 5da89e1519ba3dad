//! What hitgate is tested and measured with. Nothing here is a stable interface.

pub mod bench;
pub mod capture;
pub mod cluster;
pub mod consistency;
pub mod demo;
pub mod experiment;
pub mod generate;
pub mod hostile;
pub mod http;
pub mod lab;
pub mod overlay;
pub mod peer;
pub mod play;
mod plot;
pub mod propagation;
mod queue;
pub mod servent;
pub mod soak;
pub mod squid;
pub mod squirrel;
mod table;
pub mod takeovers;
pub mod wccp;
pub mod workload;
