//! Registering, logging in and out, and the master's own public keys.

use std::time::Duration;

use hyper::StatusCode;
use serde::Serialize;

use super::{Api, Reply, done, ok};
use crate::api::json::{BadField, Label};
use crate::api::{Json, Request, reply};
use crate::encoding::{base64url, from_any_base64};
use crate::leases::error::{Error, data};
use crate::leases::records::Purpose;
use crate::leases::settings::MAX_LEASE_SECS;
use crate::leases::state::{Flow, ListChallenges, Redeem, Redeemed, Revoke, StartChallenge};
use crate::leases::wire::{Proof, Target, WavryId};
use crate::time::{Monotonic, Timestamp};
use crate::tokens::paseto::{SigningKey, paserk};

#[derive(Serialize)]
struct Challenge {
    challenge: String,
    expires_at: u64,
}

#[derive(Serialize)]
struct SignedIn {
    session_token: String,
    expires_at: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    display_name: Option<Box<str>>,
}

#[derive(Serialize)]
struct PublicKey<'a> {
    public_key: String,
    key_id: &'a str,
    paserk: String,
}

impl<'a> From<&'a SigningKey> for PublicKey<'a> {
    fn from(key: &'a SigningKey) -> Self {
        Self { public_key: hex::encode(key.public), key_id: &key.id, paserk: paserk(&key.public) }
    }
}

/// Which field holds the id, and what a ban on it would be.
fn subject(flow: Flow) -> (&'static str, Target) {
    if flow == Flow::Relay { ("relay_id", Target::Relay) } else { ("wavry_id", Target::User) }
}

impl Api {
    pub(super) async fn current_key(&self, _: Request) -> Reply {
        Ok(reply::ok(&PublicKey::from(self.shared.keys.load().signer())))
    }

    pub(super) async fn all_keys(&self, _: Request) -> Reply {
        #[derive(Serialize)]
        struct Published<'a> {
            signing_keys: Vec<PublicKey<'a>>,
        }
        let longest_lease = Duration::from_secs(MAX_LEASE_SECS.into())
            + self.shared.rules.settings.renew_grace_secs.duration();
        let keys = self.shared.keys.load();
        Ok(reply::ok(&Published {
            signing_keys: keys.signers_since(Timestamp::now() - longest_lease).map(Into::into).collect(),
        }))
    }

    pub(super) async fn register(&self, request: Request) -> Reply {
        self.challenge(request, |body| {
            Ok(Purpose::Register { display_name: body.get::<Label<64>>("display_name")?.0.into() })
        })
        .await
    }

    pub(super) async fn login(&self, request: Request) -> Reply {
        self.challenge(request, |_| Ok(Purpose::Login)).await
    }

    pub(super) async fn verify_registration(&self, request: Request) -> Reply {
        self.sign_in(request, Flow::Register, StatusCode::CREATED).await
    }

    pub(super) async fn verify_login(&self, request: Request) -> Reply {
        self.sign_in(request, Flow::Login, StatusCode::OK).await
    }

    pub(super) async fn refresh(&self, request: Request) -> Reply {
        let caller = self.writer(&request)?;
        self.shard
            .call(self.home(caller.id), Revoke { token_id: caller.token_id, until: caller.expires_at })
            .await?;
        ok(self.session_token(caller.id, None))
    }

    pub(super) async fn logout(&self, request: Request) -> Reply {
        let caller = self.user(&request)?;
        self.shard
            .call(self.home(caller.id), Revoke { token_id: caller.token_id, until: caller.expires_at })
            .await?;
        done()
    }

    /// The first step of any flow.
    pub(super) async fn challenge(
        &self,
        mut request: Request,
        purpose: impl FnOnce(&Json<'_>) -> Result<Purpose, Error>,
    ) -> Reply {
        let (from, now) = (request.client(), Timestamp::now());
        self.shared.challenges.charge(from, Monotonic::now())?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let purpose = purpose(&body)?;
        let (field, kind) = subject(purpose.flow());
        let id: WavryId = body.get(field)?;
        id.key(field)?;
        self.shared.rules.check_unbanned(kind, id, now)?;
        let (bytes, expires_at) =
            self.shard.call(self.home(id), StartChallenge { id, purpose, from }).await?;
        ok(Challenge { challenge: base64url(&bytes), expires_at: expires_at.secs() })
    }

    /// The second step of any flow. A bad signature uses up no challenge.
    pub(super) async fn redeem(
        &self,
        request: &mut Request,
        flow: Flow,
    ) -> Result<(WavryId, Redeemed), Error> {
        let from = request.client();
        self.shared.verifications.charge(from, Monotonic::now())?;
        let mut body = self.body(request).await?;
        let body = Json::parse(&mut body)?;
        let (field, kind) = subject(flow);
        let (id, Proof(signature)): (WavryId, _) = (body.get(field)?, body.get("signature")?);
        let named = body.get::<Option<&str>>("challenge")?;
        let named = named
            .map(|text| from_any_base64(text).ok_or_else(|| BadField::new("challenge", "32 bytes in base64")))
            .transpose()?;
        let key = id.key(field)?;
        self.shared.rules.check_unbanned(kind, id, Timestamp::now())?;

        let live = self.shard.call(self.home(id), ListChallenges { id, flow, from, named }).await?;
        let signed = live.into_iter().find(|challenge| key.verify_strict(challenge, &signature).is_ok());
        let challenge = signed.ok_or(Error::InvalidSignature)?;
        Ok((id, self.shard.call(self.home(id), Redeem { id, flow, challenge }).await?))
    }

    async fn sign_in(&self, mut request: Request, flow: Flow, status: StatusCode) -> Reply {
        let (id, Redeemed::User { display_name }) = self.redeem(&mut request, flow).await? else {
            unreachable!("a challenge is redeemed only in its own flow")
        };
        Ok(data(status, self.session_token(id, Some(display_name))))
    }

    fn session_token(&self, id: WavryId, display_name: Option<Box<str>>) -> SignedIn {
        let (session_token, expires_at) = self.tokens.issue(id, Target::User, Timestamp::now());
        SignedIn { session_token, expires_at: expires_at.secs(), display_name }
    }
}
