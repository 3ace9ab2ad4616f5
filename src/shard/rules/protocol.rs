//! Which protocol a stored record belongs to.

/// The owner of a record. These numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Protocol {
    /// Follow-ups, on behalf of the others.
    Shard = 0,
    Signaling = 1,
    Leases = 2,
    Gateway = 3,
    Parley = 4,
    Mailbox = 5,
    PeerJs = 6,
    YWebrtc = 7,
}

impl Protocol {
    pub(crate) const COUNT: usize = 8;

    /// The name of the protocol with this number.
    pub(crate) fn name(number: u8) -> &'static str {
        const NAMES: [&str; Protocol::COUNT] =
            ["follow-up", "signaling", "leases", "gateway", "parley", "mailbox", "peerjs", "y_webrtc"];
        NAMES.get(usize::from(number)).unwrap_or(&"newer")
    }
}

/// Gives types their stored tags: `Type = (kind, version)`.
macro_rules! stored {
    ($protocol:ident: $($type:ty = ($kind:literal, $version:literal)),+ $(,)?) => {$(
        impl storage::Value for $type {
            const TAG: storage::Tag =
                storage::Tag { protocol: $crate::shard::Protocol::$protocol as u8, kind: $kind, version: $version };
        }
    )+};
}
pub(crate) use stored;
