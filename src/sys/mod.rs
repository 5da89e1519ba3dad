//! What the daemon asks of the machine: the time, memory, routes, TCP sockets, and changes to the kernel's rules.

mod clock;
pub(crate) mod kernel;
mod log_throttle;
pub(crate) mod memory;
pub(crate) mod netlink;
pub(crate) mod route;
pub(crate) mod tcp;
pub(crate) mod time_wait;

pub(crate) use clock::Clock;
pub(crate) use log_throttle::LogThrottle;
