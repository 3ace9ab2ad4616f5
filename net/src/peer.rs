//! What a connection's task, hyper and the handler share about one client.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::rt::{Read, ReadBufCursor, Write};

use crate::link::Link;
use crate::socket::Socket;
use crate::{LocalBoxFuture, Signal};

/// A connection that has owed a request for less long is in use.
const SHED_AFTER: Duration = Duration::from_millis(250);

pub(crate) type Successor = Box<dyn FnOnce(Link) -> LocalBoxFuture<'static, ()>>;

/// What the connection is waiting for, which decides the time-out that applies.
#[derive(Clone, Copy)]
pub(crate) enum Phase {
    /// The first byte of a request.
    Idle(Instant),
    /// The rest of a request's head.
    Head(Instant),
    /// The handler.
    Handling,
    /// A long poll or a stream, which ends if the client leaves.
    Held,
}

/// The other end of a connection.
pub struct Peer {
    ip: IpAddr,
    is_secure: bool,
    /// How much hyper has read since it was started.
    pub(crate) taken: Cell<usize>,
    /// Nothing can be done until more of the next request comes.
    pub(crate) awaits_request: Cell<bool>,
    /// The body of the request in hand, if the handler has dropped it before its end.
    pub(crate) unread: Cell<Option<Box<Incoming>>>,
    /// Closing it would make room for another.
    pub(crate) may_be_shed: Cell<bool>,
    /// It is to be closed, to make room.
    pub(crate) is_shed: Cell<bool>,
    /// When the rest of a body, or a WebSocket's first message, becomes late.
    pub(crate) due: Cell<Option<Instant>>,
    pub(crate) phase: Cell<Phase>,
    pub(crate) socket: RefCell<Socket>,
    /// What takes the connection over from hyper, once the current reply's head is out.
    pub(crate) successor: Cell<Option<Successor>>,
    /// Raised when a stream has something to send.
    pub(crate) outgoing: Signal,
    /// A stream has said its last.
    pub(crate) is_closed: Cell<bool>,
}

impl Peer {
    pub(crate) fn new(ip: IpAddr, is_secure: bool, socket: Socket) -> Self {
        let (taken, unread, may_be_shed, is_shed, due, successor, outgoing, is_closed) = Default::default();
        Self {
            ip,
            is_secure,
            taken,
            awaits_request: Cell::new(true),
            unread,
            may_be_shed,
            is_shed,
            due,
            phase: Cell::new(Phase::Head(Instant::now())),
            socket: RefCell::new(socket),
            successor,
            outgoing,
            is_closed,
        }
    }

    /// The address that the connection came from.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// Whether the connection has TLS.
    pub fn is_secure(&self) -> bool {
        self.is_secure
    }

    /// Since when the client has owed a request's head, if it does.
    pub(crate) fn waited_for_since(&self) -> Option<Instant> {
        match self.phase.get() {
            Phase::Idle(since) | Phase::Head(since) => Some(since),
            _ => None,
        }
    }

    /// From when the client is late with something that it owes, and may lose its place to another.
    pub(crate) fn late_from(&self) -> Option<Instant> {
        let due = self.waited_for_since().map(|since| since + SHED_AFTER).or(self.due.get());
        due.filter(|_| {
            self.may_be_shed.get() && !self.is_shed.get() && self.socket.borrow().stalled_since().is_none()
        })
    }

    /// Says that the reply may be long in coming: the handler is now dropped if the client hangs up.
    ///
    /// Other requests are answered even then, since some clients close their sending side first.
    pub fn hold(&self) {
        self.phase.set(Phase::Held);
    }
}

/// Whether it has nothing but line breaks.
pub(crate) fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| b"\r\n".contains(byte))
}

/// The socket as hyper sees it.
pub(crate) struct Io(pub(crate) Rc<Peer>);

impl Read for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut to: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let mut socket = self.0.socket.borrow_mut();
        let received = socket.poll_fill(cx);
        self.0.awaits_request.set(received.is_pending() && self.0.waited_for_since().is_some());
        let received = ready!(received)?;
        let count = received.len().min(to.remaining());
        to.put_slice(&received[..count]);
        // A line break that trails a body begins no request.
        if matches!(self.0.phase.get(), Phase::Idle(_)) && !is_blank(&received[..count]) {
            self.0.phase.set(Phase::Head(Instant::now()));
        }
        socket.consume(count);
        self.0.taken.update(|taken| taken + count);
        Poll::Ready(Ok(()))
    }
}

impl Write for Io {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut socket = self.0.socket.borrow_mut();
        let room = ready!(socket.poll_room(cx))?;
        let mut written = 0;
        for part in parts {
            let count = part.len().min(room - written);
            socket.queue(&part[..count]);
            written += count;
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// The connection's task flushes once hyper has nothing more to say, so that the replies to
    /// pipelined requests leave together.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
