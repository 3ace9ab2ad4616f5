//! What signaling stores: its rooms, between a graceful stop and the next start.
//!
//! These types, and every type in them, are a released format and never change.

use rkyv::{Archive, Deserialize, Serialize};

use super::room::{EMPTY_ROOM_BYTES, Posted, Room, Side};
use super::state::Rules;
use super::wire::{Candidate, JoinCode, Sdp, Status, Token};
use crate::api::Meter;
use crate::shard::stored;
use crate::time::Timestamp;

stored!(Signaling: SavedRoom = (1, 1));

/// Keyed by the room's code.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedRoom {
    status: Status,
    version: u64,
    created_at: Timestamp,
    updated_at: Timestamp,
    expires_at: Timestamp,
    host_name: String,
    join_code: JoinCode,
    wrong_join_codes: u32,
    host: SavedSide,
    guest: SavedSide,
}

#[derive(Archive, Serialize, Deserialize)]
struct SavedSide {
    token: Option<Token>,
    sdp: Option<String>,
    candidates: Vec<(Timestamp, Candidate)>,
    expired: u64,
    idempotency_keys: Vec<u128>,
}

impl From<&Room> for SavedRoom {
    fn from(room: &Room) -> Self {
        let Room { status, version, created_at, updated_at, expires_at, join_code, wrong_join_codes, .. } =
            *room;
        let [host, guest] = room.sides.each_ref().map(|side| SavedSide {
            token: side.token,
            sdp: side.sdp.as_ref().map(|sdp| String::from_utf8_lossy(&sdp.0).into()),
            candidates: side
                .candidates
                .iter()
                .map(|posted| (posted.expires_at, Candidate::clone(&posted.candidate)))
                .collect(),
            expired: side.expired as u64,
            idempotency_keys: side.idempotency_keys.clone(),
        });
        let host_name = room.host_name.clone();
        Self {
            status,
            version,
            created_at,
            updated_at,
            expires_at,
            host_name,
            join_code,
            wrong_join_codes,
            host,
            guest,
        }
    }
}

impl SavedRoom {
    pub(super) fn revive(self, rules: &Rules) -> Room {
        let sides = [self.host.revive(), self.guest.revive()];
        Room {
            status: self.status,
            version: self.version,
            created_at: self.created_at,
            updated_at: self.updated_at,
            expires_at: self.expires_at,
            host_name: self.host_name,
            join_code: self.join_code,
            wrong_join_codes: self.wrong_join_codes,
            joins: Meter::default(),
            writes: Meter::default(),
            rendered: None,
            memory: rules.memory.insist(EMPTY_ROOM_BYTES + sides.iter().map(Side::size).sum::<usize>()),
            _place: rules.rooms.insist(1),
            sides,
        }
    }
}

impl SavedSide {
    fn revive(self) -> Side {
        Side {
            token: self.token,
            sdp: self.sdp.map(|json| Sdp(json.into())),
            candidates: self
                .candidates
                .into_iter()
                .map(|(until, candidate)| Posted::new(candidate, until))
                .collect(),
            expired: self.expired as usize,
            idempotency_keys: self.idempotency_keys,
        }
    }
}
