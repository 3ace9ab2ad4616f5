//! Server-sent events.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;

use crate::http::Content;
use crate::link::{Link, Upkeep};
use crate::outlet::{Carrier, Framing, Outlet};
use crate::pipe::Pipe;
use crate::timer::Timer;
use crate::{Body, Response};

/// A reply that goes on until it is dropped or the client leaves.
pub struct EventStream {
    transport: Transport,
    outlet: Outlet,
    keepalive: Duration,
}

enum Transport {
    /// An HTTP/1 connection, which the stream has to itself.
    Connection(Link),
    /// With the alarm for the next keep-alive. The connection's task has the other time-outs.
    Http2(Rc<Pipe>, Timer),
}

impl EventStream {
    /// The reply that starts a stream, which `serve` then runs.
    pub fn accept<F>(keepalive: Duration, serve: impl FnOnce(Self) -> F + 'static) -> Response
    where
        F: Future<Output = ()> + 'static,
    {
        let start = |stream: Self| {
            // A proxy that compresses holds the reply's head back until some of its body has come.
            stream.outlet.send_chunk(": open", &Bytes::new());
            Box::pin(serve(stream)) as _
        };
        let body = Body(Content::Events(keepalive, Box::new(start)));
        let mut response = Response::new(StatusCode::OK, body);
        response.headers.add_constant("content-type", "text/event-stream");
        // This keeps nginx from holding events back.
        response.headers.add_constant("x-accel-buffering", "no");
        response
    }

    pub(crate) fn on_connection(link: Link, chunked: bool, keepalive: Duration) -> Self {
        let outlet =
            Outlet { carrier: Carrier::Connection(link.peer.clone()), framing: Framing::Events { chunked } };
        Self { transport: Transport::Connection(link), outlet, keepalive }
    }

    pub(crate) fn on_pipe(pipe: Rc<Pipe>, keepalive: Duration) -> Self {
        let outlet =
            Outlet { carrier: Carrier::Http2(pipe.clone()), framing: Framing::Events { chunked: false } };
        Self { transport: Transport::Http2(pipe, Timer::after(keepalive)), outlet, keepalive }
    }

    /// The way to send.
    pub fn outlet(&self) -> &Outlet {
        &self.outlet
    }

    /// Keeps the stream going. Ready when the client has gone or the server is stopping.
    pub fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while ready!(self.poll_keepalive(cx)) {
            self.outlet.send_chunk(": ping", &Bytes::new());
        }
        Poll::Ready(())
    }

    /// Gives `true` when a keep-alive is due, and `false` at the stream's end.
    fn poll_keepalive(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        match &mut self.transport {
            Transport::Connection(link) => loop {
                let input = link.peer.socket.borrow_mut().poll_fill(cx).map_ok(<[u8]>::len);
                match input {
                    Poll::Ready(Ok(0) | Err(_)) => return Poll::Ready(false),
                    Poll::Ready(Ok(count)) => link.peer.socket.borrow_mut().consume(count),
                    Poll::Pending => {
                        return link
                            .poll_upkeep(cx, self.keepalive)
                            .map(|due| matches!(due, Upkeep::Silence(_)));
                    }
                }
            },
            Transport::Http2(pipe, _) if pipe.is_closed() => Poll::Ready(false),
            Transport::Http2(pipe, alarm) => {
                while pipe.changed.poll_take(cx).is_ready() {}
                ready!(alarm.poll_expired(cx));
                *alarm = Timer::after(self.keepalive);
                Poll::Ready(true)
            }
        }
    }
}

impl Drop for EventStream {
    fn drop(&mut self) {
        match &self.transport {
            Transport::Connection(link) => {
                link.peer.is_closed.set(true);
                if self.outlet.framing == (Framing::Events { chunked: true }) {
                    link.peer.socket.borrow_mut().queue(b"0\r\n\r\n");
                }
            }
            Transport::Http2(pipe, _) => pipe.close(),
        }
    }
}
