//! The part of a request's body that did not come with its head.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Incoming};

use super::decoder::Decoder;
use crate::peer::Peer;

/// An unwanted body is waited for only if it is this short, and only for this long.
const MAX_SKIPPED_BYTES: u64 = 8 * 1024;
const SKIP_PATIENCE: Duration = Duration::from_millis(100);

/// Why a request's body could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    /// It is longer than the limit.
    #[error("the request body is too large")]
    TooLarge,
    /// It did not arrive in time.
    #[error("the request body did not arrive in time")]
    TimedOut,
    /// It was cut short, or its chunks were malformed.
    #[error("the request body is incomplete")]
    Broken,
    /// There is no room to keep it while the rest arrives.
    #[error("there is no room for the request body")]
    NoRoom,
}

/// Where the rest of a body comes from.
pub(super) enum Rest {
    /// This many more bytes of the socket.
    Socket(u64),
    Http1(Incoming, Box<Decoder>),
    Http2(Incoming),
    /// All of it has been read.
    Done,
    Broken,
}

impl Rest {
    pub(super) fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    /// Adds the next piece to `whole`, or finds the end.
    pub(super) fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        peer: &Peer,
        whole: &mut Vec<u8>,
    ) -> Poll<Result<(), BodyError>> {
        let is_last = match self {
            Self::Socket(left) => ready!(poll_socket(cx, peer, left, whole)),
            Self::Http1(body, decoder) => match poll_frame(cx, body, whole) {
                Poll::Ready(is_last) => is_last,
                Poll::Pending => {
                    decoder.advance(cx);
                    ready!(poll_frame(cx, body, whole))
                }
            },
            Self::Http2(body) => ready!(poll_frame(cx, body, whole)),
            Self::Done => Some(true),
            Self::Broken => None,
        };
        match is_last {
            Some(true) => self.finish(),
            Some(false) => {}
            None => *self = Self::Broken,
        }
        Poll::Ready(if let Self::Broken = self { Err(BodyError::Broken) } else { Ok(()) })
    }

    fn finish(&mut self) {
        if let Self::Http1(_, decoder) = std::mem::replace(self, Self::Done)
            && !decoder.finish()
        {
            *self = Self::Broken;
        }
    }

    /// Discards a body that was not read. If that fails, the connection can take no other request.
    pub(super) async fn skip(mut self, peer: &Peer) -> bool {
        let left = match &self {
            Self::Socket(left) => Some(*left),
            Self::Http1(body, _) => body.size_hint().exact(),
            _ => None,
        };
        let discard = async {
            while !self.is_done() && poll_fn(|cx| self.poll_piece(cx, peer, &mut Vec::new())).await.is_ok() {}
            self.is_done()
        };
        left.is_some_and(|left| left <= MAX_SKIPPED_BYTES)
            && crate::timeout(SKIP_PATIENCE, discard).await == Some(true)
    }
}

/// Says whether that was the last piece. `None` means that the body was cut short.
fn poll_socket(cx: &mut Context<'_>, peer: &Peer, left: &mut u64, whole: &mut Vec<u8>) -> Poll<Option<bool>> {
    let mut socket = peer.socket.borrow_mut();
    let Ok(bytes @ [_, ..]) = ready!(socket.poll_fill(cx)) else { return Poll::Ready(None) };
    let count = (*left).min(bytes.len() as u64) as usize;
    whole.extend_from_slice(&bytes[..count]);
    socket.consume(count);
    *left -= count as u64;
    Poll::Ready(Some(*left == 0))
}

/// As [`poll_socket`], for a body that hyper decodes.
fn poll_frame(cx: &mut Context<'_>, body: &mut Incoming, whole: &mut Vec<u8>) -> Poll<Option<bool>> {
    Poll::Ready(match ready!(Pin::new(&mut *body).poll_frame(cx)) {
        Some(Ok(frame)) => {
            frame.data_ref().into_iter().for_each(|data| whole.extend_from_slice(data));
            Some(body.is_end_stream())
        }
        Some(Err(_)) => None,
        None => Some(true),
    })
}
