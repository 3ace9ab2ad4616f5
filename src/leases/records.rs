//! What leases stores. These types, and every type in them, are a released format and never change.

use rkyv::{Archive, Deserialize, Serialize};
use uuid::Uuid;

use super::wire::{Endpoint, Role, Target, WavryId};
use crate::api::Client;
use crate::shard::stored;
use crate::time::Timestamp;

stored!(Leases:
    User = (1, 1),
    Revocation = (2, 1),
    Advert = (3, 1),
    Session = (4, 1),
    Relay = (5, 1),
    Ban = (6, 1),
    Rating = (7, 1),
    SavedChallenges = (8, 1),
    Reputation = (9, 1),
);

/// Keyed by Wavry ID.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) display_name: Box<str>,
    pub(crate) created_at: Timestamp,
    pub(crate) last_seen: Timestamp,
}

/// Keyed by the token's id, and kept until the token would have expired.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) until: Timestamp,
}

/// How a server can be reached, and by whom. Keyed by its id.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Advert {
    pub(crate) endpoints: Vec<Endpoint>,
    /// The list of clients outlasts the endpoints, so that a lapse never lets strangers in.
    pub(crate) endpoints_until: Timestamp,
    pub(crate) allowed_clients: Option<Vec<WavryId>>,
}

/// Keyed by its id and the role of whose copy it is. The server's copy is the session itself. The
/// client's follows it, for the client's lists, and is also the follow-up that carries it there.
#[derive(Clone, PartialEq, Archive, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) id: Uuid,
    pub(crate) copy_of: Role,
    /// The client, then the server.
    pub(crate) peers: [WavryId; 2],
    pub(crate) created_at: Timestamp,
    pub(crate) ended_at: Option<Timestamp>,
    pub(crate) expires_at: Timestamp,
    pub(crate) ice_ufrag: [u8; 6],
    pub(crate) ice_pwd: [u8; 18],
    /// The session has had a lease.
    pub(crate) relayed: bool,
    pub(crate) failed: bool,
    pub(crate) failed_relay: Option<WavryId>,
    /// Which peers have given feedback.
    pub(crate) rated: [bool; 2],
    pub(crate) grant: Option<Grant>,
}

/// A pair of leases. The tokens are not stored: signing this again gives the same ones.
#[derive(Clone, PartialEq, Archive, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) relay: WavryId,
    pub(crate) endpoint: Endpoint,
    pub(crate) ports: Vec<u16>,
    pub(crate) issued_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) asked_by: Role,
    /// The leases' ids: the client's, then the server's.
    pub(crate) ids: [Uuid; 2],
    pub(crate) nonces: [[u8; 16]; 2],
    /// The other peer's lease that a renewal replaced, and until when it may ask with that id.
    pub(crate) replaced: Option<(Uuid, Timestamp)>,
}

/// Keyed by its id.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub(crate) offer: RelayOffer,
    pub(crate) registered_from: Client,
    pub(crate) created_at: Timestamp,
    /// From 0 to 1000.
    pub(crate) trust: u32,
}

/// The trust of a relay that has left the pool. Keyed by its id.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Reputation {
    pub(crate) trust: u32,
    pub(crate) until: Timestamp,
}

/// What a relay says of itself.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct RelayOffer {
    /// At least one.
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) region: Option<String>,
    pub(crate) asn: Option<u32>,
    pub(crate) max_sessions: u32,
    pub(crate) mbps: Option<u32>,
    pub(crate) features: Vec<String>,
}

/// Keyed by its id.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Ban {
    pub(crate) target_type: Target,
    pub(crate) target_id: WavryId,
    pub(crate) reason: Option<String>,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

/// A follow-up to the control partition: how a relay did in one session, from 0 to 100.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Rating {
    pub(crate) relay: WavryId,
    pub(crate) score: u8,
}

/// A partition's challenges, between a graceful stop or a move and the next start. Its key is empty.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct SavedChallenges(pub(crate) Vec<(WavryId, Challenge)>);

#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Challenge {
    pub(crate) bytes: [u8; 32],
    pub(crate) purpose: Purpose,
    pub(crate) from: Client,
    pub(crate) expires_at: Timestamp,
}

/// What a signed challenge does.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Register { display_name: Box<str> },
    Login,
    Relay(Box<RelayOffer>),
}
