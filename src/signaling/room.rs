//! One room's rules.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::FixedState;

use super::error::Error;
use super::state::Rules;
use super::wire::{Candidate, Candidates, JoinCode, Sdp, Snapshot, Status, Token};
use crate::api::{Meter, json};
use crate::shard::Share;
use crate::time::{ClockStep, Now, Timestamp};

/// What a room costs before it holds anything.
pub(super) const EMPTY_ROOM_BYTES: usize = 1024;
/// The `Idempotency-Key`s remembered for each peer.
const MAX_IDEMPOTENCY_KEYS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Host,
    Guest,
}

/// A candidate in a room. Its size and hash are kept beside it, so that adding another reads none of the others.
pub(super) struct Posted {
    pub(super) candidate: Arc<Candidate>,
    pub(super) expires_at: Timestamp,
    size: usize,
    hash: u64,
}

impl Posted {
    pub(super) fn new(candidate: Candidate, expires_at: Timestamp) -> Self {
        let (size, hash) = (candidate.size(), FixedState::default().hash_one(candidate.identity()));
        Self { candidate: Arc::new(candidate), expires_at, size, hash }
    }

    fn duplicates(&self, other: &Self) -> bool {
        self.hash == other.hash && self.candidate.identity() == other.candidate.identity()
    }
}

/// What one peer has posted.
#[derive(Default)]
pub(super) struct Side {
    pub(super) token: Option<Token>,
    pub(super) sdp: Option<Sdp>,
    /// The live candidates, oldest first.
    pub(super) candidates: Vec<Posted>,
    /// How many have expired. They still count towards a candidate's number.
    pub(super) expired: usize,
    /// Hashes of the keys.
    pub(super) idempotency_keys: Vec<u128>,
}

impl Side {
    /// SDP counts twice, because the rendered snapshot holds a copy.
    pub(super) fn size(&self) -> usize {
        2 * self.sdp.as_ref().map_or(0, Sdp::size)
            + self.candidates.iter().map(|posted| posted.size).sum::<usize>()
    }

    fn expire(&mut self, now: Timestamp) {
        self.expired += self
            .candidates
            .drain(..self.candidates.partition_point(|posted| posted.expires_at <= now))
            .count();
    }
}

/// The snapshot of one version, rendered once for all the polls that ask for it.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Rendered {
    pub(super) version: u64,
    pub(super) body: Bytes,
}

pub(super) struct Room {
    pub(super) status: Status,
    pub(super) version: u64,
    pub(super) created_at: Timestamp,
    pub(super) updated_at: Timestamp,
    pub(super) expires_at: Timestamp,
    pub(super) host_name: String,
    pub(super) join_code: JoinCode,
    pub(super) wrong_join_codes: u32,
    pub(super) joins: Meter,
    pub(super) writes: Meter,
    /// The host's, then the guest's.
    pub(super) sides: [Side; 2],
    pub(super) rendered: Option<Rendered>,
    pub(super) memory: Share,
    pub(super) _place: Share,
}

impl Room {
    pub(super) fn open(
        host_name: String,
        token: Token,
        join_code: JoinCode,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let mut room = Self {
            status: Status::Open,
            version: 0,
            created_at: now,
            updated_at: now,
            expires_at: now,
            host_name,
            join_code,
            wrong_join_codes: 0,
            joins: Meter::default(),
            writes: Meter::default(),
            sides: [Side { token: Some(token), ..Side::default() }, Side::default()],
            rendered: None,
            memory: rules.memory.take(EMPTY_ROOM_BYTES)?,
            _place: rules.rooms.take(1)?,
        };
        room.enter(Status::Open, rules, now);
        Ok(room)
    }

    /// Whose token this is.
    pub(super) fn role(&self, token: Option<Token>) -> Result<Role, Error> {
        let holds = |role: Role| {
            self.sides[role as usize].token.zip(token).is_some_and(|(own, given)| own.matches(&given))
        };
        [Role::Host, Role::Guest].into_iter().find(|&role| holds(role)).ok_or(Error::Forbidden)
    }

    /// Whether someone with the join code could still get in.
    pub(super) fn is_joinable(&self, rules: &Rules) -> bool {
        self.status == Status::Open && self.wrong_join_codes < rules.settings.max_wrong_join_codes
    }

    /// Admits the guest, who will hold `token`.
    pub(super) fn join(
        &mut self,
        join_code: JoinCode,
        token: Token,
        rules: &Rules,
        now: Now,
    ) -> Result<(), Error> {
        if self.status == Status::Closed || (self.status == Status::Open && !self.is_joinable(rules)) {
            return Err(Error::NotFound);
        }
        self.joins.charge(&rules.joins_per_room, now.monotonic)?;
        match self.status {
            Status::Joined => Err(Error::NotOpen),
            Status::Paired => Err(Error::AlreadyPaired),
            _ if !self.join_code.matches(join_code) => {
                self.wrong_join_codes += 1;
                Err(Error::BadJoinCode)
            }
            _ => {
                self.sides[Role::Guest as usize].token = Some(token);
                self.enter(Status::Joined, rules, now.wall);
                Ok(())
            }
        }
    }

    /// Stores the host's offer, in place of any earlier one, or the guest's answer, which pairs the room.
    pub(super) fn describe(&mut self, role: Role, sdp: Sdp, rules: &Rules, now: Now) -> Result<(), Error> {
        self.writes.charge(&rules.writes_per_room, now.monotonic)?;
        let status = match (role, self.status) {
            (_, Status::Paired) => return Err(Error::AlreadyPaired),
            (_, Status::Closed) => return Err(Error::NotOpen),
            (Role::Host, status) => status,
            (Role::Guest, _) if self.sides[Role::Host as usize].sdp.is_none() => return Err(Error::NoOffer),
            (Role::Guest, _) => Status::Paired,
        };
        let replaced = self.sides[role as usize].sdp.as_ref().map_or(0, Sdp::size);
        self.memory.resize(self.size() - 2 * replaced + 2 * sdp.size())?;
        self.sides[role as usize].sdp = Some(sdp);
        self.enter(status, rules, now.wall);
        Ok(())
    }

    /// Appends a candidate. A repeat, by its content or by its key, succeeds and changes nothing.
    pub(super) fn add_candidate(
        &mut self,
        role: Role,
        candidate: Candidate,
        key: Option<u128>,
        rules: &Rules,
        now: Now,
    ) -> Result<(), Error> {
        self.writes.charge(&rules.writes_per_room, now.monotonic)?;
        if self.status == Status::Closed {
            return Err(Error::NotOpen);
        }
        self.sides[role as usize].expire(now.wall);
        let (size, side) = (self.size(), &mut self.sides[role as usize]);
        if key.is_some_and(|key| side.idempotency_keys.contains(&key)) {
            return Ok(());
        }
        let posted = Posted::new(candidate, now.wall + rules.settings.ice_ttl_secs);
        let is_new = !side.candidates.iter().any(|known| known.duplicates(&posted));
        if is_new {
            if side.candidates.len() >= rules.settings.max_candidates {
                return Err(Error::TooManyCandidates);
            }
            self.memory.resize(size + posted.size)?;
            side.candidates.push(posted);
        }
        side.idempotency_keys.extend(key.filter(|_| side.idempotency_keys.len() < MAX_IDEMPOTENCY_KEYS));
        if is_new {
            self.enter(self.status, rules, now.wall);
        }
        Ok(())
    }

    /// Closes the room. Closing it again extends nothing.
    pub(super) fn close(&mut self, rules: &Rules, now: Timestamp) {
        if self.status != Status::Closed {
            self.enter(Status::Closed, rules, now);
        }
    }

    /// The other peer's candidates: those after the first `since`, or all.
    pub(super) fn candidates_for(&mut self, role: Role, since: Option<usize>, now: Timestamp) -> Candidates {
        let other = &mut self.sides[1 - role as usize];
        other.expire(now);
        let wanted = other.candidates.iter().skip(since.unwrap_or(0).saturating_sub(other.expired));
        let (mode, last_seq) =
            since.map_or(("full", 0), |_| ("delta", other.expired + other.candidates.len()));
        let items = wanted.map(|posted| posted.candidate.clone()).collect();
        Candidates { items, mode, last_seq, closed: self.status == Status::Closed }
    }

    pub(super) fn snapshot(&mut self) -> Rendered {
        let Self { status, version, updated_at, expires_at, .. } = *self;
        let [offer, answer] = self.sides.each_ref().map(|side| side.sdp.as_ref());
        let render = || {
            let mut body =
                Vec::with_capacity(176 + offer.into_iter().chain(answer).map(Sdp::size).sum::<usize>());
            let [offer, answer] = [offer, answer].map(|sdp| sdp.map(|sdp| json::Verbatim(&sdp.0)));
            json::assemble_into(
                &mut body,
                &Snapshot { status, offer, answer, updated_at, expires_at, version },
            );
            Rendered { version, body: body.into() }
        };
        self.rendered.get_or_insert_with(render).clone()
    }

    pub(super) fn clock_stepped(&mut self, step: ClockStep) {
        let candidates =
            self.sides.iter_mut().flat_map(|side| &mut side.candidates).map(|posted| &mut posted.expires_at);
        candidates
            .chain([&mut self.created_at, &mut self.updated_at, &mut self.expires_at])
            .for_each(|time| step.apply(time));
        self.rendered = None;
    }

    pub(super) fn size(&self) -> usize {
        EMPTY_ROOM_BYTES + self.sides.iter().map(Side::size).sum::<usize>()
    }

    /// Every change ends here: it makes a new version, with the lifetime of its status.
    fn enter(&mut self, status: Status, Rules { settings, .. }: &Rules, now: Timestamp) {
        let lifetime = match status {
            Status::Open => settings.room_ttl_open_secs,
            Status::Joined => settings.room_ttl_joined_secs,
            Status::Paired => settings.room_ttl_paired_secs,
            Status::Closed => settings.room_ttl_closed_secs,
        };
        self.status = status;
        self.version += 1;
        self.updated_at = now;
        self.expires_at = (now + lifetime).min(self.created_at + settings.room_max_age_secs);
        self.rendered = None;
    }
}
