//! One partition's rooms, and the commands that reach them.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use rand::RngExt;
use storage::{Record, Rejected, Value};

use super::Settings;
use super::error::Error;
use super::records::SavedRoom;
use super::room::{Rendered, Role, Room};
use super::wire::{Candidate, Candidates, Created, JoinCode, Joined, PublicRoom, RoomCode, Sdp, Token};
use crate::api::{Limits, Rate, RateLimit};
use crate::shard::{Budget, Catalogue, Command, Cx, Machine, Outcome, Protocol, Timers, Wide, catalogue};
use crate::time::{ClockStep, Now, Timestamp};

/// What all rooms go by.
pub(super) struct Rules {
    pub(super) settings: Settings,
    pub(super) joins_per_room: RateLimit,
    pub(super) writes_per_room: RateLimit,
    pub(super) rooms: Budget,
    pub(super) memory: Budget,
}

impl Rules {
    pub(super) fn new(settings: &Settings, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            joins_per_room: limits
                .rate("signaling.joins_per_room_per_min", Rate::per_minute(settings.joins_per_room_per_min)),
            writes_per_room: limits.rate(
                "signaling.max_room_writes_per_5m",
                Rate::Window(settings.max_room_writes_per_5m, Duration::from_secs(300)),
            ),
            rooms: limits.cap("signaling.max_rooms", "rooms", settings.max_rooms),
            memory: limits.cap("signaling.max_memory_bytes", "memory for rooms", settings.max_memory_bytes),
        }
    }
}

pub(super) struct Rooms {
    rules: Arc<Rules>,
    rooms: HashMap<RoomCode, Box<Room>>,
    expiry: Timers<RoomCode>,
}

impl Rooms {
    pub(super) fn new(rules: Arc<Rules>) -> Self {
        Self { rules, rooms: HashMap::default(), expiry: Timers::default() }
    }

    fn insert(&mut self, code: RoomCode, room: Room) {
        self.expiry.set(room.expires_at, code);
        self.rooms.insert(code, Box::new(room));
    }

    /// Runs `rule` on a live room. If that changes the room, its timer moves and its waiters wake.
    fn with<T>(
        &mut self,
        code: RoomCode,
        cx: &mut Cx<'_>,
        rule: impl FnOnce(&mut Room, &Rules, Now) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let room =
            self.rooms.get_mut(&code).filter(|room| room.expires_at > cx.now).ok_or(Error::NotFound)?;
        let (version, expires_at) = (room.version, room.expires_at);
        let outcome = rule(room, &self.rules, Now { wall: cx.now, monotonic: cx.monotonic });
        if room.version != version {
            self.expiry.shift(Some(expires_at), Some(room.expires_at), code);
            cx.notify(&code.key());
        }
        outcome
    }
}

catalogue!(Create, Join, LookUp, ReadCandidates, ReadSnapshot, Write, IsHost);

impl Machine for Rooms {
    type Error = Error;

    fn protocol() -> Protocol {
        Protocol::Signaling
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        if record.tag != SavedRoom::TAG {
            return Err(Rejected::Unknown);
        }
        let code = RoomCode(u64::from_be_bytes(record.fixed_key()?));
        if let Some(earlier) = self.rooms.remove(&code) {
            self.expiry.cancel(earlier.expires_at, code);
        }
        if let Some(saved) = record.decode::<SavedRoom>()? {
            self.insert(code, saved.revive(&self.rules));
        }
        Ok(())
    }

    /// Otherwise a crash would bring these rooms back as they were, with join codes since used.
    fn start(&mut self, cx: &mut Cx<'_>) {
        self.rooms.keys().for_each(|code| cx.delete::<SavedRoom>(&code.key()));
    }

    fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        for code in self.expiry.take_due(cx.now) {
            self.rooms.remove(&code);
            cx.notify(&code.key());
        }
    }

    fn clock_stepped(&mut self, step: ClockStep, _: &mut Cx<'_>) {
        self.rooms.values_mut().for_each(|room| room.clock_stepped(step));
        self.expiry.step(step);
    }

    fn stop(&mut self, cx: &mut Cx<'_>) {
        for (code, room) in &self.rooms {
            cx.put_until(&code.key(), &SavedRoom::from(&**room), room.expires_at);
        }
    }
}

/// A room, and the token that the caller gave for it, if that could be one.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Access {
    pub(super) code: RoomCode,
    pub(super) token: Option<Token>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Create {
    pub(super) host_name: String,
}

impl Command for Create {
    type State = Rooms;
    type Reply = Created;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        let mut codes = std::iter::repeat_with(|| RoomCode::draw(cx.partition, cx.rng));
        let code = codes.find(|code| !state.rooms.contains_key(code)).expect("the draws never end");
        let (owner_token, join_code) = (Token(cx.rng.random()), JoinCode::draw(cx.rng));
        let room = Room::open(self.host_name, owner_token, join_code, &state.rules, cx.now)?;
        let expires_at = room.expires_at;
        state.insert(code, room);
        Ok(Created { code, owner_token, join_code, expires_at })
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct LookUp(pub(super) RoomCode);

impl Command for LookUp {
    type State = Rooms;
    type Reply = PublicRoom;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.with(self.0, cx, |room, rules, _| match room.is_joinable(rules) {
            true => Ok(PublicRoom {
                status: room.status,
                expires_at: room.expires_at,
                host_user_name: room.host_name.clone(),
            }),
            false => Err(Error::NotFound),
        })
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Join(pub(super) RoomCode, pub(super) JoinCode);

impl Command for Join {
    type State = Rooms;
    type Reply = Joined;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        let guest_token = Token(cx.rng.random());
        state.with(self.0, cx, |room, rules, now| {
            room.join(self.1, guest_token, rules, now)?;
            Ok(Joined { guest_token, expires_at: room.expires_at })
        })
    }
}

/// Checks a token, and says whose it is.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct IsHost(pub(super) Access);

impl Command for IsHost {
    type State = Rooms;
    type Reply = bool;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.with(self.0.code, cx, |room, _, _| Ok(room.role(self.0.token)? == Role::Host))
    }
}

/// What a peer can do to its room.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) enum Change {
    Offer(Sdp),
    Answer(Sdp),
    /// With the hash of its `Idempotency-Key`.
    Candidate(Candidate, Option<u128>),
    Close,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Write(pub(super) Access, pub(super) Change);

impl Command for Write {
    type State = Rooms;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.with(self.0.code, cx, |room, rules, now| match (room.role(self.0.token)?, self.1) {
            (role @ Role::Host, Change::Offer(sdp)) | (role @ Role::Guest, Change::Answer(sdp)) => {
                room.describe(role, sdp, rules, now)
            }
            (role, Change::Candidate(candidate, key)) => room.add_candidate(role, candidate, key, rules, now),
            (Role::Host, Change::Close) => {
                room.close(rules, now.wall);
                Ok(())
            }
            _ => Err(Error::Forbidden),
        })
    }
}

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct ReadSnapshot(pub(super) Access);

impl Command for ReadSnapshot {
    type State = Rooms;
    type Reply = Rendered;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.with(self.0.code, cx, |room, _, _| room.role(self.0.token).map(|_| room.snapshot()))
    }
}

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct ReadCandidates {
    pub(super) access: Access,
    #[rkyv(with = rkyv::with::Map<Wide>)]
    pub(super) since: Option<usize>,
}

impl Command for ReadCandidates {
    type State = Rooms;
    type Reply = Candidates;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut Rooms, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.with(self.access.code, cx, |room, _, now| {
            Ok(room.candidates_for(room.role(self.access.token)?, self.since, now.wall))
        })
    }
}
