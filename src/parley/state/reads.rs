//! What participants can read.

use storage::Bulk;
use uuid::Uuid;

use super::ParleyState;
use crate::parley::wire::{AgentKey, RoomOut, RoomSummary, Transcript};
use crate::shard::{Command, Cx, Outcome, Wide};

/// A room that was on someone's list, unless it has since been removed.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Summarise(pub(crate) Uuid);

impl Command for Summarise {
    type State = ParleyState;
    type Reply = Option<RoomSummary>;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut ParleyState, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(state.rooms.get(&self.0).map(|room| room.summary(self.0)))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Describe {
    pub(crate) room_id: Uuid,
    pub(crate) agent: AgentKey,
}

impl Command for Describe {
    type State = ParleyState;
    type Reply = RoomOut;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut ParleyState, _: &mut Cx<'_>) -> Outcome<Self> {
        let room = state.room(self.room_id)?;
        room.index_of(self.agent).map(|_| room.describe(self.room_id))
    }
}

/// A message whose body and signature are still on disk.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct MessageRef {
    pub(crate) message_id: Uuid,
    pub(crate) author: AgentKey,
    pub(crate) turn_n: u16,
    pub(crate) content: Bulk,
}

/// The messages after turn `since`.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Poll {
    pub(crate) room_id: Uuid,
    pub(crate) agent: AgentKey,
    #[rkyv(with = Wide)]
    pub(crate) since: usize,
}

impl Command for Poll {
    type State = ParleyState;
    /// The transcript, and whether more messages can come.
    type Reply = (Transcript<MessageRef>, bool);
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut ParleyState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let room = state.room(self.room_id)?;
        room.index_of(self.agent)?;
        let turns = (1..=room.turn_n()).zip(&room.turns).skip(self.since);
        let messages = turns.map(|(turn_n, &(turn, content))| MessageRef {
            message_id: turn.message_id,
            author: room.at(turn.author),
            turn_n,
            content,
        });
        let transcript = Transcript {
            messages: messages.collect(),
            room_status: room.status(),
            turn_n: room.turn_n(),
            turn_owner_pubkey: room.turn_owner(),
        };
        Ok((transcript, room.check_open(cx.now).is_ok()))
    }
}
