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
    use std::path::Path;

    pub use hitgate_core::consistency::TtrRule;
    use hitgate_core::gateway::CoreSettings;
    pub use hitgate_core::side::Side;
    pub use hitgate_core::sim::{VirtualGateway, faster};
    use hitgate_replay::Capture;
    pub use hitgate_replay::CapturedMessage as Sighted;

    pub fn read_messages(
        path: &Path,
        settings: &str,
        visit: &mut dyn FnMut(Sighted) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        hitgate_replay::read_messages(
            Capture::open(File::open(path)?)?,
            &CoreSettings::from_toml(settings)?,
            visit,
        )
    }
}
