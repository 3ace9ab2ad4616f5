//! Builds replies.

use hyper::StatusCode;
use net::{Body, Response};
use serde::Serialize;

use super::{Envelope, ErrorKind, Refusal};

pub(crate) const JSON: &str = "application/json";

/// A reply with no body.
pub(crate) fn empty(status: StatusCode) -> Response {
    Response::new(status, Body::default())
}

/// A reply whose body is ready.
pub(crate) fn content(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(status, body);
    response.headers.add_constant("content-type", content_type);
    response
}

pub(crate) fn json(status: StatusCode, body: &impl Serialize) -> Response {
    content(status, JSON, super::json::render(body))
}

pub(crate) fn ok(body: &impl Serialize) -> Response {
    json(StatusCode::OK, body)
}

pub(crate) fn error(kind: &ErrorKind, body: &impl Serialize) -> Response {
    let mut response = json(kind.status, body);
    kind.retry_after.into_iter().for_each(|secs| response.headers.add_number("retry-after", secs));
    match kind.status {
        StatusCode::UNAUTHORIZED => response.headers.add("www-authenticate", kind.scheme),
        StatusCode::UPGRADE_REQUIRED => response.headers.add_constant("sec-websocket-version", "13"),
        _ => {}
    }
    response
}

/// An error in the commonest envelope: `{"error": {"code", "message"}}`.
pub(crate) fn coded_error(kind: &ErrorKind, message: &impl ToString) -> Response {
    #[derive(Serialize)]
    struct Body {
        error: Detail,
    }
    #[derive(Serialize)]
    struct Detail {
        code: &'static str,
        message: String,
    }
    error(kind, &Body { error: Detail { code: kind.code, message: message.to_string() } })
}

/// Routes that belong to no protocol use the commonest envelope.
impl Envelope for Refusal {
    fn into_response(self) -> Response {
        coded_error(&self.kind(), &self)
    }
}
