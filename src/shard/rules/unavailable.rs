//! The failures that are the server's, and no rule's.

use super::Literal;

/// Why a command has no outcome. Unless that is [`Unavailable::Unknown`], it changed nothing.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) enum Unavailable {
    #[error("The server is overloaded")]
    Overloaded,
    #[error("The server is at its limit on {0}")]
    AtCap(#[rkyv(with = Literal)] &'static str),
    #[error("The server has no room for more data")]
    Full,
    #[error("The server is stopping")]
    Stopping,
    #[error("Stored data could not be read")]
    Unreadable,
    #[error("This part of the cluster cannot be reached")]
    Unreachable,
    #[error("The change could not be stored in time, so the request may or may not take effect")]
    Unknown,
    #[error("The server has no memory for more data or connections")]
    NoMemory,
    #[error("This part of the cluster's data is damaged, and awaits its operator")]
    Damaged,
    #[error("This needs every node of the cluster to have been upgraded")]
    Upgrading,
}

impl Unavailable {
    /// Whether trying again very soon may succeed.
    pub(crate) fn is_passing(self) -> bool {
        matches!(self, Self::Overloaded | Self::Unreachable | Self::Unknown)
    }
}
