//! Carries an event stream's bytes to the task that sends them on an HTTP/2 stream.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::Signal;

#[derive(Default)]
pub(crate) struct Pipe {
    pieces: RefCell<VecDeque<Bytes>>,
    backlog: Cell<usize>,
    is_closed: Cell<bool>,
    /// Wakes the task that sends.
    readable: Signal,
    /// Wakes the event stream's own task.
    pub(crate) changed: Signal,
}

impl Pipe {
    pub(crate) fn push(&self, piece: Bytes) {
        if !self.is_closed() && !piece.is_empty() {
            self.backlog.update(|backlog| backlog + piece.len());
            self.pieces.borrow_mut().push_back(piece);
            self.readable.raise();
        }
    }

    pub(crate) fn backlog(&self) -> usize {
        self.backlog.get()
    }

    /// Takes nothing more. What it holds is still sent.
    pub(crate) fn close(&self) {
        self.is_closed.set(true);
        self.readable.raise();
        self.changed.raise();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    /// Up to `limit` bytes, or `None` at the end.
    pub(crate) fn poll_take(&self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Bytes>> {
        while self.backlog() == 0 && !self.is_closed() {
            ready!(self.readable.poll_take(cx));
        }
        let (mut pieces, mut taken) =
            (self.pieces.borrow_mut(), Vec::with_capacity(self.backlog().min(limit)));
        while let Some(piece) = pieces.front_mut().filter(|_| taken.len() < limit) {
            taken.extend_from_slice(&piece.split_to(piece.len().min(limit - taken.len())));
            pieces.pop_front_if(|piece| piece.is_empty());
        }
        self.backlog.update(|backlog| backlog - taken.len());
        self.changed.raise();
        Poll::Ready((!taken.is_empty()).then(|| taken.into()))
    }
}
