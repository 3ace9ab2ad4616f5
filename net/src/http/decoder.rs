//! Has hyper read one HTTP/1 request that is not plain: its head, and its body in whatever framing.
//!
//! hyper is never given the reply. It writes only `100 Continue`, and its refusal of a head that is not valid.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{Pending, pending};
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::Service;

use super::MAX_HEAD_BYTES;
use super::io::Io;
use crate::peer::Peer;

const MAX_BUFFERED_BYTES: usize = 128 * 1024;

/// A service that keeps its request, and never replies.
#[derive(Clone, Default)]
struct Catch(Rc<Cell<Option<hyper::Request<Incoming>>>>);

impl Service<hyper::Request<Incoming>> for Catch {
    type Response = hyper::Response<String>;
    type Error = Infallible;
    type Future = Pending<Result<Self::Response, Infallible>>;

    fn call(&self, request: hyper::Request<Incoming>) -> Self::Future {
        self.0.set(Some(request));
        pending()
    }
}

pub(super) struct Decoder {
    /// `None` once hyper has given the connection up.
    connection: Option<http1::Connection<Io, Catch>>,
    caught: Catch,
}

impl Decoder {
    pub(super) fn new(peer: &Rc<Peer>) -> Box<Self> {
        let (mut builder, caught) = (http1::Builder::new(), Catch::default());
        builder.half_close(true).header_read_timeout(None);
        builder.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_BUFFERED_BYTES);
        Box::new(Self {
            connection: Some(
                builder.serve_connection(Io { peer: peer.clone(), awaits_requests: false }, caught.clone()),
            ),
            caught,
        })
    }

    /// `None` means that there is no request, and that the connection is to be closed.
    pub(super) fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Request<Incoming>>> {
        self.advance(cx);
        match self.caught.0.take() {
            None if self.connection.is_some() => Poll::Pending,
            request => Poll::Ready(request),
        }
    }

    /// Lets hyper read on, which feeds the request's body.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>) {
        self.connection.take_if(|connection| connection.poll_unpin(cx).is_ready());
    }

    /// Gives the socket back what hyper has read past the request's end. `false` means that the connection has failed.
    pub(super) fn finish(self) -> bool {
        let parts = self.connection.map(http1::Connection::into_parts);
        parts.map(|parts| parts.io.peer.socket.borrow_mut().put_back(&parts.read_buf)).is_some()
    }
}
