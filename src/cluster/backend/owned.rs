//! What a core knows of a partition, from its loading until it is handed on or taken away.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use storage::Batch;
use tokio::sync::mpsc::UnboundedSender;

use super::chains::Chains;
use super::outbox::Outbox;
use crate::cluster::channel::ReplySender;
use crate::cluster::deadline::Deadline;
use crate::shard::{CommitGate, Partition, TableUpdate};

/// The right to serve a partition, and the way to its log.
pub(in crate::cluster) struct PartitionGrant {
    pub(in crate::cluster) partition: Partition,
    /// Rises with each change of owner.
    pub(in crate::cluster) term: u64,
    /// The end of the node's lease. Until then no other node can own the partition.
    pub(in crate::cluster) lease: Arc<Deadline>,
    /// Carries one commit at a time to the log. Closing it gives up the partition.
    pub(in crate::cluster) commits: UnboundedSender<(Commit, ReplySender<()>)>,
    /// Requests that wait for a commit have timed out once it has taken this long.
    pub(in crate::cluster) time_limit: Duration,
}

/// What must be durable, and known to every node, before a gate opens.
pub(in crate::cluster) struct Commit {
    pub(in crate::cluster) records: Bytes,
    pub(in crate::cluster) updates: Vec<TableUpdate>,
    /// The updates give all that the partition shares, and not only what has changed.
    pub(in crate::cluster) is_full_sync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Serving,
    /// The partition takes no more requests, and commits what it has.
    Leaving,
    Gone,
}

pub(super) struct OwnedPartition {
    pub(super) term: u64,
    pub(super) lease: Arc<Deadline>,
    pub(super) stage: Cell<Stage>,
    pub(super) gate: Rc<CommitGate>,
    pub(super) outbox: Outbox,
    pub(super) chains: Rc<Chains>,
    /// The updates that go with the gate's open batch.
    pub(super) table_updates: RefCell<Vec<TableUpdate>>,
    pub(super) is_full_sync_due: Cell<bool>,
    /// When the commit in flight counts as stalled.
    pub(super) stalls_at: Cell<Option<Instant>>,
}

impl OwnedPartition {
    pub(super) fn new(grant: &PartitionGrant) -> Self {
        let (gate, outbox, chains, table_updates, is_full_sync_due, stalls_at) = Default::default();
        let (term, lease, stage) = (grant.term, grant.lease.clone(), Stage::Serving.into());
        Self { term, lease, stage, gate, outbox, chains, table_updates, is_full_sync_due, stalls_at }
    }

    pub(super) fn is_serving(&self) -> bool {
        self.stage.get() == Stage::Serving
    }

    pub(super) fn is_gone(&self) -> bool {
        self.stage.get() == Stage::Gone
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stalls_at.get().is_some_and(|at| at <= Instant::now())
    }

    /// Runs `then` once all that has been applied so far is durable.
    pub(super) fn after_commit(&self, then: impl FnOnce() + 'static) {
        let is_open_unused = self.gate.is_empty() && self.table_updates.borrow().is_empty();
        self.gate.after_commit(self.gate.open_batch() - u64::from(is_open_unused), then);
    }

    /// The next commit, if there is anything for one.
    pub(super) fn seal(&self, spare: &mut Batch) -> Option<Commit> {
        let (updates, is_full_sync) = (self.table_updates.take(), self.is_full_sync_due.take());
        let is_due = is_full_sync || !updates.is_empty() || !self.gate.is_empty();
        is_due.then(|| {
            self.gate.seal(spare);
            Commit { records: spare.take(), updates, is_full_sync }
        })
    }
}
