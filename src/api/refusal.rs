//! The failures that any route can meet. Each protocol puts them in its own envelope.

use std::time::Duration;

use hyper::StatusCode;
use net::{BodyError, HandshakeError, Response};

use crate::shard::{Literal, Unavailable};

/// What `net.max_buffered_bytes` is a cap on.
pub(crate) const PARTIAL_BODIES: &str = "bodies that are still arriving";

/// A request that was turned away before, or apart from, its protocol's own rules.
#[derive(
    Clone, Debug, PartialEq, Eq, thiserror::Error, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) enum Refusal {
    #[error("There is no such route")]
    NoRoute,
    #[error("This route does not take that method")]
    WrongMethod,
    #[error("This origin is not allowed; the server's operator can add it to net.allowed_origins")]
    Origin,
    #[error("In development mode the Host header must be localhost or a loopback address")]
    Host,
    #[error("The request must have exactly one Host header")]
    HostCount,
    #[error("This route is a WebSocket, which needs a GET in HTTP/1.1 with `Upgrade: websocket`")]
    NoUpgrade,
    #[error("Sec-WebSocket-Key must be given once, as 16 bytes in base64")]
    WebSocketKey,
    #[error("Sec-WebSocket-Version must be 13")]
    WebSocketVersion,
    #[error("This route needs the header `Authorization: Bearer` with admin.token")]
    NotAdmin,
    #[error("The request body is too large")]
    BodyTooLarge,
    #[error("The request body did not arrive in time")]
    BodyTimedOut,
    #[error("The request body must be a JSON object, in UTF-8 and at most 32 levels deep")]
    NotJson,
    #[error("The query parameter `{0}` is missing or not valid")]
    Query(#[rkyv(with = Literal)] &'static str),
    #[error("Too many requests")]
    RateLimited(Duration),
    #[error("This user has stored as much as the server allows")]
    OverQuota,
    #[error("The server's storage is nearly full, and this user has more than a fair share of it")]
    OverShare,
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error("The request body cannot be read: {0}")]
    Unreadable(#[rkyv(with = Literal)] &'static str),
}

/// How a failure is reported, whatever the envelope.
pub(crate) struct ErrorKind {
    pub(crate) status: StatusCode,
    pub(crate) code: &'static str,
    /// In how many whole seconds the request may be repeated, if it may.
    pub(crate) retry_after: Option<u64>,
    /// For a 401, the kind of credential that is wanted.
    pub(super) scheme: &'static str,
}

impl ErrorKind {
    pub(crate) fn new(status: StatusCode, code: &'static str) -> Self {
        Self { status, code, retry_after: None, scheme: "Bearer" }
    }

    /// The same failure, under the name that a protocol's specification has for it.
    pub(crate) fn named(self, code: &'static str) -> Self {
        Self { code, ..self }
    }

    /// The same failure, of a route that wants a signed request and not a token.
    pub(crate) fn wanting_signature(self) -> Self {
        Self { scheme: "Signature", ..self }
    }

    pub(crate) fn retry_after(self, secs: u64) -> Self {
        Self { retry_after: Some(secs), ..self }
    }
}

impl Refusal {
    pub(crate) fn kind(&self) -> ErrorKind {
        let kind = ErrorKind::new;
        match self {
            Self::NoRoute => kind(StatusCode::NOT_FOUND, "not_found"),
            Self::WrongMethod => kind(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::Origin | Self::Host => kind(StatusCode::FORBIDDEN, "forbidden"),
            Self::NotAdmin => kind(StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::BodyTooLarge => kind(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::BodyTimedOut => kind(StatusCode::REQUEST_TIMEOUT, "request_timeout"),
            Self::WebSocketVersion => kind(StatusCode::UPGRADE_REQUIRED, "invalid_request"),
            Self::NotJson
            | Self::Unreadable(_)
            | Self::Query(_)
            | Self::HostCount
            | Self::NoUpgrade
            | Self::WebSocketKey => kind(StatusCode::BAD_REQUEST, "invalid_request"),
            Self::RateLimited(wait) => kind(StatusCode::TOO_MANY_REQUESTS, "rate_limited")
                .retry_after((wait.as_millis() as u64).div_ceil(1000).max(1)),
            Self::OverQuota | Self::OverShare => {
                kind(StatusCode::TOO_MANY_REQUESTS, "quota_exceeded").retry_after(60)
            }
            Self::Unavailable(Unavailable::Unreadable) => {
                kind(StatusCode::INTERNAL_SERVER_ERROR, "internal_error")
            }
            Self::Unavailable(cause) => kind(StatusCode::SERVICE_UNAVAILABLE, "unavailable").retry_after(
                if matches!(cause, Unavailable::Full | Unavailable::NoMemory | Unavailable::Damaged) {
                    5
                } else {
                    1
                },
            ),
        }
    }
}

/// Lets `?` turn an [`Unavailable`] into a protocol's error, by way of its [`Refusal`].
macro_rules! from_unavailable {
    ($error:ty) => {
        impl From<$crate::shard::Unavailable> for $error {
            fn from(unavailable: $crate::shard::Unavailable) -> Self {
                $crate::api::Refusal::from(unavailable).into()
            }
        }
    };
}
pub(crate) use from_unavailable;

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge => Self::BodyTooLarge,
            BodyError::TimedOut => Self::BodyTimedOut,
            BodyError::Broken => {
                Self::Unreadable("it is shorter than its Content-Length, or its chunks are malformed")
            }
            BodyError::NoRoom => Unavailable::AtCap(PARTIAL_BODIES).into(),
        }
    }
}

impl From<HandshakeError> for Refusal {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::NoUpgrade => Self::NoUpgrade,
            HandshakeError::Key => Self::WebSocketKey,
            HandshakeError::Version => Self::WebSocketVersion,
        }
    }
}

/// A protocol's error type: the one place that turns a failure into a status and a body.
pub(crate) trait Envelope: From<Refusal> + 'static {
    fn into_response(self) -> Response;
}
