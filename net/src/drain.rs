//! Who is connected to a core, and telling one or all of them to leave.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Waker;
use std::time::Instant;

use slab::Slab;

use crate::Signal;
use crate::peer::Peer;

/// How many connections are looked at to find one to shed.
const SAMPLE: usize = 64;

/// Which connections [`Drain::displace`] may close.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Displaced {
    /// All that may be shed.
    Any,
    /// Those on which a request is held.
    LongPoll,
}

/// The connections of one core.
#[derive(Default)]
pub struct Drain {
    begun: Cell<bool>,
    tasks: RefCell<Slab<(Waker, Rc<Peer>)>>,
    /// Where the next search for one to shed starts.
    next_search: Cell<usize>,
    /// Connections that were open before the drain began.
    predating: Cell<usize>,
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
        let now = Instant::now();
        self.close_highest(|peer| now.checked_duration_since(peer.late_from()?))
    }

    /// Closes a connection of the client with the greatest `weight`, if that is `more_than` this. Says whether one was found.
    pub fn displace(&self, which: Displaced, more_than: usize, weight: impl Fn(IpAddr) -> usize) -> bool {
        self.close_highest(|peer| {
            let is_eligible = peer.may_be_shed.get()
                && !peer.is_shed.get()
                && (which == Displaced::Any || peer.holds_poll.get());
            is_eligible.then(|| weight(peer.client.get())).filter(|weight| *weight > more_than)
        })
    }

    /// Closes the connection that has the highest rank in a sample, if any has one.
    fn close_highest<R: Ord + Copy>(&self, rank: impl Fn(&Peer) -> Option<R>) -> bool {
        let tasks = self.tasks.borrow();
        let used = tasks.iter().next_back().map_or(0, |(last, _)| last + 1);
        // Neighbours arrived together, so a run of them could all be too young.
        let stride = used.div_ceil(SAMPLE).max(1);
        let start = self.next_search.replace(self.next_search.get().wrapping_add(1)) % stride;
        let sample = (start..used).step_by(stride).filter_map(|key| tasks.get(key));
        let ranked = sample.filter_map(|entry| Some((rank(&entry.1)?, entry)));
        let Some((_, (task, peer))) = ranked.max_by_key(|(rank, _)| *rank) else { return false };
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
        while self.predating.get() > 0 {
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
        let predates = !self.begun();
        self.predating.set(self.predating.get() + usize::from(predates));
        Member { drain: self, key, predates }
    }
}

pub(crate) struct Member {
    pub(crate) drain: Rc<Drain>,
    key: usize,
    predates: bool,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.drain.tasks.borrow_mut().remove(self.key);
        self.drain.predating.set(self.drain.predating.get() - usize::from(self.predates));
        self.drain.departure.raise();
    }
}
