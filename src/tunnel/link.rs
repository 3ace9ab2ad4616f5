//! One peer's side of one session: when to present, probe, renew and give up on a relay. It has no
//! socket and no clock.
//!
//! Each peer sends an empty datagram every second. So silence means that the relay or the other peer
//! has gone, and presenting again tells which: a relay always answers that.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::Event;
use crate::lease::{self, Claims};
use crate::leases::datagram::{self, Body, Refusal, Reply};
use crate::leases::identity::Identity;
use crate::time::{Monotonic, Now, Timestamp};

const KEEPALIVE_EVERY: Duration = Duration::from_secs(1);
const PRESENT_EVERY: Duration = Duration::from_millis(500);
/// After this long without a word from the other peer, the relay is probed.
const PROBE_AFTER: Duration = Duration::from_secs(2);
/// After this long without a word from the relay, it has failed.
const FAILED_AFTER: Duration = Duration::from_secs(5);
/// While the relay answers and the other peer is silent, the lease is renewed this often. That
/// tells a peer which has restarted, or has missed a move, where the session is.
const REMIND_EVERY: Duration = Duration::from_secs(8);
/// One refusal may be of a datagram that came twice. This many are reported.
const BAD_PROOFS_TO_WARN: u32 = 3;
const RETRY_RENEWAL_AFTER: Duration = Duration::from_secs(1);

/// A lease as the master gave it. Checking it is the relay's job.
#[derive(Clone)]
pub(super) struct Lease {
    token: String,
    pub(super) claims: Claims,
    pub(super) session: Uuid,
    relay: SocketAddr,
}

impl Lease {
    pub(super) fn parse(token: String) -> Option<Self> {
        let claims = lease::unverified(&token)?;
        Some(Self {
            session: claims.sub.parse().ok()?,
            relay: claims.relay_endpoint.parse().ok()?,
            claims,
            token,
        })
    }

    fn expires_at(&self) -> Timestamp {
        Timestamp::from_secs(self.claims.exp)
    }
}

/// What to ask the master for.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Renewal {
    pub(super) failed_relay: Option<String>,
}

/// How things stand with the current relay.
struct Contact {
    /// When the relay last answered, or was first tried.
    relay_heard: Monotonic,
    peer_heard: Option<Monotonic>,
    refusal: Option<Refusal>,
    /// How many presents in a row the relay has called bad.
    bad_proofs: u32,
    has_warned: bool,
}

impl Contact {
    fn new(now: Monotonic) -> Self {
        Self { relay_heard: now, peer_heard: None, refusal: None, bad_proofs: 0, has_warned: false }
    }
}

pub(super) struct Link {
    identity: Arc<Identity>,
    lease: Lease,
    is_accepted: bool,
    contact: Contact,
    /// The relay that was left, and when the other peer was last heard through it. Payloads go on
    /// through it until both peers are at the new one, so a planned move loses none.
    previous: Option<(SocketAddr, Monotonic)>,
    sequence: u64,
    leased_at: Monotonic,
    renew_at: Monotonic,
    next_renewal: Monotonic,
    next_present: Monotonic,
    next_keepalive: Monotonic,
    /// The relay through which the peers last met, and whether they still do.
    reported: Option<(SocketAddr, bool)>,
}

impl Link {
    pub(super) fn new(identity: Arc<Identity>, lease: Lease, now: Now) -> Self {
        let mut link = Self {
            identity,
            lease: lease.clone(),
            is_accepted: false,
            contact: Contact::new(now.monotonic),
            previous: None,
            // A peer that restarts must start above the window that the relay has kept for it.
            sequence: now.wall.0 << 16,
            leased_at: now.monotonic,
            renew_at: now.monotonic,
            next_renewal: now.monotonic,
            next_present: now.monotonic,
            next_keepalive: now.monotonic,
            reported: None,
        };
        link.adopt(lease, now);
        link
    }

    /// Changes to a newer lease, which may be for another relay.
    pub(super) fn adopt(&mut self, lease: Lease, now: Now) {
        if lease.claims.iat < self.lease.claims.iat {
            return;
        }
        if lease.relay != self.lease.relay {
            self.previous = self.contact.peer_heard.map(|heard| (self.lease.relay, heard)).or(self.previous);
            self.contact = Contact::new(now.monotonic);
        }
        self.contact.refusal.take_if(|refusal| *refusal == Refusal::OutOfDate);
        self.renew_at = now.monotonic + lease.expires_at().since(now.wall).mul_f32(0.8);
        (self.lease, self.is_accepted) = (lease, false);
        (self.leased_at, self.next_present) = (now.monotonic, now.monotonic);
    }

    /// Takes a datagram, and gives its payload if it has one.
    pub(super) fn receive<'d>(
        &mut self,
        from: SocketAddr,
        datagram: &'d [u8],
        now: Monotonic,
    ) -> Option<&'d [u8]> {
        let (_, body) = datagram::parse(datagram).filter(|(session, _)| *session == self.lease.session)?;
        let is_current = from == self.lease.relay;
        match body {
            Body::Forward { payload, .. } => {
                if is_current {
                    // The other peer is answered at once, so that it need not wait to learn the same.
                    self.next_keepalive = if self.hears_peer(now) { self.next_keepalive } else { now };
                    (self.contact.relay_heard, self.contact.peer_heard) = (now, Some(now));
                } else {
                    self.previous.as_mut().filter(|(relay, _)| *relay == from)?.1 = now;
                }
                return Some(payload).filter(|payload| !payload.is_empty());
            }
            Body::Reply(Reply::Accepted { expires_at, .. })
                if is_current && expires_at == self.lease.expires_at() =>
            {
                self.next_keepalive = if self.is_accepted { self.next_keepalive } else { now };
                (self.is_accepted, self.contact.relay_heard, self.contact.refusal) = (true, now, None);
                self.contact.bad_proofs = 0;
            }
            // A relay that will not take a good lease is no better than a silent one.
            Body::Reply(Reply::Refused(Refusal::BadLeaseOrProof)) => {
                self.contact.bad_proofs = self.contact.bad_proofs.saturating_add(is_current.into())
            }
            Body::Reply(Reply::Refused(Refusal::RateLimited)) => {}
            Body::Reply(Reply::Refused(refusal)) if is_current => {
                (self.contact.relay_heard, self.contact.refusal) = (now, Some(refusal));
            }
            _ => {}
        }
        None
    }

    /// The datagram that carries `payload`, and where it goes.
    pub(super) fn send(&mut self, payload: &[u8], now: Monotonic) -> (SocketAddr, Vec<u8>) {
        let previous = self
            .previous
            .filter(|(_, heard)| self.contact.peer_heard.is_none() && now.since(*heard) < FAILED_AFTER);
        (previous.map_or(self.lease.relay, |(relay, _)| relay), self.forward(payload))
    }

    fn forward(&mut self, payload: &[u8]) -> Vec<u8> {
        self.sequence += 1;
        datagram::forward(self.lease.session, self.sequence, payload)
    }

    /// The next datagram that is due, other than a payload's.
    pub(super) fn poll_transmit(&mut self, now: Now) -> Option<(SocketAddr, Vec<u8>)> {
        let Lease { session, ref token, ref claims, relay } = self.lease;
        if self.next_present <= now.monotonic && !(self.is_accepted && self.hears_peer(now.monotonic)) {
            self.next_present = now.monotonic + PRESENT_EVERY;
            return Some((relay, datagram::present(session, claims.role, token, now.wall, &self.identity)));
        }
        (self.next_keepalive <= now.monotonic).then(|| {
            self.next_keepalive = now.monotonic + KEEPALIVE_EVERY;
            (relay, self.forward(&[]))
        })
    }

    /// The renewal to ask for now, if one is due.
    pub(super) fn poll_renewal(&mut self, now: Monotonic) -> Option<Renewal> {
        let Contact { relay_heard, peer_heard, refusal, .. } = self.contact;
        let has_failed = now.since(relay_heard) >= FAILED_AFTER
            || matches!(refusal, Some(Refusal::Full | Refusal::WrongRelay));
        let is_peer_silent = now.since(peer_heard.unwrap_or_default().max(self.leased_at)) >= REMIND_EVERY;
        let is_due =
            has_failed || is_peer_silent || self.renew_at <= now || refusal == Some(Refusal::OutOfDate);
        (is_due && self.next_renewal <= now).then(|| {
            self.next_renewal =
                now + RETRY_RENEWAL_AFTER.min(self.renew_at.since(self.leased_at).max(PRESENT_EVERY));
            Renewal { failed_relay: has_failed.then(|| self.lease.claims.relay_id.clone()) }
        })
    }

    /// What has changed since the last call.
    pub(super) fn poll_event(&mut self, now: Monotonic) -> Option<Event> {
        if self.contact.bad_proofs >= BAD_PROOFS_TO_WARN
            && !std::mem::replace(&mut self.contact.has_warned, true)
        {
            return Some(Event::Refused);
        }
        let (relay, relay_id) = (self.lease.relay, || self.lease.claims.relay_id.clone());
        let event = match (self.reported, self.hears_peer(now)) {
            (Some(reported), true) if reported == (relay, true) => return None,
            (Some((before, _)), true) if before != relay => Event::Moved { relay, relay_id: relay_id() },
            (_, true) => Event::Connected { relay, relay_id: relay_id() },
            (Some((before, true)), false)
                if self.silence(now).is_some_and(|silence| silence >= FAILED_AFTER) =>
            {
                self.reported = Some((before, false));
                return Some(Event::Silent);
            }
            (_, false) => return None,
        };
        self.reported = Some((relay, true));
        Some(event)
    }

    /// How long ago the other peer was last heard, if it ever was.
    pub(super) fn silence(&self, now: Monotonic) -> Option<Duration> {
        self.contact.peer_heard.max(self.previous.map(|(_, heard)| heard)).map(|heard| now.since(heard))
    }

    fn hears_peer(&self, now: Monotonic) -> bool {
        self.contact.peer_heard.is_some_and(|heard| now.since(heard) < PROBE_AFTER)
    }
}
