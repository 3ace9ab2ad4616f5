//! Who is connected to a core, and telling one or all of them to leave.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Waker;
use std::time::Instant;

use slab::Slab;

use crate::{Peer, Signal};

/// How many connections are looked at to find one to shed.
const SAMPLE: usize = 64;

/// The connections of one core.
#[derive(Default)]
pub struct Drain {
    begun: Cell<bool>,
    tasks: RefCell<Slab<(Waker, Rc<Peer>)>>,
    /// Where the next search for one to shed starts.
    hand: Cell<usize>,
    /// Connections that were open before the drain began.
    veterans: Cell<usize>,
    departure: Signal,
    pub(crate) stop_accepting: Signal,
}

impl Drain {
    /// Closes idle connections, and the others after their reply. The listener stays open, so
    /// that a load balancer is told that the server is leaving, and not merely refused.
    pub fn begin(&self) {
        self.begun.set(true);
        self.tasks.borrow().iter().for_each(|(_, (task, _))| task.wake_by_ref());
    }

    /// Closes a connection whose client is late with what it owes, and says whether one was found.
    pub fn shed(&self) -> bool {
        let tasks = self.tasks.borrow();
        let used = tasks.iter().next_back().map_or(0, |(last, _)| last + 1);
        // Neighbours arrived together, so a run of them could all be too young.
        let stride = used.div_ceil(SAMPLE).max(1);
        let start = self.hand.replace(self.hand.get().wrapping_add(1)) % stride;
        let sample = (start..used).step_by(stride).filter_map(|key| tasks.get(key));
        let owing = sample.filter_map(|entry| Some((entry.1.late_from()?, entry)));
        let latest = owing.min_by_key(|(due, _)| *due).filter(|(due, _)| *due <= Instant::now());
        let Some((_, (task, peer))) = latest else { return false };
        peer.is_shed.set(true);
        task.wake_by_ref();
        true
    }

    /// Whether the drain has begun.
    pub fn begun(&self) -> bool {
        self.begun.get()
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.tasks.borrow().len()
    }

    /// Waits for the connections that were open when the drain began.
    pub async fn finished(&self) {
        while self.veterans.get() > 0 {
            self.departure.wait().await;
        }
    }

    /// Closes the listener and waits for every connection.
    pub async fn close(&self) {
        self.stop_accepting.raise();
        while self.connections() > 0 {
            self.departure.wait().await;
        }
    }

    /// Counts the calling task as a connection until the result is dropped.
    pub(crate) async fn join(self: Rc<Self>, peer: Rc<Peer>) -> Member {
        let task = poll_fn(|cx| cx.waker().clone().into()).await;
        let key = self.tasks.borrow_mut().insert((task, peer));
        let veteran = !self.begun();
        self.veterans.set(self.veterans.get() + usize::from(veteran));
        Member { drain: self, key, veteran }
    }
}

pub(crate) struct Member {
    pub(crate) drain: Rc<Drain>,
    key: usize,
    veteran: bool,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.drain.tasks.borrow_mut().remove(self.key);
        self.drain.veterans.set(self.drain.veterans.get() - usize::from(self.veteran));
        self.drain.departure.raise();
    }
}
