//! Who may create a room or ask for ICE servers: anyone, or those with a JWT or a Turnstile response.

use std::net::IpAddr;

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use super::{Envelope, ErrorKind, Refusal, Request, Response, reply};
use crate::metrics::Report;
use crate::outbound::{FailureLog, Url, error_code};
use crate::settings::Secret;
use crate::shard::{Shard, Workers};
use crate::tokens::jwt::{Rejection, Verifier};

/// Cloudflare's limit on a response's length.
const MAX_RESPONSE_BYTES: usize = 2048;
const NOT_THE_USERS_FAULT: [&str; 4] =
    ["missing-input-secret", "invalid-input-secret", "bad-request", "internal-error"];
const VERIFIER_THREADS: usize = 8;
const VERIFIER_QUEUE: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TurnstileSettings {
    secret: Option<Secret>,
    url: Url,
}

impl Default for TurnstileSettings {
    fn default() -> Self {
        Self { secret: None, url: Url("https://challenges.cloudflare.com/turnstile/v0/siteverify".into()) }
    }
}

/// Why a request was not let in.
#[derive(Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Denied {
    #[error("This needs a CF-Turnstile-Response header")]
    TurnstileMissing,
    #[error("The Turnstile response was not accepted")]
    TurnstileRejected,
    #[error("The Turnstile response cannot be verified for now")]
    TurnstileUnreachable,
    #[error("This needs a valid Authorization: Bearer token")]
    Unauthorized,
    #[error("The bearer token was not accepted: {0}")]
    Token(Rejection),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("This needs a JWT in the query parameter `token`")]
    NoQueryToken,
}

impl Denied {
    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::TurnstileMissing => ErrorKind::new(StatusCode::BAD_REQUEST, "turnstile_required"),
            Self::TurnstileRejected => ErrorKind::new(StatusCode::UNAUTHORIZED, "turnstile_failed"),
            Self::TurnstileUnreachable | Self::Token(Rejection::NoKeys) => {
                ErrorKind::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable").retry_after(1)
            }
            Self::Unauthorized | Self::NoQueryToken | Self::Token(_) => {
                ErrorKind::new(StatusCode::UNAUTHORIZED, "unauthorized")
            }
            Self::Refused(refusal) => refusal.kind(),
        }
    }
}

impl Envelope for Denied {
    fn into_response(self) -> Response {
        reply::coded_error(&self.kind(), &self)
    }
}

pub(crate) struct Gatekeeper {
    jwt: Option<&'static Verifier>,
    turnstile: Option<Turnstile>,
}

struct Turnstile {
    secret: Secret,
    url: Url,
    agent: ureq::Agent,
    workers: Workers,
    failures: FailureLog,
}

impl Gatekeeper {
    pub(crate) fn new(jwt: Option<&'static Verifier>, turnstile: &TurnstileSettings) -> anyhow::Result<Self> {
        let url = &turnstile.url;
        let turnstile = turnstile.secret.clone().map(|secret| {
            let workers = Workers::start("turnstile", VERIFIER_THREADS, VERIFIER_QUEUE);
            workers.map(|workers| Turnstile {
                secret,
                url: url.clone(),
                agent: url.agent(),
                workers,
                failures: FailureLog::default(),
            })
        });
        Ok(Self { jwt, turnstile: turnstile.transpose()? })
    }

    pub(crate) fn report(&self, report: &mut Report) {
        if let Some(Turnstile { failures, .. }) = &self.turnstile {
            report
                .gauge("turnstile_failing", "1 if a response could not be verified in the last five minutes")
                .add(failures.is_failing().into());
        }
    }

    /// With both checks configured, either will do.
    pub(crate) async fn admit(&'static self, shard: &'static Shard, request: &Request) -> Result<(), Denied> {
        let token = match self.jwt.zip(request.bearer()) {
            Some((jwt, token)) => Some(jwt.verify(token, shard).await.map(drop)),
            None => None,
        };
        match (&self.turnstile, request.header("cf-turnstile-response")) {
            _ if token == Some(Ok(())) => Ok(()),
            (Some(_), Some(response)) if response.len() > MAX_RESPONSE_BYTES => {
                Err(Denied::TurnstileRejected)
            }
            (Some(turnstile), Some(response)) => {
                let (response, ip) = (response.to_owned(), request.source());
                shard
                    .offload(&turnstile.workers, move || turnstile.verify(&response, ip))
                    .await
                    .map_err(Refusal::from)?
            }
            (Some(_), None) if token.is_none() => Err(Denied::TurnstileMissing),
            _ if self.jwt.is_some() => {
                Err(token.and_then(Result::err).map_or(Denied::Unauthorized, Denied::Token))
            }
            _ => Ok(()),
        }
    }
}

impl Turnstile {
    fn verify(&self, response: &str, ip: IpAddr) -> Result<(), Denied> {
        #[derive(Deserialize)]
        struct Verdict {
            success: bool,
            #[serde(default, rename = "error-codes")]
            codes: Vec<serde_json::Value>,
        }
        let ask = || -> anyhow::Result<Verdict> {
            let form =
                [("secret", self.secret.expose()), ("response", response), ("remoteip", &ip.to_string())];
            let mut reply = self.agent.post(&self.url.0).send_form(form)?;
            anyhow::ensure!(!reply.status().is_server_error(), "it answered {}", reply.status());
            serde_json::from_slice(&reply.body_mut().read_to_vec()?)
                .map_err(|_| anyhow::anyhow!("its answer is no verdict"))
        };
        // Only a response that is at fault is the user's doing.
        let cause = match ask() {
            Ok(Verdict { success: true, .. }) => return Ok(()),
            Ok(Verdict { codes, .. }) => {
                match codes.iter().filter_map(error_code).find(|code| NOT_THE_USERS_FAULT.contains(code)) {
                    Some(code) if code.ends_with("secret") => {
                        format!("{code}: check signaling.turnstile.secret")
                    }
                    Some(code) => code.into(),
                    None => return Err(Denied::TurnstileRejected),
                }
            }
            Err(error) => error.to_string(),
        };
        self.failures.note("cannot verify a Turnstile response", &cause);
        Err(Denied::TurnstileUnreachable)
    }
}
