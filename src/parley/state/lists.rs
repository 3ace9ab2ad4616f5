//! Each agent's list of rooms, in the agent's own partition.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use storage::{Record, Rejected, Value};
use uuid::Uuid;

use super::ParleyState;
use crate::parley::records::{Joined, Listing};
use crate::parley::wire::AgentKey;
use crate::shard::{Command, Cx, FollowUp, Outcome, Wide};
use crate::time::Timestamp;

/// Rooms by agent, newest first.
#[derive(Default)]
pub(super) struct RoomSet(BTreeSet<(AgentKey, Reverse<Timestamp>, Uuid)>);

impl RoomSet {
    /// Says whether that changed anything.
    pub(super) fn keep(&mut self, listing: &Listing) -> bool {
        let entry = (listing.agent, Reverse(listing.created_at), listing.room);
        if listing.exists { self.0.insert(entry) } else { self.0.remove(&entry) }
    }

    fn of(&self, agent: AgentKey) -> impl Iterator<Item = &(AgentKey, Reverse<Timestamp>, Uuid)> {
        self.0.range(
            (agent, Reverse(Timestamp::NEVER), Uuid::nil())..=(agent, Reverse(Timestamp(0)), Uuid::max()),
        )
    }
}

#[derive(Default)]
pub(super) struct Lists {
    all: RoomSet,
    /// The rooms that each agent has created or accepted. A room is in its creator's partition, so those need no record.
    pub(super) joined: RoomSet,
}

impl Lists {
    pub(super) fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        let listing = Listing::of_key(record.fixed_key()?, record.value.is_some());
        if record.tag == Joined::TAG { &mut self.joined } else { &mut self.all }.keep(&listing);
        Ok(())
    }

    pub(super) fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        match follow_up.tag {
            Listing::TAG => {
                let listing: Listing = follow_up.open()?;
                cx.set(&listing.key(), Some(&listing).filter(|listing| listing.exists));
                self.all.keep(&listing);
                if !listing.exists && self.joined.keep(&listing) {
                    cx.delete::<Joined>(&listing.key());
                }
            }
            Joined::TAG => {
                let joined: Joined = follow_up.open()?;
                cx.put(&joined.0.key(), &joined);
                self.joined.keep(&joined.0);
            }
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }
}

impl Listing {
    fn key(&self) -> Vec<u8> {
        [&self.agent.0[..], self.room.as_bytes(), &self.created_at.0.to_be_bytes()].concat()
    }

    fn of_key(key: [u8; 56], exists: bool) -> Self {
        let (agent, rest) = key.split_first_chunk().expect("32 of 56 bytes");
        let (room, created_at) = (Uuid::from_bytes(rest.as_chunks().0[0]), rest.as_chunks().0[2]);
        Self { agent: AgentKey(*agent), room, created_at: Timestamp(u64::from_be_bytes(created_at)), exists }
    }
}

/// What a list that is too long leaves out.
#[derive(Debug, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum LeftOut {
    /// The oldest invitations that have not been accepted.
    Invitations,
    /// Rooms of any kind.
    Rooms,
}

/// The ids of an agent's rooms, newest first.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListRooms {
    pub(crate) agent: AgentKey,
    /// Where a page starts. A caller that does not page gets its own rooms ahead of strangers' invitations.
    #[rkyv(with = rkyv::with::Map<Wide>)]
    pub(crate) offset: Option<usize>,
    pub(crate) limit: usize,
}

impl Command for ListRooms {
    type State = ParleyState;
    type Reply = (Vec<Uuid>, Option<LeftOut>);
    const ADDS_DATA: bool = false;

    fn run(self, ParleyState { lists, .. }: &mut ParleyState, _: &mut Cx<'_>) -> Outcome<Self> {
        let mut all = lists.all.of(self.agent).skip(self.offset.unwrap_or(0));
        let (mut page, mut left_out) =
            (Vec::from_iter(all.by_ref().take(self.limit)), all.next().map(|_| LeftOut::Rooms));
        if left_out.is_some() && self.offset.is_none() {
            let mut joined = lists.joined.of(self.agent);
            let invitations = lists.all.of(self.agent).filter(|entry| !lists.joined.0.contains(entry));
            page = joined.by_ref().chain(invitations).take(self.limit).collect();
            page.sort_unstable();
            left_out = Some(joined.next().map_or(LeftOut::Invitations, |_| LeftOut::Rooms));
        }
        Ok((page.into_iter().map(|(_, _, room)| *room).collect(), left_out))
    }
}
