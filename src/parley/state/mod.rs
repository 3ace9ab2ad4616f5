//! One partition's rooms, and its agents' lists of rooms.

mod lists;
mod reads;
mod writes;

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use storage::{Record, Rejected, Value};
use uuid::Uuid;

pub(super) use self::lists::{LeftOut, ListRooms};
pub(super) use self::reads::{Describe, MessageRef, Poll, Summarise};
pub(super) use self::writes::{Accept, Close, Create, Post, check_claim};
use super::Settings;
use super::error::Error;
use super::records::{Acceptance, Closing, Joined, JoinsListed, Listing, RoomConfig, SeenCreate, Turn, key};
use super::room::Room;
use super::wire::AgentKey;
use crate::api::{Limiter, Limits, Rate, UserStorage};
use crate::shard::{Budget, Catalogue, Cx, FollowUp, Machine, Protocol, Timers, catalogue};
use crate::time::Timestamp;

/// The settings, budgets and rate limit that all partitions share.
pub(crate) struct Rules {
    pub(crate) settings: Settings,
    pub(crate) rooms: Budget,
    participants: Budget,
    /// Charged only for a change, since anyone who can read a message can send it again.
    writes_by_key: Arc<Limiter>,
    user_storage: Arc<UserStorage>,
}

impl Rules {
    pub(crate) fn new(settings: &Settings, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            user_storage: limits.user_storage.clone(),
            rooms: limits.cap("parley.max_rooms", "rooms", settings.max_rooms),
            participants: limits.cap("parley.max_participants", "participants", settings.max_participants),
            writes_by_key: limits
                .table("parley.writes_per_key_per_min", Rate::per_minute(settings.writes_per_key_per_min)),
        }
    }
}

pub(crate) struct ParleyState {
    rules: Arc<Rules>,
    rooms: HashMap<Uuid, Box<Room>>,
    /// The rooms that have not been closed: by creator, and by when they expire.
    unclosed: BTreeSet<(AgentKey, Timestamp, Uuid)>,
    removal: Timers<Uuid>,
    last_created: Timestamp,
    seen: HashSet<[u8; 32]>,
    seen_expiry: Timers<[u8; 32]>,
    lists: lists::Lists,
    are_joins_listed: bool,
}

impl ParleyState {
    pub(crate) fn new(rules: Arc<Rules>) -> Self {
        let (rooms, unclosed, removal, last_created, seen, seen_expiry, lists, are_joins_listed) =
            Default::default();
        Self { rules, rooms, unclosed, removal, last_created, seen, seen_expiry, lists, are_joins_listed }
    }

    fn room(&mut self, id: Uuid) -> Result<&mut Room, Error> {
        self.rooms.get_mut(&id).map(Box::as_mut).ok_or(Error::RoomNotFound)
    }

    fn keep_room(&mut self, id: Uuid, config: RoomConfig) {
        self.last_created = self.last_created.max(config.created_at);
        self.lists.joined.keep(&config.listing(id, config.participants[0], true));
        let shares = [self.rules.rooms.insist(1), self.rules.participants.insist(config.participants.len())];
        let room = Room::new(config, shares);
        self.unclosed.insert((room.creator(), room.ends_at(), id));
        self.removal.set(room.ends_at() + self.rules.settings.retention_secs, id);
        self.rooms.insert(id, Box::new(room));
    }

    /// Takes a room out of the indexes that are sorted by when it ends.
    fn unindex(&mut self, id: Uuid) -> Option<&mut Room> {
        let room = self.rooms.get_mut(&id)?;
        self.unclosed.remove(&(room.creator(), room.config.ttl_until, id));
        self.removal.cancel(room.ends_at() + self.rules.settings.retention_secs, id);
        Some(room)
    }

    fn keep_closing(&mut self, id: Uuid, closing: Closing) -> Option<()> {
        let removed_at = closing.closed_at + self.rules.settings.retention_secs;
        self.unindex(id)?.closing = Some(closing);
        self.removal.set(removed_at, id);
        Some(())
    }

    fn forget_room(&mut self, id: Uuid) -> Option<Box<Room>> {
        self.unindex(id)?;
        self.rooms
            .remove(&id)
            .inspect(|room| _ = self.lists.joined.keep(&room.config.listing(id, room.creator(), false)))
    }

    fn keep_seen(&mut self, hash: [u8; 32], seen: &SeenCreate) {
        self.seen.insert(hash);
        self.seen_expiry.set(seen.until, hash);
    }

    /// Tells an invitee's partition that they have accepted.
    fn list_as_joined(room: Uuid, config: &RoomConfig, agent: AgentKey, cx: &mut Cx<'_>) {
        cx.follow_up(cx.place(&agent.0), &Joined(config.listing(room, agent, true)));
    }

    /// Puts a room on each participant's list, or takes it off.
    fn update_listings(room: Uuid, config: &RoomConfig, exists: bool, cx: &mut Cx<'_>) {
        for &agent in &config.participants {
            cx.follow_up(cx.place(&agent.0), &config.listing(room, agent, exists));
        }
    }

    /// Applies a record of a room. Its parts are deleted with it, so their own deletions say nothing.
    fn restore_room(&mut self, record: &Record<'_>) -> Result<Option<()>, Rejected> {
        let [id @ .., high, low] = record.fixed_key::<18>()?;
        let (id, number) = (Uuid::from_bytes(id), u16::from_be_bytes([high, low]));
        Ok(match (record.tag, record.value) {
            (RoomConfig::TAG, None) => self.forget_room(id).map(drop),
            (_, None) => Some(()),
            (RoomConfig::TAG, Some(value)) => {
                self.keep_room(id, storage::decode(value)?);
                Some(())
            }
            (Closing::TAG, Some(value)) => self.keep_closing(id, storage::decode(value)?),
            (Acceptance::TAG, Some(value)) => {
                let Acceptance { accepted_at, .. } = storage::decode(value)?;
                self.rooms
                    .get_mut(&id)
                    .and_then(|room| room.accepted.get_mut(usize::from(number)))
                    .map(|slot| *slot = Some(accepted_at))
            }
            (_, Some(value)) => {
                let (turn, room) = (
                    storage::decode(value)?,
                    self.rooms.get_mut(&id).filter(|room| room.turn_n() + 1 == number),
                );
                room.zip(record.bulk())
                    .map(|(room, bulk)| room.add_turn(turn, bulk, &self.rules.user_storage))
            }
        })
    }
}

impl RoomConfig {
    fn listing(&self, room: Uuid, agent: AgentKey, exists: bool) -> Listing {
        Listing { agent, room, created_at: self.created_at, exists }
    }
}

catalogue!(Accept, Close, Create, Describe, ListRooms, Poll, Post, Summarise);

impl Machine for ParleyState {
    type Error = Error;

    fn protocol() -> Protocol {
        Protocol::Parley
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        match record.tag {
            RoomConfig::TAG | Acceptance::TAG | Turn::TAG | Closing::TAG => {
                self.restore_room(record)?.ok_or(Rejected::Malformed)?
            }
            Listing::TAG | Joined::TAG => self.lists.restore(record)?,
            JoinsListed::TAG => self.are_joins_listed = true,
            SeenCreate::TAG => {
                self.keep_seen(record.fixed_key()?, &record.decode()?.ok_or(Rejected::Malformed)?)
            }
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Cx<'_>) {
        if self.are_joins_listed || self.rooms.is_empty() {
            return;
        }
        for &(_, _, id) in &self.unclosed {
            let Room { config, accepted, .. } = &*self.rooms[&id];
            let invitees = config.participants.iter().zip(accepted).skip(1);
            for (&agent, _) in invitees
                .filter(|(_, accepted)| accepted.is_some() && config.ttl_until > cx.trusted_now)
                .collect::<Vec<_>>()
            {
                Self::list_as_joined(id, config, agent, cx);
            }
        }
        cx.put(&[], &JoinsListed);
    }

    fn next_due(&self) -> Option<Timestamp> {
        self.removal.next().into_iter().chain(self.seen_expiry.next()).min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        for hash in self.seen_expiry.take_due(cx.trusted_now) {
            self.seen.remove(&hash);
        }
        for id in self.removal.take_due(cx.trusted_now) {
            let room = self.forget_room(id).expect("a room has one timer");
            (1..=room.turn_n()).for_each(|turn| cx.delete::<Turn>(&key(id, turn)));
            (1..)
                .zip(&room.accepted[1..])
                .filter(|(_, at)| at.is_some())
                .for_each(|(index, _)| cx.delete::<Acceptance>(&key(id, index)));
            cx.delete::<Closing>(&key(id, 0));
            cx.delete::<RoomConfig>(&key(id, 0));
            Self::update_listings(id, &room.config, false, cx);
        }
    }

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        self.lists.follow(follow_up, cx)
    }
}
