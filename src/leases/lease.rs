//! A relay lease, and the checks that a relay makes of one.
//!
//! ```no_run
//! use std::time::SystemTime;
//! use switchboard::lease::{self, MasterKey};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (public_key, token, own_id) = ("", "", "");
//! let key: MasterKey = public_key.parse()?; // from /.well-known/wavry-id
//! let claims = lease::verify(token, &key, own_id, SystemTime::now())?;
//! println!("forward between {} and {}", claims.peers[0], claims.peers[1]);
//! # Ok(())
//! # }
//! ```

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use ed25519_dalek::VerifyingKey;
use serde::{Deserialize, Deserializer, Serialize};

pub use super::wire::Role;
use crate::encoding::{from_base64url, from_hex};
use crate::tokens::paseto;

/// How far a lease's `nbf` may be ahead of the relay's clock.
pub const MAX_CLOCK_SKEW: Duration = Duration::from_secs(30);

pub(super) const ISSUER: &str = "wavry-master";

/// The master's public key. It parses from hex, from base64url, or from a `k4.public` PASERK.
#[derive(Clone, Copy, Debug)]
pub struct MasterKey(VerifyingKey);

impl FromStr for MasterKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let bytes = from_hex(text)
            .or_else(|| from_base64url(text.strip_prefix(paseto::PASERK_PUBLIC).unwrap_or(text)));
        bytes.and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok()).map(Self).ok_or(Error::BadKey)
    }
}

/// What a lease says. Times are Unix seconds, however the lease spells them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Claims {
    /// Always `wavry-master`.
    pub iss: String,
    /// The session's id.
    pub sub: String,
    /// When the lease was issued.
    #[serde(deserialize_with = "seconds")]
    pub iat: u64,
    /// When the lease starts to be valid.
    #[serde(deserialize_with = "seconds")]
    pub nbf: u64,
    /// When the lease expires.
    #[serde(deserialize_with = "seconds")]
    pub exp: u64,
    /// This lease's id.
    pub jti: String,
    /// The relay that the lease is for.
    pub relay_id: String,
    /// Where that relay is reached.
    pub relay_endpoint: String,
    /// The client's Wavry ID, then the server's.
    pub peers: [String; 2],
    /// The ports to forward.
    pub allowed_ports: Vec<u16>,
    /// The throughput to allow.
    pub rate_limit: RateLimit,
    /// A seed for replay protection: 16 bytes in base64.
    pub nonce: String,
    /// How many sequence numbers to track.
    pub seq_window: u32,
    /// Which peer holds the lease.
    pub role: Role,
    /// The `k4.pid` of the key that signed the lease.
    pub kid: String,
}

/// Throughput caps, in megabits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RateLimit {
    /// What the peers should keep to.
    pub soft_mbps: u32,
    /// Above this, the relay drops packets.
    pub hard_mbps: u32,
}

/// Why a lease is not to be honoured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The master's key could not be parsed.
    #[error("the key is not an Ed25519 public key in hex, base64url or k4.public form")]
    BadKey,
    /// Rule 1.
    #[error("the lease is not a v4.public token with this key's signature")]
    BadSignature,
    /// The token is the master's, but is no lease.
    #[error("the token's claims are not those of a lease")]
    NotALease,
    /// Rule 2.
    #[error("the lease has expired")]
    Expired,
    /// Rule 3.
    #[error("the lease is not valid yet")]
    NotYetValid,
    /// Rule 4.
    #[error("the lease is for another relay")]
    WrongRelay,
}

/// Applies a relay's rules 1 to 4: the signature, the expiry, the start, and the relay's own id.
///
/// The other rules, on peers, sequence numbers and rates, concern traffic, and are the caller's.
pub fn verify(token: &str, key: &MasterKey, relay_id: &str, now: SystemTime) -> Result<Claims, Error> {
    let payload = paseto::verify(&key.0, token, &[]).ok_or(Error::BadSignature)?;
    let claims: Claims = serde_json::from_slice(&payload).map_err(|_| Error::NotALease)?;
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    match claims {
        _ if claims.iss != ISSUER => Err(Error::NotALease),
        _ if Duration::from_secs(claims.exp) < now => Err(Error::Expired),
        _ if Duration::from_secs(claims.nbf) > now + MAX_CLOCK_SKEW => Err(Error::NotYetValid),
        _ if claims.relay_id != relay_id => Err(Error::WrongRelay),
        _ => Ok(claims),
    }
}

/// What a lease claims, before anything has been checked.
pub(crate) fn unverified(token: &str) -> Option<Claims> {
    serde_json::from_slice(&paseto::unverified(token)?).ok()
}

fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Spelling {
        Unix(u64),
        Rfc3339(String),
    }
    match Spelling::deserialize(deserializer)? {
        Spelling::Unix(secs) => Some(secs),
        Spelling::Rfc3339(text) => {
            text.parse::<jiff::Timestamp>().ok().and_then(|time| time.as_second().try_into().ok())
        }
    }
    .ok_or_else(|| serde::de::Error::custom("not a time"))
}
