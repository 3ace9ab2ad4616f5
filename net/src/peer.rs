//! What a connection's task, its protocol and its handler share about one client.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::Signal;
use crate::socket::Socket;

/// A connection that has owed a request for less long is in use.
const SHED_AFTER: Duration = Duration::from_millis(250);

/// While part of a body or a message is kept, its owner is asked this often whether it still may be.
pub(crate) const RECHECK_EVERY: Duration = Duration::from_millis(500);

/// What the connection is waiting for, which decides the time-out that applies.
#[derive(Clone, Copy)]
pub(crate) enum Phase {
    /// The first byte of a request that may already be on its way, such as a new connection's.
    Expecting(Instant),
    /// The first byte of another request.
    Idle(Instant),
    /// The rest of a request's head.
    Head(Instant),
    /// The handler.
    Handling,
    /// A long poll or a stream, which ends if the client leaves.
    Held,
}

/// The other end of a connection.
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    /// Whom it serves: that address, or the client of a proxy's last request.
    pub(crate) client: Cell<IpAddr>,
    pub(crate) holds_poll: Cell<bool>,
    pub(crate) is_secure: bool,
    /// Closing it would make room for another.
    pub(crate) may_be_shed: Cell<bool>,
    /// It is to be closed, to make room.
    pub(crate) is_shed: Cell<bool>,
    /// When the rest of a body, or a WebSocket's first message, becomes late.
    pub(crate) due: Cell<Option<Instant>>,
    pub(crate) phase: Cell<Phase>,
    pub(crate) socket: RefCell<Socket>,
    /// Raised when the connection's task has something to do, such as a send that it must see through.
    pub(crate) outgoing: Signal,
    /// It is on its core's list of connections to flush.
    pub(crate) awaits_flush: Cell<bool>,
    /// It is on its core's list of connections to start a read for.
    pub(crate) awaits_read: Cell<bool>,
    /// Its last output has been queued.
    pub(crate) is_closed: Cell<bool>,
}

impl Peer {
    pub(crate) fn new(address: SocketAddr, is_secure: bool, socket: Socket) -> Self {
        let (holds_poll, may_be_shed, is_shed, due, outgoing, is_closed) = Default::default();
        let (awaits_flush, awaits_read) = Default::default();
        let (phase, socket) = (Cell::new(Phase::Expecting(Instant::now())), RefCell::new(socket));
        Self {
            address,
            client: address.ip().into(),
            holds_poll,
            is_secure,
            may_be_shed,
            is_shed,
            due,
            phase,
            socket,
            outgoing,
            awaits_flush,
            awaits_read,
            is_closed,
        }
    }

    /// Since when the client has owed a request's head, if it does.
    fn waited_for_since(&self) -> Option<Instant> {
        match self.phase.get() {
            Phase::Expecting(since) | Phase::Idle(since) | Phase::Head(since) => Some(since),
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
}
