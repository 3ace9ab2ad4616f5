//! Checks a presented lease and its proof: a relay's rules 1 to 4, and who its bearer is.

use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use uuid::Uuid;

use crate::lease::{self, MasterKey, Role};
use crate::leases::datagram::{self, Body, Refusal};
use crate::time::Timestamp;

/// The master's public keys, by `kid`.
pub(super) type MasterKeys = HashMap<String, MasterKey>;

/// What a good lease allows the peer that has proved to be its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct CheckedLease {
    pub(super) role: Role,
    /// The time in the proof.
    pub(super) presented_at: Timestamp,
    pub(super) issued_at: Timestamp,
    pub(super) expires_at: Timestamp,
    pub(super) soft_kbps: u32,
    pub(super) hard_kbps: u32,
    pub(super) window: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The master may have rotated its key.
    UnknownKey,
    Refused(Refusal),
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        if let Failure::Refused(refusal) = failure { refusal } else { Self::BadLeaseOrProof }
    }
}

/// Checks a presented lease. That costs up to two verifications, so it does not run on a core.
pub(super) fn check(
    datagram: &[u8],
    keys: &MasterKeys,
    relay_id: &str,
    now: Timestamp,
) -> Result<CheckedLease, Failure> {
    const BAD: Failure = Failure::Refused(Refusal::BadLeaseOrProof);
    let Some((session, Body::Present(Some(present)))) = datagram::parse(datagram) else { return Err(BAD) };
    let key = keys.get(&lease::unverified(present.lease).ok_or(BAD)?.kid).ok_or(Failure::UnknownKey)?;
    let now = SystemTime::UNIX_EPOCH + Duration::from_millis(now.0);
    let claims = lease::verify(present.lease, key, relay_id, now).map_err(|error| match error {
        lease::Error::Expired | lease::Error::NotYetValid => Failure::Refused(Refusal::OutOfDate),
        lease::Error::WrongRelay => Failure::Refused(Refusal::WrongRelay),
        _ => BAD,
    })?;
    let is_its_own = claims.sub.parse::<Uuid>() == Ok(session) && claims.role == present.role;
    if !is_its_own || !present.is_signed_by(&claims.peers[present.role as usize]) {
        return Err(BAD);
    }
    Ok(CheckedLease {
        role: present.role,
        presented_at: present.time,
        issued_at: Timestamp::from_secs(claims.iat),
        expires_at: Timestamp::from_secs(claims.exp),
        soft_kbps: claims.rate_limit.soft_mbps.saturating_mul(1000),
        hard_kbps: claims.rate_limit.hard_mbps.saturating_mul(1000),
        window: claims.seq_window,
    })
}
