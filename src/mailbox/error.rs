//! The mailbox's errors, and its envelope: `{error, message, retry_after_ms?, timestamp}`.

use hyper::StatusCode;
use serde::Serialize;

use crate::api::json::BadField;
use crate::api::{Envelope, ErrorKind, Refusal, Response, from_unavailable, reply};
use crate::shard::{Literal, Unavailable, travels_as};
use crate::time::Timestamp;

/// How long a sender is asked to wait for a quota.
const QUOTA_RETRY_SECS: u64 = 900;

travels_as!(Code: StatusCode => u16, StatusCode::as_u16, |code| StatusCode::from_u16(code).ok());

#[derive(Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Error {
    #[error(transparent)]
    BadField(#[from] BadField),
    /// Each route has its own status for a bad signature.
    #[error("{1}")]
    BadSignature(#[rkyv(with = Code)] StatusCode, #[rkyv(with = Literal)] &'static str),
    #[error("This route needs the admin token")]
    NotAdmin,
    #[error("{0}")]
    Forbidden(#[rkyv(with = Literal)] &'static str),
    #[error("{0}")]
    NotFound(#[rkyv(with = Literal)] &'static str),
    #[error("No messages found")]
    NoMessages,
    #[error("{0}")]
    Conflict(#[rkyv(with = Literal)] &'static str),
    #[error("{0}")]
    OverQuota(#[rkyv(with = Literal)] &'static str),
    #[error("The mailbox of device {0} is full")]
    MailboxFull(String),
    #[error("Message {0} cannot be read. Acknowledge it in order to fetch the others")]
    Unreadable(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

pub(crate) const NO_DEVICE: Error = Error::NotFound("Device not found");
/// An unknown device and a revoked one are refused alike.
pub(crate) const NOT_SIGNED_BY_DEVICE: Error = Error::BadSignature(
    StatusCode::UNAUTHORIZED,
    "The request is not signed by an active device that may make it",
);
pub(crate) const DEVICE_EXISTS: Error = Error::Conflict("Device already registered");
/// A cluster's answer for a command that may have taken effect.
pub(crate) const IN_DOUBT: Error = Error::Refused(Refusal::Unavailable(Unavailable::Unknown));
pub(crate) const UNREADABLE: Refusal = Refusal::Unavailable(Unavailable::Unreadable);

from_unavailable!(Error);

#[derive(Serialize)]
struct Body {
    error: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_ms: Option<u64>,
    timestamp: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    message_id: Option<String>,
    /// An empty page, so that a client can read an empty fetch like any other.
    #[serde(flatten)]
    page: Option<super::wire::Fetched<()>>,
}

impl Envelope for Error {
    fn into_response(self) -> Response {
        let kind = match &self {
            Self::BadField(_) => ErrorKind::new(StatusCode::BAD_REQUEST, "invalid_request"),
            Self::BadSignature(status, _) => ErrorKind::new(*status, "invalid_signature").wanting_signature(),
            Self::NotAdmin => ErrorKind::new(StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::Forbidden(_) => ErrorKind::new(StatusCode::FORBIDDEN, "forbidden"),
            Self::NotFound(_) | Self::NoMessages => ErrorKind::new(StatusCode::NOT_FOUND, "not_found"),
            Self::Conflict(_) => ErrorKind::new(StatusCode::CONFLICT, "conflict"),
            Self::OverQuota(_) | Self::MailboxFull(_) => {
                ErrorKind::new(StatusCode::TOO_MANY_REQUESTS, "quota_exceeded").retry_after(QUOTA_RETRY_SECS)
            }
            Self::Unreadable(_) => UNREADABLE.kind(),
            Self::Refused(refusal @ Refusal::RateLimited(_)) => refusal.kind().named("rate_limit_exceeded"),
            Self::Refused(refusal @ Refusal::BodyTooLarge) => refusal.kind().named("payload_too_large"),
            Self::Refused(refusal) => refusal.kind(),
        };
        let page = (self == Self::NoMessages).then(Default::default);
        let body = Body {
            error: kind.code,
            message: self.to_string(),
            retry_after_ms: kind.retry_after.map(|secs| secs * 1000),
            timestamp: Timestamp::now(),
            page,
            message_id: if let Self::Unreadable(id) = self { Some(id) } else { None },
        };
        reply::error(&kind, &body)
    }
}
