//! What a server gives each connection: a handler for its requests, and its time-outs.

use std::time::Duration;

use crate::http::Takeover;
use crate::{ByteStream, LocalBoxFuture, Request, Response};

/// Serves a connection that does not speak HTTP.
pub type BinaryProtocol = dyn Fn(ByteStream) -> LocalBoxFuture<'static, ()>;

/// Answers one connection's requests. It is dropped when the connection has closed.
pub trait Handler: 'static {
    /// The reply to one request. On HTTP/2, several are handled at once.
    fn handle(&self, request: Request) -> impl Future<Output = Response>;

    /// What serves the connection if it opens with a binary protocol. Without one it gets HTTP's 400.
    fn binary_protocol(&self) -> Option<&'static BinaryProtocol> {
        None
    }

    /// Whether [`Drain::shed`] may choose this connection.
    fn may_be_shed(&self) -> bool {
        true
    }
}

/// How long a client may keep a connection waiting.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// From a request's first byte, or from connecting, to the end of its head.
    pub head: Duration,
    /// Between requests.
    pub idle: Duration,
    /// Without taking any of a reply.
    pub send: Duration,
}

/// How the HTTP on a connection has ended.
pub(crate) enum End {
    /// Everything that will be said is queued, and the client will send nothing more.
    Finished,
    /// Everything that will be said is queued, and the client may still be sending.
    Closing,
    /// A stream takes the connection over.
    TakenOver(Takeover),
    /// The client left, or was given up on.
    Abandoned,
}
