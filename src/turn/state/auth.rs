//! The long-term credential mechanism (RFC 8489, section 9.2), with nonces that are not stored.

use std::net::IpAddr;

use stun_types::attribute::{AttributeStaticType, MessageIntegrity, Nonce, Realm, Username};
use stun_types::message::{IntegrityAlgorithm, IntegrityKey, LongTermKeyCredentials, Message};
use subtle::ConstantTimeEq;

use super::allocation::Allocation;
use super::error::Error;
use super::{FiveTuple, Rules};
use crate::encoding::{base64url, from_base64url};
use crate::time::{Monotonic, Now};
use crate::turn::credentials::Claims;

/// The realm is short, because it goes to addresses that may be forged.
pub(super) const REALM: &str = "turn";

/// Who sent a request.
pub(super) struct Sender {
    /// The hash of the username.
    pub(super) user: blake3::Hash,
    pub(super) claims: Claims,
    pub(super) key: IntegrityKey,
}

impl Rules {
    /// Makes a nonce. Only someone who receives at `client` can learn it, so a request that has it is
    /// not forged.
    pub(super) fn nonce(&self, client: FiveTuple, now: Monotonic) -> String {
        let expiry = now.secs().saturating_add(self.settings.nonce_ttl_secs.0);
        base64url(&self.nonce_until(expiry, client))
    }

    /// A nonce's bytes: the last second in which it is good, and a MAC.
    fn nonce_until(&self, expiry: u32, client: FiveTuple) -> [u8; 12] {
        // The MAC leaves out the port: a client that gets a 437 tries again from another, with the same
        // nonce.
        let ip = match client.remote().ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut mac = blake3::Hasher::new_keyed(&self.nonce_key);
        mac.update(&expiry.to_be_bytes()).update(&ip.octets());
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&expiry.to_be_bytes());
        nonce[4..].copy_from_slice(&mac.finalize().as_bytes()[..8]);
        nonce
    }

    fn is_fresh(&self, nonce: &str, client: FiveTuple, now: Monotonic) -> bool {
        from_base64url::<12>(nonce).is_some_and(|nonce| {
            let expiry = u32::from_be_bytes(nonce.as_chunks().0[0]);
            expiry >= now.secs() && bool::from(self.nonce_until(expiry, client).ct_eq(&nonce))
        })
    }

    /// Checks a request's nonce and integrity. `allocation` is the one that its client has.
    pub(super) fn authenticate(
        &self,
        request: &Message<'_>,
        client: FiveTuple,
        allocation: Option<&Allocation>,
        now: Now,
    ) -> Result<Sender, Error> {
        if !request.has_attribute(MessageIntegrity::TYPE) {
            return Err(Error::Unauthenticated);
        }
        let (username, nonce) = (request.attribute::<Username>()?, request.attribute::<Nonce>()?);
        request.attribute::<Realm>()?;
        if !self.is_fresh(nonce.nonce(), client, now.monotonic) {
            return Err(Error::StaleNonce);
        }
        let (username, user) = (username.username(), blake3::hash(username.username().as_bytes()));
        let claims = Claims::parse(username).ok_or(Error::Unauthenticated)?;
        let signed = |key: &IntegrityKey| request.validate_integrity_with_key(key).is_ok();
        let key = match allocation.filter(|allocation| allocation.user == user) {
            Some(allocation) => Some(allocation.key.clone()).filter(signed),
            // Expiry matters only for a new allocation, so that a call outlasts its credential.
            None if request.has_method(turn_types::message::ALLOCATE) && claims.expires_at <= now.wall => {
                None
            }
            None => {
                let passwords = self.credentials.passwords(username, claims.expires_at).into_iter();
                passwords.map(|password| key(username, password)).find(signed)
            }
        };
        Ok(Sender { user, claims, key: key.ok_or(Error::Unauthenticated)? })
    }
}

fn key(username: &str, password: String) -> IntegrityKey {
    LongTermKeyCredentials::new(username.into(), password, REALM.into()).make_key(IntegrityAlgorithm::Sha1)
}
