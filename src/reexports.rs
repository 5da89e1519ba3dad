//! Items of the internal crates, under the paths that they had in the first release.
//!
//! They are not part of the interface. They are here so that a program that names them still compiles.

pub use hitgate_core::{model, placement};

pub mod wire {
    pub use hitgate_wire::{
        Extensions, Field, FileVersion, Frame, Ggep, Hit, HitResult, Invalidation, Kind, Message, Muid,
        Oversized, Query, ServentId, Sha1, SpeedOrFlags as Terms, Trailer, Ttl,
    };
}

pub mod simulation {
    use std::fs::File;
    use std::net::SocketAddr;
    use std::path::Path;
    use std::time::Duration;

    pub use hitgate_core::consistency::TtrRule;
    use hitgate_core::gateway::CoreSettings;
    pub use hitgate_core::side::Side;
    pub use hitgate_core::sim::{VirtualGateway, faster};
    use hitgate_replay::{Capture, CapturedMessage};
    use hitgate_wire::Message;

    pub struct Sighted {
        pub at: Duration,
        pub servent: SocketAddr,
        pub neighbor: SocketAddr,
        pub message: Option<(Side, Message)>,
    }

    pub fn read_messages(
        path: &Path,
        settings: &str,
        visit: &mut dyn FnMut(Sighted) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        hitgate_replay::read_messages(
            Capture::open(File::open(path)?)?,
            &CoreSettings::from_toml(settings)?,
            &mut |CapturedMessage { at, servent, neighbor, message, .. }| {
                visit(Sighted { at, servent, neighbor, message })
            },
        )
    }
}
