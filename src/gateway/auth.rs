//! Who a user is: what the `auth_token` that starts a session may be.

use std::sync::Arc;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::error::{BANNED, Error};
use super::settings::{Auth, Settings};
use super::wire::Id;
use crate::api::accounts::{Accounts, BadLogin};
use crate::settings::Seconds;
use crate::shard::Shard;
use crate::time::Timestamp;
use crate::tokens::jwt::{Claims, Rejection, Verifier};
use crate::tokens::{Keyring, Keys, MAX_TOKEN_SECS};

/// The implicit assertion of minted tokens, so that they open nothing else.
const PURPOSE: &str = "switchboard gateway";

#[derive(Serialize, Deserialize)]
struct MintedClaims {
    sub: String,
    exp: u64,
}

/// A token that starts sessions as `user`, whoever else the gateway trusts.
pub(crate) fn mint_token(keys: &Keyring, user: &str, expires_at: Timestamp) -> anyhow::Result<String> {
    Id::new(user).context("a user's id has 1 to 256 bytes")?;
    Ok(keys.seal(&MintedClaims { sub: user.into(), exp: expires_at.secs() }, PURPOSE))
}

impl From<BadLogin> for Error {
    fn from(cause: BadLogin) -> Self {
        Self::Unauthorized(match cause {
            BadLogin::Expired => "auth_token has expired",
            BadLogin::Revoked => "auth_token has been revoked",
            BadLogin::Banned => return BANNED,
            BadLogin::Unknown => {
                "auth_token must be a live session token from /v1/auth/login/verify, or come from `switchboard token gateway`"
            }
        })
    }
}

/// Whose tokens are accepted beside the operator's own. There is only ever one provider: anyone can
/// register an account, and so could take the name of one of the issuer's users.
enum IdentityProvider {
    Anyone,
    Issuer(&'static Verifier),
    Accounts(Arc<dyn Accounts>),
    Nobody,
}

pub(super) struct Authenticator {
    provider: IdentityProvider,
    keys: Keys,
}

impl Authenticator {
    pub(super) fn new(
        settings: &Settings,
        keys: &Keys,
        issuer: Option<&'static Verifier>,
        accounts: Option<Arc<dyn Accounts>>,
    ) -> Self {
        let provider = match (settings.auth, issuer) {
            (Auth::Open, _) => IdentityProvider::Anyone,
            (Auth::Token, Some(issuer)) => IdentityProvider::Issuer(issuer),
            (Auth::Token, None) => accounts.map_or(IdentityProvider::Nobody, IdentityProvider::Accounts),
        };
        Self { provider, keys: keys.clone() }
    }

    /// The accounts whose bans apply to the gateway, if any.
    pub(super) fn accounts(&self) -> Option<Arc<dyn Accounts>> {
        if let IdentityProvider::Accounts(accounts) = &self.provider { Some(accounts.clone()) } else { None }
    }

    /// Whose token this is, and when it expires. One of the open mode proves nothing, and has no expiry.
    pub(super) async fn user_of(
        &self,
        auth_token: &str,
        shard: &'static Shard,
    ) -> Result<(Id, Option<Timestamp>), Error> {
        let (token, now) = (auth_token.strip_prefix("Bearer ").unwrap_or(auth_token), Timestamp::now());
        let verified = |(user, expires_at): (String, _)| Some((Id::new(&user)?, Some(expires_at)));
        match self.minted_for(token).and_then(verified) {
            Some((_, expires_at)) if expires_at <= Some(now) => return Err(BadLogin::Expired.into()),
            Some(minted) => return Ok(minted),
            None => {}
        }
        match &self.provider {
            IdentityProvider::Anyone => Id::new(token)
                .map(|user| (user, None))
                .ok_or(Error::Unauthorized("auth_token must be a user id of 1 to 256 bytes")),
            IdentityProvider::Issuer(issuer) => {
                let Claims { subject, expires_at } = issuer.verify(token, shard).await?;
                subject
                    .and_then(|user| verified((user, expires_at)))
                    .ok_or_else(|| issuer.count(Rejection::Subject).into())
            }
            IdentityProvider::Accounts(accounts) => {
                let (user, expires_at) = verified(accounts.user_of(token, now)?).ok_or(BadLogin::Unknown)?;
                shard.check_tables(&accounts.key_of(&user))?;
                Ok((user, expires_at))
            }
            IdentityProvider::Nobody => {
                Err(Error::Unauthorized("auth_token must come from `switchboard token gateway`"))
            }
        }
    }

    fn minted_for(&self, token: &str) -> Option<(String, Timestamp)> {
        let (payload, key_retired) = self.keys.load().unseal(token, PURPOSE)?;
        let claims: MintedClaims = serde_json::from_slice(&payload).ok()?;
        let expires_at = Timestamp::from_secs(claims.exp).min(key_retired + Seconds(MAX_TOKEN_SECS));
        Some((claims.sub, expires_at))
    }
}
