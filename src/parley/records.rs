//! What Parley stores. These types, and every type in them, are a released format and never change.

use rkyv::{Archive, Deserialize, Serialize};
use uuid::Uuid;

use super::wire::AgentKey;
use crate::shard::stored;
use crate::time::Timestamp;

stored!(Parley: RoomConfig = (1, 1), Acceptance = (2, 1), Turn = (3, 1), Closing = (4, 1), Listing = (5, 1), SeenCreate = (6, 1), SignedMessage = (7, 1), Joined = (8, 1), JoinsListed = (9, 1));

/// A room's id, and a number within it: a participant's index, a turn, or zero.
pub(super) fn key(room: Uuid, number: u16) -> [u8; 18] {
    let mut key = [0; 18];
    key[..16].copy_from_slice(room.as_bytes());
    key[16..].copy_from_slice(&number.to_be_bytes());
    key
}

/// What a room was created with.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct RoomConfig {
    pub(crate) topic: String,
    /// The creator, and then the invitees in the order asked for.
    pub(crate) participants: Vec<AgentKey>,
    pub(crate) max_turns: u16,
    pub(crate) created_at: Timestamp,
    pub(crate) ttl_until: Timestamp,
}

/// Keyed by room and the invitee's index.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Acceptance {
    pub(super) accepted_at: Timestamp,
    pub(super) signature: [u8; 64],
}

/// Keyed by room and turn. Its bulk data is a [`SignedMessage`]. Agents are given by their indexes among
/// the participants.
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(super) struct Turn {
    pub(super) message_id: Uuid,
    pub(super) author: u16,
    pub(super) next_owner: Option<u16>,
}

/// A message as it was signed.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SignedMessage {
    pub(super) body: String,
    pub(super) created_at: String,
    pub(super) signature: [u8; 64],
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Closing {
    pub(super) closed_at: Timestamp,
    /// `None` if the room ran out of turns.
    pub(super) closed_by: Option<AgentKey>,
    pub(super) summary: Option<String>,
}

/// A follow-up to a participant's partition, and their entry there, keyed by its first three fields.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Listing {
    pub(super) agent: AgentKey,
    pub(super) room: Uuid,
    pub(super) created_at: Timestamp,
    pub(super) exists: bool,
}

/// A create that may not be repeated. Keyed by the hash of its signer and payload.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SeenCreate {
    pub(super) until: Timestamp,
}

/// A follow-up to an invitee's partition, and the note there that they have accepted. Keyed as its listing is.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Joined(pub(super) Listing);

/// Says that every acceptance of this partition's open rooms has had its [`Joined`]. The first release sent none.
/// Its key is empty.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct JoinsListed;
