//! Signaling's errors, and its envelope: `{"error": {"code", "message", "retryable"}}`.

use hyper::StatusCode;
use serde::Serialize;

use crate::api::gatekeeper::Denied;
use crate::api::json::BadField;
use crate::api::{Envelope, ErrorKind, Refusal, Response, from_unavailable, reply};

#[derive(Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) enum Error {
    #[error("The name must be 1 to 64 characters, with no control characters")]
    BadUsername,
    #[error("The join code is not right")]
    BadJoinCode,
    #[error("{0}")]
    BadSdp(BadField),
    #[error("The SDP is too large")]
    SdpTooLarge,
    #[error("{0}")]
    BadCandidate(BadField),
    #[error("The candidate is too large")]
    CandidateTooLarge,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("The X-Access-Token header is missing or does not allow this")]
    Forbidden,
    #[error("Room not found")]
    NotFound,
    #[error("Room is not open")]
    NotOpen,
    #[error("Room already paired")]
    AlreadyPaired,
    #[error("The host has not posted an offer yet")]
    NoOffer,
    #[error("This peer has posted as many candidates as it may")]
    TooManyCandidates,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

from_unavailable!(Error);

#[derive(Serialize)]
struct Body {
    error: Detail,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Detail {
    code: &'static str,
    message: String,
    retryable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_sec: Option<u64>,
}

impl Envelope for Error {
    fn into_response(self) -> Response {
        let kind = match &self {
            Self::BadUsername => ErrorKind::new(StatusCode::BAD_REQUEST, "bad_username"),
            Self::BadJoinCode => ErrorKind::new(StatusCode::BAD_REQUEST, "bad_join_code"),
            Self::BadSdp(_) => ErrorKind::new(StatusCode::BAD_REQUEST, "bad_sdp"),
            Self::SdpTooLarge => ErrorKind::new(StatusCode::PAYLOAD_TOO_LARGE, "bad_sdp"),
            Self::BadCandidate(_) => ErrorKind::new(StatusCode::BAD_REQUEST, "bad_candidate"),
            Self::CandidateTooLarge => ErrorKind::new(StatusCode::PAYLOAD_TOO_LARGE, "bad_candidate"),
            Self::Denied(denied) => denied.kind(),
            Self::Forbidden => ErrorKind::new(StatusCode::FORBIDDEN, "forbidden"),
            Self::NotFound => ErrorKind::new(StatusCode::NOT_FOUND, "not_found"),
            Self::NotOpen => ErrorKind::new(StatusCode::CONFLICT, "not_open"),
            Self::AlreadyPaired => ErrorKind::new(StatusCode::CONFLICT, "already_paired"),
            Self::NoOffer => ErrorKind::new(StatusCode::CONFLICT, "no_offer"),
            Self::TooManyCandidates => ErrorKind::new(StatusCode::CONFLICT, "too_many_candidates"),
            Self::Refused(refusal @ (Refusal::NotJson | Refusal::Unreadable(_))) => {
                refusal.kind().named("bad_json")
            }
            Self::Refused(refusal) => refusal.kind(),
        };
        let ErrorKind { code, retry_after: retry_after_sec, .. } = kind;
        let error =
            Detail { code, message: self.to_string(), retryable: retry_after_sec.is_some(), retry_after_sec };
        reply::error(&kind, &Body { error })
    }
}
