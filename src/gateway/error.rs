//! The gateway's errors. Its envelope is a flat `{code, message}`, as a body or in a frame.

use hyper::StatusCode;
use serde::Serialize;

use crate::api::json::BadField;
use crate::api::{Envelope, ErrorKind, Refusal, Response, from_unavailable, reply};
use crate::shard::Literal;
use crate::tokens::jwt::Rejection;

#[derive(
    Clone, Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) enum Error {
    #[error(transparent)]
    BadField(#[from] BadField),
    #[error("{0}")]
    Invalid(#[rkyv(with = Literal)] &'static str),
    #[error("the conversation already exists")]
    Exists,
    #[error("only version 1 is supported")]
    UnsupportedVersion,
    #[error("{0}")]
    Unauthorized(#[rkyv(with = Literal)] &'static str),
    #[error(
        "{0}; auth_token must be a JWT from this server's issuer, with sub and exp, or come from `switchboard token gateway`"
    )]
    Token(#[from] Rejection),
    #[error("resume token invalid or expired")]
    ResumeFailed,
    #[error("{0}")]
    Forbidden(#[rkyv(with = Literal)] &'static str),
    #[error("too many {0}")]
    LimitExceeded(#[rkyv(with = Literal)] &'static str),
    #[error("that part of the conversation is not kept")]
    ReplayWindowExceeded(Window),
    #[error("that message is damaged or lost; subscribe again from next_seq")]
    Unreadable(Damage),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

pub(crate) const NO_SESSION: Error =
    Error::Unauthorized("the session token is missing, or its session has ended");
pub(crate) const BANNED: Error = Error::Unauthorized("the user is banned");
/// An unknown conversation is refused in the same words.
pub(crate) const NOT_A_MEMBER: Error = Error::Forbidden("not a member");
// Clients compare these messages, and the one above, exactly.
pub(crate) const BLOCKED: Error = Error::Forbidden("blocked");
pub(crate) const BANNED_HERE: Error = Error::Forbidden("banned");
pub(crate) const MUTED: Error = Error::Forbidden("muted");
pub(crate) const NOT_A_ROOM: Error = Error::Invalid("not a room");

/// What is kept of a conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Window {
    pub(crate) earliest_seq: u64,
    pub(crate) latest_seq: u64,
}

/// A message that cannot be read, and the next that perhaps can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Damage {
    pub(crate) seq: u64,
    pub(crate) next_seq: u64,
}

from_unavailable!(Error);

#[derive(Serialize)]
pub(super) struct Body<'a> {
    code: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    conv_id: Option<&'a str>,
    #[serde(flatten)]
    window: Option<Window>,
    #[serde(flatten)]
    damage: Option<Damage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_secs: Option<u64>,
    /// The same, under the name that the protocol's own clients read.
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_s: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
}

impl Error {
    /// The close code and the reason of a socket that this error ends.
    pub(super) fn close_frame(&self) -> (net::CloseCode, &'static str) {
        match self {
            Self::Refused(Refusal::Unavailable(_)) | Self::Token(Rejection::NoKeys) => {
                (net::CloseCode::Again, "try again later")
            }
            _ => (net::CloseCode::Policy, "no session"),
        }
    }

    /// Whether trying again very soon may succeed.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self, Self::Refused(Refusal::Unavailable(unavailable)) if unavailable.is_passing())
    }

    fn kind(&self) -> ErrorKind {
        match self {
            Self::BadField(_) | Self::Invalid(_) | Self::Exists => {
                ErrorKind::new(StatusCode::BAD_REQUEST, "invalid_request")
            }
            Self::UnsupportedVersion => ErrorKind::new(StatusCode::BAD_REQUEST, "unsupported_version"),
            Self::Token(Rejection::NoKeys) => {
                ErrorKind::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable").retry_after(10)
            }
            Self::Unauthorized(_) | Self::Token(_) => {
                ErrorKind::new(StatusCode::UNAUTHORIZED, "unauthorized")
            }
            Self::ResumeFailed => ErrorKind::new(StatusCode::UNAUTHORIZED, "resume_failed"),
            Self::Forbidden(_) => ErrorKind::new(StatusCode::FORBIDDEN, "forbidden"),
            Self::LimitExceeded(_) => ErrorKind::new(StatusCode::TOO_MANY_REQUESTS, "limit_exceeded"),
            Self::ReplayWindowExceeded(_) => ErrorKind::new(StatusCode::GONE, "replay_window_exceeded"),
            Self::Unreadable(_) => ErrorKind::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error"),
            Self::Refused(refusal @ Refusal::BodyTooLarge) => refusal.kind().named("invalid_request"),
            Self::Refused(refusal @ (Refusal::OverQuota | Refusal::OverShare)) => {
                refusal.kind().named("limit_exceeded")
            }
            Self::Refused(refusal) => refusal.kind(),
        }
    }

    pub(super) fn body<'a>(&self, conv_id: Option<&'a str>) -> Body<'a> {
        let window = if let Self::ReplayWindowExceeded(window) = self { Some(*window) } else { None };
        let damage = if let Self::Unreadable(damage) = self { Some(*damage) } else { None };
        let ErrorKind { code, retry_after, .. } = self.kind();
        Body {
            code,
            message: self.to_string(),
            conv_id,
            window,
            damage,
            retry_after_secs: retry_after,
            retry_after_s: retry_after,
            reason: (*self == Self::Exists).then_some("exists"),
        }
    }
}

impl Envelope for Error {
    fn into_response(self) -> Response {
        reply::error(&self.kind(), &self.body(None))
    }
}
