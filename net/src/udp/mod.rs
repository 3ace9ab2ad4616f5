//! Batched UDP: a socket for each core, which receives and sends many datagrams in one system call.

mod bind;
mod receive;
mod send;
mod sys;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::pin::pin;

use futures_util::FutureExt;

pub use self::bind::{listen_udp, steer_by_byte};
pub use self::receive::Received;
use self::send::SendQueue;
use crate::yield_now;

/// A core handles about this many datagrams, and then its other sockets have a turn.
const DATAGRAMS_PER_TURN: usize = 256;

/// The two ends of a datagram. IPv4 addresses are never in their IPv6 form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The other host.
    pub remote: SocketAddr,
    /// On a wildcard socket, the address that the other host sent to. Replies leave from it.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Path {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// One core's UDP socket.
pub struct UdpSocket {
    socket: monoio::net::udp::UdpSocket,
    queue: RefCell<SendQueue>,
}

impl UdpSocket {
    /// Takes one of the sockets from [`listen_udp`] onto the calling core.
    pub fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        let is_ipv6 = socket.local_addr()?.is_ipv6();
        let queue = SendQueue::new(is_ipv6, sys::can_segment(socket.as_raw_fd()));
        Ok(Self { socket: monoio::net::udp::UdpSocket::from_std(socket)?, queue: queue.into() })
    }

    /// Hands each batch of datagrams to `handle`, and then sends what that has queued. It never returns.
    pub async fn serve(&self, mut handle: impl FnMut(&Received)) {
        let mut received = Received::new();
        loop {
            self.next_turn().await;
            let mut handled = 0;
            while handled < DATAGRAMS_PER_TURN && received.fill(self.socket.as_raw_fd()) {
                handle(&received);
                self.flush();
                handled += received.count();
                if !received.is_full() {
                    break;
                }
            }
        }
    }

    /// Waits for a datagram, and always lets the core collect its other I/O first.
    async fn next_turn(&self) {
        let mut readable = pin!(self.socket.readable(false));
        // Only on epoll can it be ready at once. An error will show again when receiving.
        match readable.as_mut().now_or_never() {
            Some(_) => yield_now().await,
            None => drop(readable.await),
        }
    }

    /// Queues one datagram that is made of `parts`.
    pub fn send(&self, to: Path, parts: &[&[u8]]) {
        self.queue.borrow_mut().push(self.socket.as_raw_fd(), to, parts);
    }

    /// Sends what is queued. It never waits: what the kernel will not take is dropped.
    pub fn flush(&self) {
        self.queue.borrow_mut().flush(self.socket.as_raw_fd());
    }

    /// How many datagrams the kernel has refused to send.
    pub fn unsent(&self) -> u64 {
        self.queue.borrow().unsent
    }
}
