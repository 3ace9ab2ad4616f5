//! The four signed operations. Each makes its checks in the specification's order.

use std::time::Duration;

use foldhash::HashSet;
use storage::Payload;
use uuid::Uuid;

use super::ParleyState;
use crate::parley::Settings;
use crate::parley::canonical::Claim;
use crate::parley::error::Error;
use crate::parley::records::{Acceptance, Closing, RoomConfig, SeenCreate, Turn, key};
use crate::parley::wire::{Accepted, AgentKey, Closed, Posted, RoomOut, Status};
use crate::shard::{Command, Cx, Outcome, Protocol};
use crate::time::Timestamp;

const MAX_CREATION_LEAD: Duration = Duration::from_secs(5);

/// The last two checks of every operation: that it is fresh, and that it is signed.
pub(crate) fn check_claim(claim: Claim, settings: &Settings, now: Timestamp) -> Result<[u8; 64], Error> {
    if now.since(claim.at).max(claim.at.since(now)) > settings.freshness_secs.duration() {
        return Err(Error::StaleTimestamp);
    }
    claim.signature.ok_or(Error::BadSignature)
}

/// Creates a room, in the creator's partition.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Create {
    pub(crate) creator: AgentKey,
    pub(crate) topic: String,
    pub(crate) invitees: Vec<AgentKey>,
    pub(crate) max_turns: u16,
    pub(crate) ttl_hours: u16,
    pub(crate) claim: Claim,
    /// The hash of the signer and the signed bytes.
    pub(crate) hash: [u8; 32],
}

impl Command for Create {
    type State = ParleyState;
    type Reply = RoomOut;
    const ADDS_DATA: bool = true;

    fn run(self, state: &mut ParleyState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let settings = &state.rules.settings;
        check_claim(self.claim, settings, cx.now)?;
        if state.seen.contains(&self.hash) {
            return Err(Error::ReplayDetected);
        }
        let open = state
            .unclosed
            .range((self.creator, cx.now, Uuid::max())..=(self.creator, Timestamp::NEVER, Uuid::max()));
        if open.count() >= settings.max_open_rooms_per_key {
            return Err(Error::TooManyRooms);
        }
        let mut known = HashSet::default();
        let participants: Vec<_> =
            [self.creator].into_iter().chain(self.invitees).filter(|agent| known.insert(*agent)).collect();
        state.rules.rooms.take(1)?;
        state.rules.participants.take(participants.len())?;
        state.rules.writes_by_key.charge(self.creator, cx.monotonic)?;

        // A create is remembered for as long as it could be fresh, which is longer if it is dated ahead.
        let seen = SeenCreate { until: self.claim.at + settings.freshness_secs + Duration::from_millis(1) };
        cx.put_until(&self.hash, &seen, seen.until);
        state.keep_seen(self.hash, &seen);

        // Lists are sorted by creation time, so no two of one creator's rooms get the same. A last room that is far
        // ahead was made by a wrong clock.
        if state.last_created.since(cx.now) > MAX_CREATION_LEAD {
            state.last_created = Timestamp(0);
        }
        let created_at = cx.now.max(state.last_created + Duration::from_millis(1));
        let ttl_until = created_at + Duration::from_hours(self.ttl_hours.into());
        let (id, config) = (
            cx.mint(),
            RoomConfig { topic: self.topic, participants, max_turns: self.max_turns, created_at, ttl_until },
        );
        cx.put(&key(id, 0), &config);
        ParleyState::update_listings(id, &config, true, cx);
        state.keep_room(id, config);
        Ok(state.room(id)?.describe(id))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Accept {
    pub(crate) room_id: Uuid,
    pub(crate) agent: AgentKey,
    pub(crate) claim: Claim,
}

impl Command for Accept {
    type State = ParleyState;
    type Reply = Accepted;
    const ADDS_DATA: bool = true;

    fn run(self, ParleyState { rooms, rules, .. }: &mut ParleyState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let room = rooms.get_mut(&self.room_id).ok_or(Error::RoomNotFound)?;
        room.check_open(cx.now)?;
        let index = room.index_of(self.agent)?;
        let signature = check_claim(self.claim, &rules.settings, cx.now)?;
        if room.accepted[usize::from(index)].is_none() {
            rules.writes_by_key.charge(self.agent, cx.monotonic)?;
        }
        let accepted_at = *room.accepted[usize::from(index)].get_or_insert_with(|| {
            cx.put(&key(self.room_id, index), &Acceptance { accepted_at: cx.now, signature });
            ParleyState::list_as_joined(self.room_id, &room.config, self.agent, cx);
            cx.now
        });
        Ok(Accepted { room_id: self.room_id, agent_pubkey: self.agent, accepted_at: accepted_at.into() })
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Close {
    pub(crate) room_id: Uuid,
    pub(crate) agent: AgentKey,
    pub(crate) summary: Option<String>,
    pub(crate) claim: Claim,
}

impl Command for Close {
    type State = ParleyState;
    type Reply = Closed;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut ParleyState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let room = state.room(self.room_id)?;
        room.check_open(cx.now)?;
        if self.agent != room.creator() && Some(self.agent) != room.turn_owner() {
            return Err(Error::NotAParticipant);
        }
        check_claim(self.claim, &state.rules.settings, cx.now)?;
        state.rules.writes_by_key.charge(self.agent, cx.monotonic)?;
        state.close(self.room_id, Some(self.agent), self.summary.clone(), cx);
        Ok(Closed {
            room_id: self.room_id,
            status: Status::Closed,
            closed_at: cx.now.into(),
            summary: self.summary,
        })
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Post {
    pub(crate) room_id: Uuid,
    pub(crate) author: AgentKey,
    pub(crate) turn_n: i64,
    pub(crate) claim: Claim,
    /// An encoded `SignedMessage`.
    pub(crate) content: Payload,
}

impl Command for Post {
    type State = ParleyState;
    type Reply = Posted;
    const ADDS_DATA: bool = true;

    fn run(self, state: &mut ParleyState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let room = state.rooms.get_mut(&self.room_id).ok_or(Error::RoomNotFound)?;
        room.check_open(cx.now)?;
        let (author, turn_n) = (room.index_of(self.author)?, room.turn_n() + 1);
        room.accepted[usize::from(author)].ok_or(Error::NotAParticipant)?;
        if room.turn_owner() != Some(self.author) {
            return Err(Error::NotTurnOwner);
        }
        if self.turn_n != i64::from(turn_n) {
            return Err(Error::TurnConflict { expected: turn_n, got: self.turn_n });
        }
        check_claim(self.claim, &state.rules.settings, cx.now)?;
        state.rules.user_storage.admit(
            Protocol::Parley,
            &self.author.0,
            self.content.size(),
            cx.store_use(),
        )?;
        state.rules.writes_by_key.charge(self.author, cx.monotonic)?;

        let turn = Turn {
            message_id: cx.mint(),
            author,
            next_owner: (turn_n < room.config.max_turns).then(|| room.after(author)),
        };
        room.add_turn(
            turn,
            cx.attach(&key(self.room_id, turn_n), &turn, self.content),
            &state.rules.user_storage,
        );
        let next_turn_owner_pubkey = room.turn_owner();
        match turn.next_owner {
            Some(_) => cx.notify(self.room_id.as_bytes()),
            None => state.close(self.room_id, None, None, cx),
        }
        Ok(Posted {
            message_id: turn.message_id,
            turn_n,
            next_turn_owner_pubkey,
            room_status: state.room(self.room_id)?.status(),
        })
    }
}

impl ParleyState {
    fn close(&mut self, id: Uuid, closed_by: Option<AgentKey>, summary: Option<String>, cx: &mut Cx<'_>) {
        let closing = Closing { closed_at: cx.now, closed_by, summary };
        cx.put(&key(id, 0), &closing);
        cx.notify(id.as_bytes());
        self.keep_closing(id, closing).expect("the caller has found the room");
    }
}
