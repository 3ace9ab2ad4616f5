//! The open streams of one HTTP/2 connection, from which its phase and its time-outs follow.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use slab::Slab;

use crate::peer::{Peer, Phase};
use crate::pipe::Pipe;
use crate::{Signal, clock};

pub(super) const MAX_STREAMS: usize = 128;

#[derive(Default)]
struct Entry {
    /// Since when part of its reply has waited for the client to allow it.
    stalled_since: Option<Instant>,
    events: Option<Rc<Pipe>>,
}

pub(super) struct Streams {
    peer: Rc<Peer>,
    open: RefCell<Slab<Entry>>,
    is_winding_down: Cell<bool>,
    /// Raised by a reply that asks for the connection to be closed.
    pub(super) must_close: Signal,
}

impl Streams {
    pub(super) fn new(peer: Rc<Peer>) -> Self {
        Self { peer, open: RefCell::default(), is_winding_down: false.into(), must_close: Signal::default() }
    }

    /// Counts a stream until the result is dropped, unless there are too many.
    pub(super) fn open(self: &Rc<Self>) -> Option<Stream> {
        let mut open = self.open.borrow_mut();
        self.peer.phase.set(Phase::Handling);
        (open.len() < MAX_STREAMS).then(|| Stream { all: self.clone(), key: open.insert(Entry::default()) })
    }

    pub(super) fn stalled_since(&self) -> Option<Instant> {
        self.open.borrow().iter().filter_map(|(_, entry)| entry.stalled_since).min()
    }

    /// Ends the event streams, now and to come.
    pub(super) fn wind_down(&self) {
        self.is_winding_down.set(true);
        self.open.borrow().iter().flat_map(|(_, entry)| &entry.events).for_each(|pipe| pipe.close());
        self.note_if_idle();
    }

    fn note_if_idle(&self) {
        if self.open.borrow().is_empty() {
            let phase = if self.is_winding_down.get() { Phase::Expecting } else { Phase::Idle };
            self.peer.phase.set(phase(clock::now()));
            self.peer.holds_poll.set(false);
        }
    }
}

/// One stream, from its request's head until its reply has been handed over.
pub(super) struct Stream {
    all: Rc<Streams>,
    key: usize,
}

impl Stream {
    pub(super) fn peer(&self) -> &Rc<Peer> {
        &self.all.peer
    }

    pub(super) fn close_connection(&self) {
        self.all.must_close.raise();
    }

    pub(super) fn set_stalled(&self, is_stalled: bool) {
        self.all.open.borrow_mut()[self.key].stalled_since = is_stalled.then(clock::now);
    }

    /// Makes it a stream of events.
    pub(super) fn open_pipe(&self) -> Rc<Pipe> {
        let pipe = self.all.open.borrow_mut()[self.key].events.insert(Rc::default()).clone();
        if self.all.is_winding_down.get() {
            pipe.close();
        }
        pipe
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.all.open.borrow_mut().remove(self.key).events.inspect(|pipe| pipe.close());
        self.all.note_if_idle();
    }
}
