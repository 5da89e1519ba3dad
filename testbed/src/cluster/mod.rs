//! Several gateways and their engine in one lab, and the demo of them.

mod demo;
mod load;
mod redis;
mod site;

pub use demo::run;
pub use load::under_load;
pub use redis::{HOST, RedisServer};
pub use site::{Search, Site};
