//! One core's sessions, and a relay's rules 5 to 7. It has no socket and no clock.
//!
//! A presented lease leaves as [`Action::Check`], and its verdict comes back to [`Sessions::admit`].

mod session;
mod window;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use net::Path;
use uuid::Uuid;

use self::session::{MAX_IDLE, Session};
use super::check::CheckedLease;
use crate::api::Client;
use crate::leases::datagram::{self, Body, Refusal, Reply};
use crate::shard::{Budget, Timers};
use crate::throttle::{PerSecond, SharedBucket, SourceBuckets};
use crate::time::{Monotonic, Now, Timestamp};

/// How far the time in a proof may be from the relay's.
const MAX_PROOF_SKEW: Duration = Duration::from_secs(60);
const CHECKS_PER_SOURCE: PerSecond = PerSecond(50);
const CHECKS_PER_PEER: PerSecond = PerSecond(5);
/// While draining, a session that has been silent for this long has left.
const MAX_IDLE_DRAINING: Duration = Duration::from_secs(5);

/// The limits that all cores share.
pub(super) struct Rules {
    pub(super) sessions: Budget,
    grace: Duration,
    bandwidth: SharedBucket,
    checks: SourceBuckets,
}

impl Rules {
    pub(super) fn new(max_sessions: usize, max_mbps: Option<u32>, grace: Duration) -> Self {
        let bandwidth =
            max_mbps.map_or(PerSecond::UNLIMITED, |mbps| PerSecond::from_kbps(u64::from(mbps) * 1000));
        let (bandwidth, checks) = (SharedBucket::new(bandwidth), SourceBuckets::new(CHECKS_PER_SOURCE));
        Self { sessions: Budget::new(max_sessions), grace, bandwidth, checks }
    }
}

/// What is to be done with a datagram.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Send the datagram on, unchanged.
    Forward(Path),
    Reply(Uuid, Reply),
    /// Check the datagram's lease. A lease from a peer that is already in its session goes ahead of
    /// strangers'.
    Check {
        session: Uuid,
        is_known: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dropped {
    Malformed,
    /// The datagram's session has no peer at its source address.
    Stranger,
    /// The other peer is not there.
    Alone,
    Replayed,
    OverLimit,
    /// A core's queue or the kernel had no room.
    Congested,
}

impl Dropped {
    /// The label of each reason in the metrics, in the order above.
    pub(super) const LABELS: [&str; 6] =
        ["malformed", "stranger", "alone", "replayed", "over_limit", "congested"];
}

/// What has been forwarded since the start.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) bytes_over_soft_limit: u64,
}

pub(super) struct Sessions {
    rules: Arc<Rules>,
    sessions: HashMap<Uuid, Box<Session>>,
    timers: Timers<Uuid, Monotonic>,
    is_draining: bool,
    pub(super) traffic: Traffic,
}

impl Sessions {
    pub(super) fn new(rules: Arc<Rules>) -> Self {
        let (sessions, timers, is_draining, traffic) = Default::default();
        Self { rules, sessions, timers, is_draining, traffic }
    }

    pub(super) fn receive(&mut self, from: Path, datagram: &[u8], now: Now) -> Result<Action, Dropped> {
        match datagram::parse(datagram) {
            Some((id, Body::Forward { sequence, payload })) => {
                let to = self.forward(id, from, sequence, datagram.len(), now.monotonic)?;
                // Refusing keep-alives is how running sessions learn that they should move.
                let is_told_to_leave = self.is_draining && payload.is_empty();
                Ok(if is_told_to_leave {
                    Action::Reply(id, Reply::Refused(Refusal::Full))
                } else {
                    Action::Forward(to)
                })
            }
            Some((id, Body::Present(present))) if datagram.len() >= Reply::MIN_BYTES => {
                let screened = self.screen(id, from, present.map(|present| present.time), now);
                Ok(screened.unwrap_or_else(|refusal| Action::Reply(id, Reply::Refused(refusal))))
            }
            _ => Err(Dropped::Malformed),
        }
    }

    fn forward(
        &mut self,
        id: Uuid,
        from: Path,
        sequence: u64,
        bytes: usize,
        now: Monotonic,
    ) -> Result<Path, Dropped> {
        let session = self.sessions.get_mut(&id).ok_or(Dropped::Stranger)?;
        let (sender, receiver) = session.ends(from, now).ok_or(Dropped::Stranger)?;
        let to = receiver.ok_or(Dropped::Alone)?.path;
        let is_over_soft_limit = sender.send(sequence, bytes, now)?;
        if !self.rules.bandwidth.take(bytes, now) {
            return Err(Dropped::OverLimit);
        }
        session.active_at = now;
        self.traffic.packets += 1;
        self.traffic.bytes += bytes as u64;
        self.traffic.bytes_over_soft_limit += if is_over_soft_limit { bytes as u64 } else { 0 };
        Ok(to)
    }

    /// What can be decided of a presented lease before any signature is checked.
    fn screen(&mut self, id: Uuid, from: Path, time: Option<Timestamp>, now: Now) -> Result<Action, Refusal> {
        time.filter(|time| time.since(now.wall).max(now.wall.since(*time)) <= MAX_PROOF_SKEW)
            .ok_or(Refusal::BadLeaseOrProof)?;
        // A peer has an allowance of its own, so that a flood from its address cannot stop it renewing.
        let peer = self.sessions.get_mut(&id).and_then(|session| session.ends(from, now.monotonic));
        let is_known = peer.is_some_and(|(peer, _)| peer.checks.take(1, CHECKS_PER_PEER, now.monotonic));
        if !is_known && !self.rules.checks.take(Client::from(from.remote.ip()), now.monotonic) {
            return Err(Refusal::RateLimited);
        }
        Ok(Action::Check { session: id, is_known })
    }

    /// Lets in the peer at `from`, whose lease and proof have been checked.
    pub(super) fn admit(
        &mut self,
        id: Uuid,
        from: Path,
        lease: &CheckedLease,
        now: Now,
    ) -> Result<Reply, Refusal> {
        self.review(id, now);
        let known = self.sessions.get(&id);
        known.map_or(Ok(()), |session| session.allows(from, lease))?;
        let slot = match known.is_some_and(|session| session.slot.is_some()) {
            true => None,
            false => {
                Some(self.rules.sessions.take(1).ok().filter(|_| !self.is_draining).ok_or(Refusal::Full)?)
            }
        };
        let session = self.sessions.entry(id).or_default();
        slot.into_iter().for_each(|slot| session.open(slot, now.monotonic));
        session.set_peer(from, lease, self.rules.grace, now);
        self.review(id, now);
        Ok(Reply::Accepted {
            expires_at: lease.expires_at,
            soft_kbps: lease.soft_kbps,
            hard_kbps: lease.hard_kbps,
        })
    }

    /// Deals with a bounded number of the sessions whose time has come, and says whether there were any.
    pub(super) fn expire(&mut self, now: Now) -> bool {
        let due = self.timers.take_due(now.monotonic);
        due.iter().for_each(|&id| self.review(id, now));
        !due.is_empty()
    }

    /// Takes no more sessions, and gives up sooner on silent ones.
    pub(super) fn drain(&mut self, now: Now) {
        if !std::mem::replace(&mut self.is_draining, true) {
            Vec::from_iter(self.sessions.keys().copied()).into_iter().for_each(|id| self.review(id, now));
        }
    }

    /// Closes a session if its time has come, and sets its timer. Datagrams never touch the timer.
    ///
    /// A closed session is remembered for as long as its proofs could be replayed from elsewhere.
    fn review(&mut self, id: Uuid, now: Now) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let mut due = session.closes_at(if self.is_draining { MAX_IDLE_DRAINING } else { MAX_IDLE });
        if due <= now.monotonic {
            session.close();
            due = now.monotonic + session.replayable_for(now.wall);
        }
        let due = Some(due).filter(|due| *due > now.monotonic);
        self.timers.shift(std::mem::replace(&mut session.due, due), due, id);
        if due.is_none() {
            self.sessions.remove(&id);
        }
    }
}
