//! WCCP v2: gets a router to send Gnutella's ports to this machine. `docs/wccp.md` tells how to deploy it.

#![expect(clippy::large_enum_variant, reason = "a few messages exist at a time")]

mod assignment;
mod driver;
pub mod element;
mod figures;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub mod gre;
mod group;
pub mod message;
mod password;
mod returning;
mod router;
mod settings;
#[cfg(test)]
mod tests;
mod tunnel;

pub(crate) use driver::Driver;
pub(crate) use group::Status;
pub use password::Password;
pub(crate) use settings::Settings;

/// What WCCP has to know of how connections are taken over.
pub(crate) struct Interception {
    pub(crate) ports: Vec<u16>,
    /// Replies are then addressed to the servent, and the router has to redirect them too.
    pub(crate) keeps_source_address: bool,
    pub(crate) mark: u32,
    pub(crate) route_table: u32,
}
