//! Why a request is refused, and why a packet is dropped.

use stun_types::message::StunParseError;

/// A refusal. Its value is its STUN error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Error {
    BadRequest = 400,
    Unauthenticated = 401,
    /// The peer is not an address of this relay.
    Forbidden = 403,
    UnknownAttribute = 420,
    AllocationMismatch = 437,
    StaleNonce = 438,
    AddressFamilyNotSupported = 440,
    WrongCredentials = 441,
    UnsupportedTransport = 442,
    PeerAddressFamilyMismatch = 443,
    QuotaReached = 486,
    InsufficientCapacity = 508,
}

impl From<StunParseError> for Error {
    fn from(_: StunParseError) -> Self {
        Self::BadRequest
    }
}

/// Why nothing is sent for a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::turn) enum Dropped {
    /// The packet is neither STUN nor ChannelData. A stream that carries it is closed.
    Malformed,
    /// A response, or an indication that asks nothing of a server, such as a keep-alive.
    Ignored,
    TooLarge,
    /// The packet's source has had its share of replies that need no authentication.
    Throttled,
    NoAllocation,
    /// The sender or the receiver has no permission or channel for the other.
    NoPermission,
    /// The sender's scope has no allocation at that address.
    NoPeer,
    OverBandwidth,
    /// A core's queue, a stream or the kernel had no room.
    Congested,
}

impl Dropped {
    /// The label of each reason in the metrics, in the order above.
    pub(in crate::turn) const LABELS: [&str; 9] = [
        "malformed",
        "ignored",
        "too_large",
        "throttled",
        "no_allocation",
        "no_permission",
        "no_peer",
        "over_bandwidth",
        "congested",
    ];
}
