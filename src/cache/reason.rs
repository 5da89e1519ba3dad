//! Why a query had its outcome.

use super::Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Reason {
    UsableEntry,
    EntryForHigherTtl,
    NeighborSharesNothing,
    QueryInFlight,
    NeighborHasMuid,
    AlreadyAnswered,
    NoEntry,
    Refresh,
    FurtherLink,
    EntryTooYoung,
    Unparsable,
    OutOfBand,
    LinkClosing,
    /// It came from the neighbour, or is sent again with a higher TTL.
    MuidSeenBefore,
    EntryClosed,
}

impl Reason {
    pub(crate) fn outcome(self) -> Outcome {
        match self {
            Self::UsableEntry | Self::EntryForHigherTtl | Self::NeighborSharesNothing => Outcome::Hit,
            Self::QueryInFlight => Outcome::Coalesced,
            Self::NeighborHasMuid | Self::AlreadyAnswered => Outcome::Duplicate,
            Self::NoEntry | Self::Refresh | Self::FurtherLink => Outcome::Miss,
            Self::EntryTooYoung => Outcome::Unusable,
            Self::Unparsable
            | Self::OutOfBand
            | Self::LinkClosing
            | Self::MuidSeenBefore
            | Self::EntryClosed => Outcome::Bypass,
        }
    }
}
