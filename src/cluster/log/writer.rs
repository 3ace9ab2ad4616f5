//! The writing end of a partition's log, for one term of its owner.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use storage::Bulk;
use storage::portable::{Spot, records};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::copies::Copies;
use super::entries::{Content, Entry, Records, Source, indexed};
use super::history::{Backlog, History, Messages};
use crate::cluster::deadline::Deadline;
use crate::cluster::nats::{MESSAGE_BYTES, Nats};
use crate::cluster::sealed::checksum;
use crate::shard::{Budget, Partition};
use crate::time::Timestamp;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const RETRIES_PER_WARNING: u32 = 100;

/// The log's last entry is not this owner's, so its state is no longer the partition's.
#[derive(Debug, thiserror::Error)]
#[error("another node has written to the partition's log")]
pub(in crate::cluster) struct Fenced;

pub(in crate::cluster) struct LogWriter {
    pub(super) nats: Rc<Nats>,
    pub(super) partition: Partition,
    writer: u64,
    lease: Arc<Deadline>,
    /// The position of the last entry. NATS takes one append to a subject at a time.
    pub(super) last: Mutex<u64>,
    pub(super) index: RefCell<HashMap<Bulk, Spot>>,
    /// The objects that the log refers to, or soon may.
    pub(super) objects: RefCell<HashSet<u64>>,
    pub(super) backlog: Cell<Backlog>,
    pub(super) snapshot_bytes: Cell<usize>,
    /// The time from which something that has been deleted or has expired may still be stored.
    pub(super) garbage_from: Cell<Timestamp>,
    pub(super) copies: RefCell<Copies>,
    pub(super) health: Cell<Health>,
    /// A backup keeps the log from being compacted.
    pub(super) is_held: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Whole,
    /// NATS has lost an entry, which the next checkpoint will make up for.
    LostEntries,
    /// Something is lost of which there is no copy.
    BeyondMending,
}

impl LogWriter {
    /// A writer that goes on from `history`, and writes only while `lease` is held.
    pub(in crate::cluster) fn new(
        nats: Rc<Nats>,
        partition: Partition,
        lease: Arc<Deadline>,
        history: &History,
        copies: Budget,
    ) -> Self {
        let is_empty = history.seq == 0;
        Self {
            nats,
            partition,
            writer: rand::random(),
            lease,
            last: history.last.into(),
            index: history.index.clone().into(),
            objects: RefCell::new(history.objects.keys().copied().collect()),
            backlog: history.backlog.into(),
            snapshot_bytes: history.snapshot_bytes.into(),
            garbage_from: Cell::new(if is_empty { Timestamp::NEVER } else { Timestamp(0) }),
            copies: Copies::new(copies).into(),
            health: Health::Whole.into(),
            is_held: false.into(),
        }
    }

    /// A writer for a command, which writes a checkpoint after position `last` while no node serves the partition.
    pub(in crate::cluster) fn offline(nats: Rc<Nats>, partition: Partition, last: u64) -> Self {
        let lease = Arc::new(Deadline::default());
        lease.set(Duration::from_micros(u64::MAX));
        Self::new(nats, partition, lease, &History::ending_at(last), Budget::new(0))
    }

    pub(in crate::cluster) fn keep_copies(&self, messages: Messages) {
        messages.into_iter().for_each(|(position, message)| self.copies.borrow_mut().add(position, message));
    }

    /// The position of the last entry that NATS has acknowledged.
    pub(in crate::cluster) fn known_end(&self) -> u64 {
        self.copies.borrow().end()
    }

    /// Compares the log with how many entries NATS had at some time after it ended at `end`.
    pub(in crate::cluster) fn check(&self, end: u64, counts: &HashMap<Partition, usize>) {
        if counts.get(&self.partition).copied().unwrap_or(0) < self.copies.borrow().count_through(end) {
            self.note_loss();
        }
    }

    fn note_loss(&self) {
        if self.health.get() == Health::Whole {
            tracing::warn!(
                partition = self.partition.0,
                "NATS has lost an entry of a partition's log; mending it"
            );
            self.health.set(Health::LostEntries);
        }
    }

    pub(in crate::cluster) fn has_lost_entries(&self) -> bool {
        self.health.get() == Health::LostEntries
    }

    pub(in crate::cluster) fn is_beyond_mending(&self) -> bool {
        self.health.get() == Health::BeyondMending
    }

    pub(in crate::cluster) async fn fence(&self) -> Result<(), Fenced> {
        self.append(Content::Fence).await.map(drop)
    }

    /// Makes a batch durable, however long that takes.
    pub(in crate::cluster) async fn commit(&self, batch: Bytes) -> Result<(), Fenced> {
        let mut failures = 0;
        let stored = loop {
            match self.store(batch.clone()).await {
                Ok(stored) => break stored,
                Err(error) => self.pause(&mut failures, &error).await,
            }
        };
        let (object, length) = (stored.source(0), batch.len());
        let position = self.append(Content::Batch(stored)).await?;
        let source = if let Source::Object(_) = object { object } else { Source::Message(position) };
        self.index
            .borrow_mut()
            .extend(records(source.number(), &batch).flatten().filter_map(|record| indexed(&record)));
        self.backlog.update(|backlog| Backlog { bytes: backlog.bytes + length, ..backlog });
        self.garbage_from.set(Timestamp(0));
        Ok(())
    }

    /// Where bulk data is. `None` once compaction has dropped it.
    pub(in crate::cluster) fn locate(&self, bulk: Bulk) -> Option<Spot> {
        self.index.borrow().get(&bulk).copied()
    }

    pub(in crate::cluster) fn needs(&self, object: u64) -> bool {
        self.objects.borrow().contains(&object)
    }

    /// Puts records where an entry can refer to them.
    pub(super) async fn store(&self, bytes: Bytes) -> Result<Records> {
        if bytes.len() <= MESSAGE_BYTES {
            return Ok(Records::Here(bytes));
        }
        let id = Source::new_object_id();
        self.put_object(id, &bytes).await.map(|()| Records::Object { id, checksum: checksum(&bytes) })
    }

    pub(super) async fn put_object(&self, id: u64, bytes: &[u8]) -> Result<()> {
        self.objects.borrow_mut().insert(id);
        self.nats
            .put_object(self.partition, id, bytes)
            .await
            .inspect_err(|_| _ = self.objects.borrow_mut().remove(&id))
    }

    /// Appends an entry exactly once, and gives its position.
    ///
    /// An attempt whose outcome is unknown is safe to repeat, since only one can follow the expected
    /// entry. The log's last entry then says whether it was one of ours.
    pub(super) async fn append(&self, content: Content) -> Result<u64, Fenced> {
        let (mut last, mut failures) = (self.last.lock().await, 0);
        let message = Entry { writer: self.writer, previous: *last, content }.seal();
        let mut expected = *last;
        let position = loop {
            while !self.lease.is_live() {
                sleep(RETRY_AFTER).await;
            }
            let error = match self.nats.append(self.partition, expected, message.clone()).await {
                Ok(position) => break position,
                Err(error) => error,
            };
            match self.nats.last(self.partition).await.map(Option::unwrap_or_default) {
                Ok((position, found)) if found == message => break position,
                Ok((position, _)) if position > *last => return Err(Fenced),
                // NATS has lost the last entries, or a leader that has just been replaced is behind. In that case the
                // true leader refuses the attempt.
                Ok((position, _)) if position != expected && self.may_follow(position, *last).await => {
                    expected = position
                }
                Ok((position, _)) if position < *last && failures >= RETRIES_PER_WARNING => {
                    return Err(Fenced);
                }
                _ => self.pause(&mut failures, &error).await,
            }
        };
        if expected != std::mem::replace(&mut *last, position) {
            self.note_loss();
        }
        self.copies.borrow_mut().add(position, message);
        self.backlog.update(|backlog| Backlog { entries: backlog.entries + 1, ..backlog });
        Ok(position)
    }

    /// Whether an entry may go after `position`, in a log that had reached `last`. A stream that has been put back to
    /// before `last` would give out positions twice.
    async fn may_follow(&self, position: u64, last: u64) -> bool {
        let is_known = position == 0 || position == last || self.copies.borrow().contains(position);
        is_known && self.nats.log_end().await.is_ok_and(|end| end >= last)
    }

    async fn pause(&self, failures: &mut u32, error: &anyhow::Error) {
        *failures += 1;
        if failures.is_multiple_of(RETRIES_PER_WARNING) {
            tracing::warn!(partition = self.partition.0, "cannot write a partition's log; retrying: {error}");
        }
        sleep(RETRY_AFTER).await;
    }
}
