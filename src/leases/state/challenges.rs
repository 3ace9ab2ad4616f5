//! Challenges: how someone proves a key. They live in memory, in the partition of their id.
//!
//! Anyone can start a challenge for any id. So several can be open for one id, each with its own
//! purpose, and none ever displaces another.

use foldhash::HashMap;
use rand::RngExt;

use super::{Master, Rules};
use crate::api::Client;
use crate::leases::error::Error;
use crate::leases::records::{Challenge, Purpose, RelayOffer, SavedChallenges};
use crate::leases::wire::WavryId;
use crate::shard::{Command, Cx, Outcome, Share, Timers};
use crate::time::{ClockStep, Timestamp};

/// Live challenges for one id from one address.
pub(super) const PER_ID_AND_ADDRESS: usize = 16;
/// A signature is tried against this many challenges. Those from the caller's address come first.
const MAX_TRIED: usize = 32;

/// A [`Purpose`] without its payload.
#[derive(
    Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) enum Flow {
    Register,
    Login,
    Relay,
}

impl Purpose {
    pub(crate) fn flow(&self) -> Flow {
        match self {
            Self::Register { .. } => Flow::Register,
            Self::Login => Flow::Login,
            Self::Relay(_) => Flow::Relay,
        }
    }
}

#[derive(Default)]
pub(super) struct Challenges {
    /// Each id's challenges, oldest first.
    by_id: HashMap<(WavryId, Flow), Vec<(Challenge, Share)>>,
    expiry: Timers<(WavryId, Flow)>,
}

impl Challenges {
    fn add(&mut self, id: WavryId, challenge: Challenge, slot: Share) {
        let key = (id, challenge.purpose.flow());
        self.expiry.set(challenge.expires_at, key);
        self.by_id.entry(key).or_insert_with(|| Vec::with_capacity(1)).push((challenge, slot));
    }

    pub(super) fn restore(&mut self, saved: Option<SavedChallenges>, rules: &Rules) {
        *self = Self::default();
        saved
            .into_iter()
            .flat_map(|saved| saved.0)
            .for_each(|(id, challenge)| self.add(id, challenge, rules.challenges.insist(1)));
    }

    /// Deletes the saved challenges. Otherwise a crash would bring back challenges that have since been used.
    pub(super) fn start(&self, cx: &mut Cx<'_>) {
        if !self.by_id.is_empty() {
            cx.delete::<SavedChallenges>(&[]);
        }
    }

    pub(super) fn save(&self, cx: &mut Cx<'_>) {
        let all = self
            .by_id
            .iter()
            .flat_map(|((id, _), list)| list.iter().map(|(challenge, _)| (*id, challenge.clone())));
        if !self.by_id.is_empty() {
            cx.put(&[], &SavedChallenges(all.collect()));
        }
    }

    fn live(&self, key: (WavryId, Flow), now: Timestamp) -> impl DoubleEndedIterator<Item = &Challenge> {
        self.by_id
            .get(&key)
            .into_iter()
            .flatten()
            .map(|(challenge, _)| challenge)
            .filter(move |challenge| challenge.expires_at > now)
    }

    fn take(&mut self, key: (WavryId, Flow), bytes: [u8; 32], now: Timestamp) -> Result<Purpose, Error> {
        let list = self.by_id.get_mut(&key).ok_or(Error::ChallengeExpired)?;
        let found =
            list.iter().position(|(challenge, _)| challenge.bytes == bytes && challenge.expires_at > now);
        let purpose = list.remove(found.ok_or(Error::ChallengeExpired)?).0.purpose;
        if list.is_empty() {
            self.by_id.remove(&key);
        }
        Ok(purpose)
    }

    pub(super) fn clock_stepped(&mut self, step: ClockStep) {
        self.by_id.values_mut().flatten().for_each(|(challenge, _)| step.apply(&mut challenge.expires_at));
        self.expiry.step(step);
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        for key in self.expiry.take_due(now) {
            let Some(list) = self.by_id.get_mut(&key) else { continue };
            list.retain(|(challenge, _)| challenge.expires_at > now);
            if list.is_empty() {
                self.by_id.remove(&key);
            }
        }
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct StartChallenge {
    pub(crate) id: WavryId,
    pub(crate) purpose: Purpose,
    pub(crate) from: Client,
}

impl Command for StartChallenge {
    type State = Master;
    type Reply = ([u8; 32], Timestamp);
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let key = (self.id, self.purpose.flow());
        if key.1 == Flow::Login && !master.users.exists(self.id) {
            return Err(Error::NotFound("user"));
        }
        let own = master.challenges.live(key, cx.now).rev().filter(|challenge| challenge.from == self.from);
        if let Some(oldest) = own.skip(master.rules.challenges_per_address.of(self.from) - 1).last() {
            return Err(master.rules.challenges_per_address.refuse(oldest.expires_at.since(cx.now)).into());
        }
        let slot = master.rules.challenges.take(1)?;
        let (bytes, expires_at) = (cx.rng.random(), cx.now + master.rules.settings.challenge_ttl_secs);
        master.challenges.add(
            self.id,
            Challenge { bytes, purpose: self.purpose, from: self.from, expires_at },
            slot,
        );
        Ok((bytes, expires_at))
    }
}

/// The challenges that a signature might be of, likeliest first. The route does the verifying.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListChallenges {
    pub(crate) id: WavryId,
    pub(crate) flow: Flow,
    pub(crate) from: Client,
    /// The challenge that the client says it signed.
    pub(crate) named: Option<[u8; 32]>,
}

impl Command for ListChallenges {
    type State = Master;
    type Reply = Vec<[u8; 32]>;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let from_here = |here: bool| {
            let live = master.challenges.live((self.id, self.flow), cx.now).rev();
            live.filter(move |challenge| (challenge.from == self.from) == here)
                .map(|challenge| challenge.bytes)
        };
        let wanted = from_here(true)
            .chain(from_here(false))
            .filter(|bytes| self.named.is_none_or(|named| named == *bytes));
        Some(wanted.take(MAX_TRIED).collect::<Vec<_>>())
            .filter(|list| !list.is_empty())
            .ok_or(Error::ChallengeExpired)
    }
}

/// Uses up a challenge whose signature has been verified, and does what it was for.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Redeem {
    pub(crate) id: WavryId,
    pub(crate) flow: Flow,
    pub(crate) challenge: [u8; 32],
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Redeemed {
    User {
        display_name: Box<str>,
    },
    /// The control partition has yet to accept the relay.
    Relay(Box<RelayOffer>),
}

impl Command for Redeem {
    type State = Master;
    type Reply = Redeemed;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        // Logging in only overwrites, so it goes on while the store is full.
        if self.flow == Flow::Login { cx.check_reserve() } else { cx.check_room() }?;
        let new_name = match master.challenges.take((self.id, self.flow), self.challenge, cx.now)? {
            Purpose::Relay(offer) => return Ok(Redeemed::Relay(offer)),
            Purpose::Register { display_name } => Some(display_name),
            Purpose::Login => None,
        };
        Ok(Redeemed::User { display_name: master.users.sign_in(self.id, new_name, cx) })
    }
}
