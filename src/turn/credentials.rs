//! Credentials in the form of the TURN REST API. They are checked with no lookup.
//!
//! The username is `EXPIRY:ANYTHING`, and the password is the base64 of its HMAC-SHA1. A room's
//! usernames are `EXPIRY:room.SCOPE.host` and `EXPIRY:room.SCOPE.guest`.

use aws_lc_rs::hmac;

use super::Settings;
use crate::api::ice::Login;
use crate::encoding::{base64url, from_base64url};
use crate::settings::{Seconds, Secret};
use crate::time::Timestamp;
use crate::tokens::Keys;

const PASSWORD_PURPOSE: &str = "switchboard turn password";
const SCOPE_PURPOSE: &str = "switchboard turn room scope";

/// Allocations reach each other only within one scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    /// A keyed hash of the room's code.
    Room([u8; 12]),
    Shared,
}

/// What a username says.
#[derive(Clone, Copy)]
pub(super) struct Claims {
    pub(super) expires_at: Timestamp,
    pub(super) scope: Scope,
    /// Whose quota the username's allocations count against. A room's peer has one quota, however often
    /// it renews.
    pub(super) holder: blake3::Hash,
}

impl Claims {
    pub(super) fn parse(username: &str) -> Option<Self> {
        let (expiry, name) = username.split_once(':').unwrap_or((username, ""));
        let room = name.strip_prefix("room.").and_then(|rest| from_base64url(rest.split_once('.')?.0));
        Some(Self {
            expires_at: Timestamp::from_secs(expiry.parse().ok()?),
            scope: room.map_or(Scope::Shared, Scope::Room),
            holder: blake3::hash(if room.is_some() { name } else { username }.as_bytes()),
        })
    }
}

pub(super) struct Credentials {
    secret: Option<Secret>,
    keys: Keys,
    ttl: Seconds,
    /// The key that hashes room codes. It outlasts a rotation, so that a host and a later guest stay in
    /// one scope.
    scope_key: [u8; 32],
}

impl Credentials {
    pub(super) fn new(settings: &Settings, keys: &Keys) -> Self {
        let scope_key = blake3::derive_key(SCOPE_PURPOSE, &keys.load().placement.0);
        Self {
            secret: settings.secret.clone(),
            keys: keys.clone(),
            ttl: settings.credential_ttl_secs,
            scope_key,
        }
    }

    pub(super) fn for_room(&self, room: &[u8], is_host: bool, now: Timestamp) -> Login {
        let scope = base64url(&blake3::keyed_hash(&self.scope_key, room).as_bytes()[..12]);
        self.issue(&format!("room.{scope}.{}", if is_host { "host" } else { "guest" }), now)
    }

    pub(super) fn for_shared_scope(&self, now: Timestamp) -> Login {
        self.issue(&base64url(&rand::random::<[u8; 9]>()), now)
    }

    fn issue(&self, name: &str, now: Timestamp) -> Login {
        // Rounding up gives the credential all of its lifetime.
        let username = format!("{}:{name}", (now + self.ttl).0.div_ceil(1000));
        let credential = match &self.secret {
            Some(secret) => password(secret.expose().as_bytes(), &username),
            None => password(&self.keys.load().derive(PASSWORD_PURPOSE), &username),
        };
        Login { username, credential }
    }

    /// The passwords that this username may have been issued with. A retired key vouches only for
    /// what it could have issued before it was retired.
    pub(super) fn passwords(&self, username: &str, expires_at: Timestamp) -> Vec<String> {
        if let Some(secret) = &self.secret {
            return vec![password(secret.expose().as_bytes(), username)];
        }
        let issued_at = expires_at - self.ttl.duration();
        self.keys
            .load()
            .derive_since(PASSWORD_PURPOSE, issued_at)
            .map(|key| password(&key, username))
            .collect()
    }
}

fn password(secret: &[u8], username: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret);
    base64_simd::STANDARD.encode_to_string(hmac::sign(&key, username.as_bytes()))
}
