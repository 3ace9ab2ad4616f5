//! The errors of leases, and its envelope: `{"data" or "error", "meta": {"request_id"}}`.

use hyper::StatusCode;
use serde::Serialize;
use uuid::Uuid;

use crate::api::json::BadField;
use crate::api::{Envelope, ErrorKind, Refusal, Response, from_unavailable, reply};
use crate::shard::Literal;

#[derive(Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Error {
    #[error(transparent)]
    Invalid(#[from] BadField),
    #[error("There is no live challenge for this id; start again")]
    ChallengeExpired,
    #[error("The signature is not of a live challenge's 32 bytes by this id's key")]
    InvalidSignature,
    #[error("This route needs an Authorization: Bearer token")]
    Unauthorized,
    #[error("The token is not valid")]
    InvalidToken,
    #[error("The token has expired")]
    TokenExpired,
    #[error("The token has been revoked")]
    TokenRevoked,
    #[error("{0}")]
    Forbidden(#[rkyv(with = Literal)] &'static str),
    #[error("The user is banned")]
    UserBanned,
    #[error("The relay is banned")]
    RelayBanned,
    #[error("No such {0}")]
    NotFound(#[rkyv(with = Literal)] &'static str),
    #[error("No healthy relay has room")]
    NoRelays,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

from_unavailable!(Error);

#[derive(Serialize)]
struct Meta {
    request_id: Uuid,
}

impl Meta {
    fn new() -> Self {
        Self { request_id: uuid::Builder::from_random_bytes(rand::random()).into_uuid() }
    }
}

/// A success, in the envelope.
pub(crate) fn data(status: StatusCode, data: impl Serialize) -> Response {
    #[derive(Serialize)]
    struct Success<T> {
        data: T,
        meta: Meta,
    }
    reply::json(status, &Success { data, meta: Meta::new() })
}

#[derive(Serialize)]
struct Failure {
    error: Detail,
    meta: Meta,
}

#[derive(Serialize)]
struct Detail {
    code: &'static str,
    message: String,
    details: Details,
}

#[derive(Serialize)]
struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_secs: Option<u64>,
}

impl Envelope for Error {
    fn into_response(self) -> Response {
        let kind = match &self {
            Self::Invalid(_) => ErrorKind::new(StatusCode::BAD_REQUEST, "invalid_request"),
            Self::ChallengeExpired => ErrorKind::new(StatusCode::BAD_REQUEST, "challenge_expired"),
            Self::InvalidSignature => ErrorKind::new(StatusCode::UNAUTHORIZED, "invalid_signature"),
            Self::Unauthorized => ErrorKind::new(StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::InvalidToken => ErrorKind::new(StatusCode::UNAUTHORIZED, "invalid_token"),
            Self::TokenExpired => ErrorKind::new(StatusCode::UNAUTHORIZED, "token_expired"),
            Self::TokenRevoked => ErrorKind::new(StatusCode::UNAUTHORIZED, "token_revoked"),
            Self::Forbidden(_) => ErrorKind::new(StatusCode::FORBIDDEN, "forbidden"),
            Self::UserBanned => ErrorKind::new(StatusCode::FORBIDDEN, "user_banned"),
            Self::RelayBanned => ErrorKind::new(StatusCode::FORBIDDEN, "relay_banned"),
            Self::NotFound(_) => ErrorKind::new(StatusCode::NOT_FOUND, "not_found"),
            Self::NoRelays => {
                ErrorKind::new(StatusCode::SERVICE_UNAVAILABLE, "no_relays_available").retry_after(5)
            }
            Self::Refused(refusal @ Refusal::BodyTooLarge) => refusal.kind().named("invalid_request"),
            Self::Refused(refusal) => refusal.kind(),
        };
        let field = if let Self::Invalid(bad) = &self { Some(bad.field) } else { None };
        let details = Details { field, retry_after_secs: kind.retry_after };
        let error = Detail { code: kind.code, message: self.to_string(), details };
        reply::error(&kind, &Failure { error, meta: Meta::new() })
    }
}
