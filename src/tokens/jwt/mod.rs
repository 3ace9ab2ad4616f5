//! Checks JWTs from the operator's own issuer.

mod keys;
mod remote;
mod settings;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;

use self::keys::{Key, read_set};
use self::remote::RemoteKeys;
pub(crate) use self::settings::Settings;
use crate::metrics::Report;
use crate::settings::read_text;
use crate::shard::Shard;
use crate::time::Timestamp;

/// Why a token was not accepted. When several keys were tried, the greatest says the most.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    thiserror::Error,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
pub(crate) enum Rejection {
    #[error("the issuer's keys could not be fetched")]
    NoKeys,
    #[error("the JWT's `kid` is not one of the issuer's keys")]
    UnknownKey,
    #[error("the JWT's `alg` is not that of the issuer's key")]
    Algorithm,
    #[error("the JWT's signature is wrong")]
    Signature,
    #[error("the token is not a JWT")]
    Malformed,
    #[error("the JWT has no `exp`, or a time in it is not a number")]
    NoExpiry,
    #[error("the JWT has expired")]
    Expired,
    #[error("the JWT is not valid yet: its `nbf` is in the future")]
    Early,
    #[error("the JWT is from another issuer: its `iss` is not the expected one")]
    Issuer,
    #[error("the JWT is for another audience: its `aud` is not this server's")]
    Audience,
    #[error("the JWT's `sub` must be a string of 1 to 256 bytes")]
    Subject,
}

/// The label of each [`Rejection`], in order.
const CAUSES: [&str; 11] = [
    "no_keys",
    "unknown_key",
    "algorithm",
    "signature",
    "malformed",
    "no_expiry",
    "expired",
    "early",
    "issuer",
    "audience",
    "subject",
];

impl From<jsonwebtoken::errors::Error> for Rejection {
    fn from(error: jsonwebtoken::errors::Error) -> Self {
        match error.kind() {
            ErrorKind::InvalidAlgorithm => Self::Algorithm,
            ErrorKind::InvalidSignature | ErrorKind::Base64(_) => Self::Signature,
            ErrorKind::ExpiredSignature => Self::Expired,
            ErrorKind::ImmatureSignature => Self::Early,
            ErrorKind::InvalidIssuer => Self::Issuer,
            ErrorKind::InvalidAudience => Self::Audience,
            ErrorKind::MissingRequiredClaim(claim) | ErrorKind::InvalidClaimFormat(claim) => match &claim[..]
            {
                "iss" => Self::Issuer,
                "aud" => Self::Audience,
                "sub" => Self::Subject,
                _ => Self::NoExpiry,
            },
            _ => Self::Malformed,
        }
    }
}

/// What a good token says.
pub(crate) struct Claims {
    /// Its `sub`, if that is a string.
    pub(crate) subject: Option<String>,
    pub(crate) expires_at: Timestamp,
}

pub(crate) struct Verifier {
    protocol: &'static str,
    settings: Settings,
    /// The secret, and the keys of the file.
    local: ArcSwap<Vec<Key>>,
    remote: Option<RemoteKeys>,
    rejections: [AtomicUsize; CAUSES.len()],
}

impl Verifier {
    /// The verifier of a protocol's `jwt` settings, which lives as long as the process. `None` if they name no key.
    pub(crate) fn new(protocol: &'static str, settings: &Settings) -> Result<Option<&'static Self>> {
        let local = local_keys(settings)?;
        let remote = settings.jwks_url.as_ref().map(|url| RemoteKeys::new(url, settings)).transpose()?;
        if local.is_empty() && remote.is_none() {
            return Ok(None);
        }
        let (local, rejections) = (ArcSwap::from_pointee(local), Default::default());
        Ok(Some(Box::leak(Box::new(Self {
            protocol,
            settings: settings.clone(),
            local,
            remote,
            rejections,
        }))))
    }

    /// The claims of a token that is signed, has an `exp` and is in date.
    pub(crate) async fn verify(
        &'static self,
        token: &str,
        shard: &'static Shard,
    ) -> Result<Claims, Rejection> {
        let outcome = match (self.verify_now(token), &self.remote) {
            (Err(Rejection::NoKeys | Rejection::UnknownKey), Some(remote)) => {
                Box::pin(remote.refresh_on_demand(shard)).await;
                self.verify_now(token)
            }
            (outcome, _) => outcome,
        };
        outcome.map_err(|rejection| self.count(rejection))
    }

    fn verify_now(&self, token: &str) -> Result<Claims, Rejection> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Rejection::Malformed)?;
        let (local, remote) = (self.local.load(), self.remote.as_ref().map(|remote| remote.keys.load()));
        let mut worst = if remote.as_ref().is_some_and(|keys| keys.is_empty()) {
            Rejection::NoKeys
        } else {
            Rejection::UnknownKey
        };
        for key in local.iter().chain(remote.iter().flat_map(|keys| keys.iter())) {
            // A key with no id may be the one that is named, if it is of the right kind.
            let may_be_named = key.id.is_none() && key.validation.algorithms.contains(&header.alg);
            if header.kid.is_none() || key.id == header.kid || may_be_named {
                match jsonwebtoken::decode::<Value>(token, &key.key, &key.validation) {
                    Ok(token) => {
                        let expires_at =
                            Timestamp::from_secs(token.claims["exp"].as_f64().unwrap_or(0.0) as u64);
                        return Ok(Claims {
                            subject: token.claims["sub"].as_str().map(Into::into),
                            expires_at,
                        });
                    }
                    Err(error) => worst = worst.max(error.into()),
                }
            }
        }
        Err(worst)
    }

    /// Counts a token that was not accepted.
    pub(crate) fn count(&self, rejection: Rejection) -> Rejection {
        self.rejections[rejection as usize].fetch_add(1, Relaxed);
        tracing::debug!(protocol = self.protocol, "a token was refused: {rejection}");
        rejection
    }

    /// Has the keys at the URL fetched, if that is due.
    pub(crate) fn tend(&'static self) {
        self.remote.iter().for_each(|remote| remote.tend(false));
    }

    /// Reads the file and the URL again. What cannot be used leaves the old keys in place.
    pub(crate) fn reload(&'static self) {
        self.remote.iter().for_each(|remote| remote.tend(true));
        match self.settings.jwks_file.as_ref().map(|_| local_keys(&self.settings)) {
            Some(Ok(keys)) => {
                self.local.store(Arc::new(keys));
                tracing::info!("{}.jwt.jwks_file has been reloaded", self.protocol);
            }
            Some(Err(error)) => tracing::error!("{error:#}; keeping the old keys"),
            None => {}
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let protocol = ("protocol", &self.protocol as _);
        for (cause, count) in CAUSES.iter().zip(&self.rejections) {
            report
                .counter("jwt_rejected_total", "JWTs that were refused")
                .add_to(&[protocol, ("cause", cause)], count.load(Relaxed) as f64);
        }
        if let Some(remote) = &self.remote {
            report
                .counter("jwks_fetch_failures_total", "Fetches from a jwks_url that gave no usable key")
                .add_to(&[protocol], remote.failures() as f64);
        }
    }
}

fn local_keys(settings: &Settings) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    if let Some(secret) = &settings.hs256_secret {
        keys.push(Key::new(
            None,
            DecodingKey::from_secret(secret.expose().as_bytes())?,
            vec![Algorithm::HS256],
            settings,
        ));
    }
    if let Some(path) = &settings.jwks_file {
        keys.extend(
            read_set(&read_text(path)?, false, settings)
                .with_context(|| format!("cannot use {}", path.display()))?,
        );
    }
    Ok(keys)
}
