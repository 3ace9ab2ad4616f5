//! Session and relay tokens: making them, and checking them on a core.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::fast::RandomState;
use quick_cache::UnitWeighter;
use quick_cache::unsync::Cache;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::error::Error;
use super::state::Rules;
use super::wire::{Target, WavryId};
use crate::api::accounts::{Accounts, BadLogin};
use crate::encoding::base64url;
use crate::time::Timestamp;
use crate::tokens::{Keyring, Keys};

/// Tokens that each core remembers having decrypted.
const CACHED_TOKENS: usize = 32_768;
/// The implicit assertion, which the specification's tokens do not have.
const PURPOSE: &str = "";

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    User,
    Relay,
    Admin,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: WavryId,
    iat: u64,
    exp: u64,
    jti: Uuid,
    scope: Vec<Scope>,
}

/// Whose token a request bears.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) id: WavryId,
    pub(super) token_id: Uuid,
    pub(super) expires_at: Timestamp,
    pub(super) is_admin: bool,
    kind: Target,
}

/// One core's view of tokens. Only the decryption is cached: expiry, revocation and bans are
/// checked every time.
pub(super) struct Tokens {
    rules: Arc<Rules>,
    keys: Keys,
    cache: RefCell<Decrypted>,
}

/// Tokens, and the keyring that could read them.
type Decrypted = (Arc<Keyring>, Cache<Box<str>, Caller, UnitWeighter, RandomState>);

impl Tokens {
    pub(super) fn new(rules: Arc<Rules>, keys: Keys) -> Self {
        let cache = Cache::with(
            CACHED_TOKENS,
            CACHED_TOKENS as u64,
            UnitWeighter,
            RandomState::default(),
            Default::default(),
        );
        Self { cache: RefCell::new((keys.load_full(), cache)), rules, keys }
    }

    /// A new token, and when it expires.
    pub(super) fn issue(&self, id: WavryId, kind: Target, now: Timestamp) -> (String, Timestamp) {
        let settings = &self.rules.settings;
        let (scope, lifetime) = match kind {
            Target::Relay => (vec![Scope::Relay], settings.relay_token_ttl_secs),
            Target::User if settings.admins.contains(&id) => {
                (vec![Scope::User, Scope::Admin], settings.token_ttl_secs)
            }
            Target::User => (vec![Scope::User], settings.token_ttl_secs),
        };
        let jti = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        let claims = Claims { sub: id, iat: now.secs(), exp: (now + lifetime).secs(), jti, scope };
        (self.keys.load().seal(&claims, PURPOSE), Timestamp::from_secs(claims.exp))
    }

    /// Admits the holder of a good token of this `kind`.
    pub(super) fn check(&self, token: Option<&str>, kind: Target, now: Timestamp) -> Result<Caller, Error> {
        self.read(token.ok_or(Error::Unauthorized)?).ok_or(Error::InvalidToken)?.admit(kind, &self.rules, now)
    }

    fn read(&self, token: &str) -> Option<Caller> {
        let (keyring, cache) = &mut *self.cache.borrow_mut();
        if !Arc::ptr_eq(keyring, &self.keys.load()) {
            *keyring = self.keys.load_full();
            cache.clear();
        }
        if let Some(caller) = cache.get(token) {
            return Some(*caller);
        }
        Caller::decrypt(token, keyring, &self.rules).inspect(|caller| cache.insert(token.into(), *caller))
    }
}

impl Caller {
    fn decrypt(token: &str, keyring: &Keyring, Rules { settings, .. }: &Rules) -> Option<Self> {
        let (payload, key_retired) = keyring.unseal(token, PURPOSE)?;
        let claims: Claims = serde_json::from_slice(&payload).ok()?;
        Some(Self {
            id: claims.sub,
            token_id: claims.jti,
            expires_at: Timestamp::from_secs(claims.exp).min(key_retired + settings.longest_token()),
            is_admin: claims.scope.contains(&Scope::Admin) && settings.admins.contains(&claims.sub),
            kind: if claims.scope.contains(&Scope::User) { Target::User } else { Target::Relay },
        })
    }

    fn admit(self, kind: Target, rules: &Rules, now: Timestamp) -> Result<Self, Error> {
        match self {
            _ if self.expires_at <= now => Err(Error::TokenExpired),
            _ if rules.revoked.contains(&self.token_id) => Err(Error::TokenRevoked),
            _ if self.kind != kind => {
                Err(Error::Forbidden("A user's token opens no relay route, nor a relay's a user's"))
            }
            _ => rules.check_unbanned(kind, self.id, now).map(|()| self),
        }
    }
}

pub(super) struct Logins {
    pub(super) rules: Arc<Rules>,
    pub(super) keys: Keys,
}

impl Accounts for Logins {
    fn user_of(&self, token: &str, now: Timestamp) -> Result<(String, Timestamp), BadLogin> {
        let caller = Caller::decrypt(token, &self.keys.load(), &self.rules).ok_or(BadLogin::Unknown)?;
        match caller.admit(Target::User, &self.rules, now) {
            Ok(caller) => Ok((base64url(&caller.id.0), caller.expires_at)),
            Err(Error::TokenExpired) => Err(BadLogin::Expired),
            Err(Error::TokenRevoked) => Err(BadLogin::Revoked),
            Err(Error::UserBanned) => Err(BadLogin::Banned),
            Err(_) => Err(BadLogin::Unknown),
        }
    }

    fn key_of(&self, user: &str) -> Vec<u8> {
        user.parse().map(|WavryId(key)| key.into()).unwrap_or_default()
    }

    fn is_banned(&self, user: &str, now: Timestamp) -> bool {
        user.parse().is_ok_and(|id| self.rules.check_unbanned(Target::User, id, now).is_err())
    }
}
