//! Parley's errors, and its envelope: `{"detail": CODE}`, or for 422 a list of what is wrong.

use hyper::StatusCode;
use serde::Serialize;

use crate::api::json::BadField;
use crate::api::{Envelope, ErrorKind, Refusal, Response, from_unavailable, reply};

/// Each message is the `detail` that clients match on.
#[derive(Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Error {
    #[error("invalid_pubkey")]
    InvalidPubkey,
    #[error("stale_timestamp")]
    StaleTimestamp,
    #[error("bad_signature")]
    BadSignature,
    #[error("not_a_participant")]
    NotAParticipant,
    #[error("not_turn_owner")]
    NotTurnOwner,
    #[error("room_not_found")]
    RoomNotFound,
    #[error("room_closed")]
    RoomClosed,
    #[error("turn_conflict: expected {expected}, got {got}")]
    TurnConflict { expected: u16, got: i64 },
    #[error("replay_detected: duplicate signed payload")]
    ReplayDetected,
    #[error("too_many_open_rooms")]
    TooManyRooms,
    #[error(transparent)]
    BadField(#[from] BadField),
    #[error("`room_id` must be a UUID")]
    BadRoomId,
    #[error("{}", .0.kind().code)]
    Refused(#[from] Refusal),
}

from_unavailable!(Error);

#[derive(Serialize)]
struct Body<T> {
    detail: T,
}

#[derive(Serialize)]
struct Explained {
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

fn unprocessable(r#type: &str, loc: [&str; 2], msg: &dyn ToString) -> Response {
    #[derive(Serialize)]
    struct Problem<'a> {
        r#type: &'a str,
        loc: [&'a str; 2],
        msg: String,
    }
    reply::json(
        StatusCode::UNPROCESSABLE_ENTITY,
        &Body { detail: [Problem { r#type, loc, msg: msg.to_string() }] },
    )
}

impl Envelope for Error {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::BadField(bad) => {
                return unprocessable(
                    if bad.missing { "missing" } else { "value_error" },
                    ["body", bad.field],
                    bad,
                );
            }
            Self::BadRoomId => return unprocessable("uuid_parsing", ["path", "room_id"], &self),
            Self::Refused(refusal @ (Refusal::NotJson | Refusal::Unreadable(_))) => {
                return unprocessable("json_invalid", ["body", "json"], refusal);
            }
            Self::Refused(refusal @ Refusal::Query(name)) => {
                return unprocessable("value_error", ["query", name], refusal);
            }
            Self::InvalidPubkey | Self::StaleTimestamp => StatusCode::BAD_REQUEST,
            Self::BadSignature => StatusCode::UNAUTHORIZED,
            Self::NotAParticipant | Self::NotTurnOwner => StatusCode::FORBIDDEN,
            Self::RoomNotFound => StatusCode::NOT_FOUND,
            Self::RoomClosed | Self::TurnConflict { .. } | Self::ReplayDetected => StatusCode::CONFLICT,
            Self::TooManyRooms => StatusCode::TOO_MANY_REQUESTS,
            Self::Refused(refusal) => {
                // A `detail` is only a code, which does not say which limit was met, or whether a write may have been made.
                let message =
                    matches!(refusal, Refusal::Unavailable(_) | Refusal::OverQuota | Refusal::OverShare)
                        .then(|| refusal.to_string());
                return reply::error(&refusal.kind(), &Explained { detail: self.to_string(), message });
            }
        };
        reply::error(&ErrorKind::new(status, "").wanting_signature(), &Body { detail: self.to_string() })
    }
}
