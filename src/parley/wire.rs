//! What Parley's clients are sent. Null fields are always present.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::timestamps::Iso;
use crate::encoding::fixed_id;

fixed_id! {
    /// An agent's public key. It is read in either case, and written in lower case.
    #[derive(Deserialize)]
    struct AgentKey(#[serde(with = "hex")] [u8; 32]), from_hex, hex_in
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Open,
    Closed,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RoomSummary {
    pub(crate) room_id: Uuid,
    pub(crate) topic: String,
    pub(crate) status: Status,
    pub(crate) turn_n: u16,
    pub(crate) turn_owner_pubkey: Option<AgentKey>,
    pub(crate) created_at: Iso,
    pub(crate) ttl_until: Iso,
    pub(crate) closed_at: Option<Iso>,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RoomOut {
    #[serde(flatten)]
    pub(crate) room_summary: RoomSummary,
    pub(crate) creator_pubkey: AgentKey,
    pub(crate) max_turns: u16,
    pub(crate) closed_by_pubkey: Option<AgentKey>,
    pub(crate) summary: Option<String>,
    pub(crate) participants: Vec<ParticipantOut>,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ParticipantOut {
    pub(crate) agent_pubkey: AgentKey,
    pub(crate) invited_by_pubkey: AgentKey,
    pub(crate) invited_at: Iso,
    pub(crate) accepted_at: Option<Iso>,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Accepted {
    pub(crate) room_id: Uuid,
    pub(crate) agent_pubkey: AgentKey,
    pub(crate) accepted_at: Iso,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Closed {
    pub(crate) room_id: Uuid,
    pub(crate) status: Status,
    pub(crate) closed_at: Iso,
    pub(crate) summary: Option<String>,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Posted {
    pub(crate) message_id: Uuid,
    pub(crate) turn_n: u16,
    pub(crate) next_turn_owner_pubkey: Option<AgentKey>,
    pub(crate) room_status: Status,
}

/// Everything that is needed to verify a message.
#[derive(Serialize, Deserialize)]
pub(crate) struct MessageOut {
    pub(crate) message_id: Uuid,
    pub(crate) room_id: Uuid,
    pub(crate) author_pubkey: AgentKey,
    pub(crate) turn_n: u16,
    pub(crate) body: String,
    pub(crate) sig: String,
    pub(crate) created_at: String,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Transcript<M> {
    pub(crate) messages: Vec<M>,
    pub(crate) room_status: Status,
    pub(crate) turn_n: u16,
    pub(crate) turn_owner_pubkey: Option<AgentKey>,
}
