//! One room: whose turn it is, and how it looks.

use std::sync::Arc;

use storage::Bulk;
use uuid::Uuid;

use super::error::Error;
use super::records::{Closing, RoomConfig, Turn};
use super::timestamps::Iso;
use super::wire::{AgentKey, ParticipantOut, RoomOut, RoomSummary, Status};
use crate::api::{Holding, UserStorage};
use crate::shard::{Protocol, Share};
use crate::time::Timestamp;

pub(super) struct Room {
    pub(super) config: RoomConfig,
    /// When each participant accepted, by index.
    pub(super) accepted: Vec<Option<Timestamp>>,
    pub(super) turns: Vec<(Turn, Bulk)>,
    pub(super) closing: Option<Closing>,
    /// The size of each author's messages, by index.
    holdings: Vec<(u16, Holding)>,
    /// This room's shares of the budgets of rooms and of participants.
    _shares: [Share; 2],
}

impl Room {
    /// The creator has accepted, and holds the first turn.
    pub(super) fn new(config: RoomConfig, _shares: [Share; 2]) -> Self {
        let accepted =
            (0..config.participants.len()).map(|index| (index == 0).then_some(config.created_at)).collect();
        Self { config, accepted, turns: Vec::new(), closing: None, holdings: Vec::new(), _shares }
    }

    pub(super) fn add_turn(&mut self, turn: Turn, content: Bulk, storage: &Arc<UserStorage>) {
        let known = self.holdings.iter().position(|(author, _)| *author == turn.author);
        let index = known.unwrap_or_else(|| {
            self.holdings.push((turn.author, storage.holding(Protocol::Parley, &self.at(turn.author).0)));
            self.holdings.len() - 1
        });
        self.holdings[index].1.add(content.size());
        self.turns.push((turn, content));
    }

    pub(super) fn creator(&self) -> AgentKey {
        self.config.participants[0]
    }

    pub(super) fn index_of(&self, agent: AgentKey) -> Result<u16, Error> {
        (0..)
            .zip(&self.config.participants)
            .find(|(_, other)| **other == agent)
            .map(|(index, _)| index)
            .ok_or(Error::NotAParticipant)
    }

    pub(super) fn at(&self, index: u16) -> AgentKey {
        self.config.participants[usize::from(index)]
    }

    pub(super) fn turn_n(&self) -> u16 {
        self.turns.len() as u16
    }

    pub(super) fn turn_owner(&self) -> Option<AgentKey> {
        self.turns.last().map_or(Some(0), |(turn, _)| turn.next_owner).map(|index| self.at(index))
    }

    /// The next participant after `author` who has accepted, wrapping round. If nobody else has, that is
    /// the author again.
    pub(super) fn after(&self, author: u16) -> u16 {
        let count = self.accepted.len() as u16;
        (author + 1..count)
            .chain(0..author)
            .find(|&index| self.accepted[usize::from(index)].is_some())
            .unwrap_or(author)
    }

    /// Expiry does not show here: it only makes writes fail.
    pub(super) fn status(&self) -> Status {
        if self.closing.is_some() { Status::Closed } else { Status::Open }
    }

    /// When the room stopped taking writes, or will.
    pub(super) fn ends_at(&self) -> Timestamp {
        self.closing.as_ref().map_or(self.config.ttl_until, |closing| closing.closed_at)
    }

    pub(super) fn check_open(&self, now: Timestamp) -> Result<(), Error> {
        if self.closing.is_none() && now < self.config.ttl_until { Ok(()) } else { Err(Error::RoomClosed) }
    }

    pub(super) fn summary(&self, room_id: Uuid) -> RoomSummary {
        RoomSummary {
            room_id,
            topic: self.config.topic.clone(),
            status: self.status(),
            turn_n: self.turn_n(),
            turn_owner_pubkey: self.turn_owner(),
            created_at: self.config.created_at.into(),
            ttl_until: self.config.ttl_until.into(),
            closed_at: self.closing.as_ref().map(|closing| closing.closed_at.into()),
        }
    }

    pub(super) fn describe(&self, room_id: Uuid) -> RoomOut {
        // Invitations are dated a microsecond apart, so that sorting by `invited_at` gives the order of
        // turns.
        let invited_at = Iso::from(self.config.created_at).0..;
        let participants = self.config.participants.iter().zip(&self.accepted).zip(invited_at);
        RoomOut {
            room_summary: self.summary(room_id),
            creator_pubkey: self.creator(),
            max_turns: self.config.max_turns,
            closed_by_pubkey: self.closing.as_ref().and_then(|closing| closing.closed_by),
            summary: self.closing.as_ref().and_then(|closing| closing.summary.clone()),
            participants: participants
                .map(|((&agent_pubkey, accepted_at), invited_at)| ParticipantOut {
                    agent_pubkey,
                    invited_by_pubkey: self.creator(),
                    invited_at: Iso(invited_at),
                    accepted_at: accepted_at.map(Into::into),
                })
                .collect(),
        }
    }
}
