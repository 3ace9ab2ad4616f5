//! A connection's socket, as hyper sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use hyper::rt::{Read, ReadBufCursor, Write};

use crate::flush;
use crate::peer::Peer;

pub(super) struct Io {
    pub(super) peer: Rc<Peer>,
    /// Whether reads wait for the next request, as on HTTP/2, rather than for the rest of this one.
    pub(super) awaits_requests: bool,
}

impl Read for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut to: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if self.awaits_requests {
            ready!(flush::poll_read_order(&self.peer, cx));
        }
        let mut socket = self.peer.socket.borrow_mut();
        let received = ready!(socket.poll_fill(cx))?;
        let count = received.len().min(to.remaining());
        to.put_slice(&received[..count]);
        socket.consume(count);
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
        let mut socket = self.peer.socket.borrow_mut();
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

    /// The connection's task flushes once hyper has nothing more to say, so that replies leave together.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
