//! One session: where its two peers are, and what each may send.

use std::time::Duration;

use net::Path;

use super::window::Window;
use super::{Dropped, MAX_PROOF_SKEW};
use crate::leases::datagram::Refusal;
use crate::relay::check::CheckedLease;
use crate::shard::Share;
use crate::throttle::{PerSecond, TokenBucket};
use crate::time::{Monotonic, Now, Timestamp};

pub(super) const MAX_IDLE: Duration = Duration::from_secs(60);
const MAX_ALONE: Duration = Duration::from_secs(30);

/// One of a session's two peers.
pub(super) struct Peer {
    pub(super) path: Path,
    /// The end of the peer's lease and of the grace. After that the peer is absent, and is kept only to
    /// detect a replay.
    until: Monotonic,
    window: Window,
    hard: (PerSecond, TokenBucket),
    soft: (PerSecond, TokenBucket),
    issued_at: Timestamp,
    /// The latest time in any proof that was accepted.
    presented_at: Timestamp,
    /// The peer's own allowance of lease checks, which do not count against its address.
    pub(super) checks: TokenBucket,
}

impl Peer {
    /// Lets a datagram of this many bytes through, and says whether it was over the soft limit.
    pub(super) fn send(&mut self, sequence: u64, bytes: usize, now: Monotonic) -> Result<bool, Dropped> {
        if !self.window.is_new(sequence) {
            return Err(Dropped::Replayed);
        }
        if !self.hard.1.take(bytes, self.hard.0, now) {
            return Err(Dropped::OverLimit);
        }
        self.window.mark(sequence);
        Ok(!self.soft.1.take(bytes, self.soft.0, now))
    }
}

#[derive(Default)]
pub(super) struct Session {
    /// The client, then the server.
    pub(super) peers: [Option<Peer>; 2],
    pub(super) active_at: Monotonic,
    opened_at: Monotonic,
    /// The session's slot in the relay's budget of sessions. Without one it is closed.
    pub(super) slot: Option<Share>,
    /// When the session's timer goes off.
    pub(super) due: Option<Monotonic>,
}

impl Session {
    /// The peer that is at `remote`, and the other if that is there too.
    pub(super) fn ends(&mut self, from: Path, now: Monotonic) -> Option<(&mut Peer, Option<&Peer>)> {
        let [client, server] =
            self.peers.each_mut().map(|peer| peer.as_mut().filter(|peer| peer.until > now));
        match (client, server) {
            (Some(own), other) | (other, Some(own)) if own.path.remote == from.remote => {
                Some((own, other.map(|other| &*other)))
            }
            _ => None,
        }
    }

    /// Whether `lease` may take its role from `from`. Whoever has only seen a proof cannot make a later one.
    pub(super) fn allows(&self, from: Path, lease: &CheckedLease) -> Result<(), Refusal> {
        match &self.peers[lease.role as usize] {
            Some(known) if lease.issued_at < known.issued_at => Err(Refusal::BadLeaseOrProof),
            Some(known) if known.path.remote != from.remote && lease.presented_at <= known.presented_at => {
                Err(Refusal::BadLeaseOrProof)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn open(&mut self, slot: Share, now: Monotonic) {
        (self.slot, self.opened_at) = (Some(slot), now);
    }

    /// Gives a role its address and its lease. Its window and its buckets carry over.
    pub(super) fn set_peer(&mut self, path: Path, lease: &CheckedLease, grace: Duration, now: Now) {
        let known = self.peers[lease.role as usize].take();
        let presented_at =
            known.as_ref().map_or(lease.presented_at, |known| known.presented_at.max(lease.presented_at));
        let (window, [hard, soft, checks]) = match known {
            Some(known) => (known.window, [known.hard.1, known.soft.1, known.checks]),
            None => (Window::new(lease.window), Default::default()),
        };
        let rate = |kbps: u32| PerSecond::from_kbps(kbps.into());
        self.active_at = now.monotonic;
        self.peers[lease.role as usize] = Some(Peer {
            path,
            until: now.monotonic + (lease.expires_at + grace).since(now.wall),
            window,
            hard: (rate(lease.hard_kbps), hard),
            soft: (rate(lease.soft_kbps), soft),
            issued_at: lease.issued_at,
            presented_at,
            checks,
        });
    }

    /// When the session closes unless something happens first: it has been idle, or short of a peer, for
    /// too long.
    pub(super) fn closes_at(&self, max_idle: Duration) -> Monotonic {
        let [one, other] =
            self.peers.each_ref().map(|peer| peer.as_ref().map_or(Monotonic(0), |peer| peer.until));
        let alone_from = one.min(other).max(self.opened_at);
        (self.active_at + max_idle).min(alone_from + MAX_ALONE).min(one.max(other))
    }

    pub(super) fn close(&mut self) {
        self.slot = None;
        self.peers.iter_mut().flatten().for_each(|peer| peer.until = Monotonic(0));
    }

    /// For how much longer one of the session's proofs could be replayed.
    pub(super) fn replayable_for(&self, now: Timestamp) -> Duration {
        let latest = self.peers.iter().flatten().map(|peer| peer.presented_at).max().unwrap_or_default();
        (latest + MAX_PROOF_SKEW + Duration::from_millis(1)).since(now)
    }
}
