//! A connection that speaks a binary protocol on the HTTP port.

use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use crate::flush;
use crate::link::{Link, Upkeep};
use crate::peer::Peer;

/// A stream that its owner has not vouched for by now may be shed.
const DUE: Duration = Duration::from_secs(1);
/// With this much unsent, further packets are dropped.
const MAX_BACKLOG: usize = 64 * 1024;

/// Whether a connection that opens with this byte is neither HTTP nor TLS (RFC 7983).
pub(crate) fn is_binary(first: u8) -> bool {
    first < 4
}

/// What a [`ByteStream`] has for its owner.
pub enum StreamEvent {
    /// Bytes have been added to the buffer.
    Read,
    /// Another period has passed.
    Tick,
    /// The client has left or stopped reading, or the server is stopping.
    Closed,
}

/// The connection, past TLS if it has that. One task owns it, and others use its [`PacketSender`].
pub struct ByteStream(Link);

impl ByteStream {
    pub(crate) fn new(link: Link) -> Self {
        link.peer.due.set(Some(Instant::now() + DUE));
        Self(link)
    }

    /// The client's address.
    pub fn remote(&self) -> SocketAddr {
        self.0.peer.address
    }

    /// The way to send.
    pub fn sender(&self) -> PacketSender {
        PacketSender(self.0.peer.clone())
    }

    /// Says that the connection is in use, and must not be closed to make room for another.
    pub fn keep(&self) {
        self.0.peer.due.set(None);
    }

    /// Sends what is queued, and reads into `buffer`, which must be shorter than `limit`.
    pub fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
        limit: usize,
        period: Duration,
    ) -> Poll<StreamEvent> {
        let mut socket = self.0.peer.socket.borrow_mut();
        match socket.poll_fill(cx) {
            Poll::Ready(Ok([]) | Err(_)) => return Poll::Ready(StreamEvent::Closed),
            Poll::Ready(Ok(bytes)) => {
                let count = bytes.len().min(limit - buffer.len());
                buffer.extend_from_slice(&bytes[..count]);
                socket.consume(count);
                return Poll::Ready(StreamEvent::Read);
            }
            Poll::Pending => drop(socket),
        }
        Poll::Ready(match ready!(self.0.poll_upkeep(cx, period)) {
            Upkeep::Silence(_) => StreamEvent::Tick,
            Upkeep::Draining | Upkeep::Lost => StreamEvent::Closed,
        })
    }
}

/// Sends on a [`ByteStream`], from any task of its core. Packets queued together leave in one write.
pub struct PacketSender(Rc<Peer>);

impl PacketSender {
    /// Queues a packet that is made of `parts`, whole, unless the client is too far behind in reading.
    /// An `urgent` one may go further past that mark.
    pub fn send(&self, parts: &[&[u8]], urgent: bool) -> bool {
        let mut socket = self.0.socket.borrow_mut();
        let has_room = socket.backlog() < MAX_BACKLOG + usize::from(urgent) * MAX_BACKLOG / 4;
        if has_room && !self.0.is_closed.get() {
            socket.queue_packet(parts);
            flush::soon(&self.0);
        }
        has_room
    }
}
