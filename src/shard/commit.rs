//! Group commit, and the gate that holds back whatever depends on it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use net::Signal;
use storage::Batch;

/// What one who waits at a gate is told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Commit {
    /// The log cannot be written for now. This may be said many times.
    Stalled,
    /// This is said once, and last.
    Durable,
}

type Held = Box<dyn FnMut(Commit)>;

/// The records on their way to one log, and everything that waits for them. On a single server a
/// core's partitions share one gate. In a cluster each partition has its own.
///
/// Batches are numbered from 1. One is open for records, and the one before may be in flight.
#[derive(Default)]
pub(crate) struct CommitGate {
    pub(super) batch: RefCell<Batch>,
    /// Raised when the log's writer has something to do.
    pub(crate) work: Signal,
    durable: Cell<u64>,
    sealed: Cell<u64>,
    behind_sealed: RefCell<VecDeque<Held>>,
    behind_open: RefCell<VecDeque<Held>>,
}

impl CommitGate {
    pub(crate) fn open_batch(&self) -> u64 {
        self.sealed.get() + 1
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.batch.borrow().is_empty()
    }

    /// The size of the open batch.
    pub(crate) fn pending_bytes(&self) -> usize {
        self.batch.borrow().len()
    }

    pub(crate) fn is_durable(&self, batch: u64) -> bool {
        batch <= self.durable.get()
    }

    /// Runs `then` once `batch` is durable, after everything that began to wait for it earlier.
    pub(crate) fn after_commit(&self, batch: u64, then: impl FnOnce() + 'static) {
        let mut then = Some(then);
        self.watch(batch, move |commit| {
            then.take_if(|_| commit == Commit::Durable).into_iter().for_each(|then| then())
        });
    }

    /// As [`CommitGate::after_commit`], for one who also wants to hear of a stall.
    pub(super) fn watch(&self, batch: u64, mut watcher: impl FnMut(Commit) + 'static) {
        if self.is_durable(batch) {
            watcher(Commit::Durable);
        } else if batch == self.sealed.get() {
            self.behind_sealed.borrow_mut().push_back(Box::new(watcher));
        } else {
            self.behind_open.borrow_mut().push_back(Box::new(watcher));
        }
    }

    /// Tells all who wait that the sealed batch cannot be written for now. They go on waiting.
    pub(super) fn stall(&self) {
        for queue in [&self.behind_sealed, &self.behind_open] {
            let mut told = queue.take();
            told.iter_mut().for_each(|held| held(Commit::Stalled));
            told.append(&mut queue.borrow_mut());
            queue.replace(told);
        }
    }

    /// Exchanges the open batch for the empty `spare`.
    pub(crate) fn seal(&self, spare: &mut Batch) {
        std::mem::swap(&mut *self.batch.borrow_mut(), spare);
        self.sealed.update(|sealed| sealed + 1);
        self.behind_open.swap(&self.behind_sealed);
    }

    /// Says that the sealed batch is durable, and runs what waited for it.
    pub(crate) fn open(&self) {
        // The batch counts as durable only afterwards, so that what these start queues behind them.
        let next = || self.behind_sealed.borrow_mut().pop_front();
        while let Some(mut held) = next() {
            held(Commit::Durable);
        }
        self.durable.set(self.sealed.get());
    }
}
