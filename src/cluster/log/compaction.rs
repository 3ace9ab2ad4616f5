//! Replaces the start of a partition's log with a checkpoint, and moves its bulk data into packs.

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use storage::portable::Spot;
use storage::{Bulk, Record};

use super::entries::{Checkpoint, Content, Records, Source, indexed};
use super::history::{Backlog, History, Messages, Pieces};
use super::writer::{Health, LogWriter};
use crate::cluster::error::Damaged;
use crate::time::{Now, Timestamp};

/// A pack is read whole, so it is closed at this length.
const PACK_BYTES: usize = 1024 * 1024;
/// A new owner reads each entry by a request of its own, so a log has this many entries at most, and one
/// more for each so many bytes of the snapshot, which compaction rewrites.
const MAX_ENTRIES: (usize, usize) = (256, 4096);
const MIN_BACKLOG_BYTES: usize = 4 * 1024 * 1024;
/// One compaction copies at most this much out of old objects, which bounds the room that it needs.
const MAX_REWRITTEN_BYTES: u64 = 64 * 1024 * 1024;
const RECORDS_PER_TURN: usize = 1024;

impl LogWriter {
    pub(in crate::cluster) fn is_long(&self) -> bool {
        self.exceeds(1)
    }

    pub(in crate::cluster) fn is_overdue(&self) -> bool {
        self.exceeds(8) && !self.is_held.get() && !self.is_beyond_mending()
    }

    fn exceeds(&self, times: usize) -> bool {
        let (Backlog { entries, bytes }, snapshot) = (self.backlog.get(), self.snapshot_bytes.get());
        entries / times > MAX_ENTRIES.0 + snapshot / MAX_ENTRIES.1
            || bytes / times > snapshot.max(MIN_BACKLOG_BYTES)
    }

    pub(in crate::cluster) fn may_hold_garbage(&self, now: Timestamp) -> bool {
        self.garbage_from.get() <= now
    }

    /// The log up to `through`, from this node's copies as far as it has them.
    async fn history(&self, through: u64) -> Result<History> {
        let (copies, mut messages) = (self.copies.borrow().through(through), Messages::new());
        for (position, copy) in copies {
            let message = match copy {
                Some(copy) => Ok(copy),
                None => self.nats.message(position).await,
            };
            match message {
                Ok(message) => drop(messages.insert(position, message)),
                Err(error) if error.is::<Damaged>() => {}
                Err(error) => return Err(error),
            }
        }
        let history = History::replay(&self.nats, self.partition, &messages, through).await?.whole()?;
        ensure!(history.last == through, Damaged(format!("message {through} is missing")));
        Ok(history)
    }

    /// Says whether it has compacted. It does not while a backup holds the log, unless that has to be mended.
    ///
    /// A purge rewrites every object that has dead bytes, and otherwise only those that are mostly dead.
    pub(in crate::cluster) async fn compact(
        &self,
        is_purge: bool,
        is_held: impl Future<Output = Result<bool>>,
    ) -> Result<bool> {
        // A backup that begins after the hold has been looked at copies a later moment than `through`.
        let (through, is_mending) = (*self.last.lock().await, self.has_lost_entries());
        self.is_held.set(!is_mending && is_held.await?);
        if self.is_held.get() {
            return Ok(false);
        }
        let history = self.history(through).await.inspect_err(|error| {
            if error.is::<Damaged>() {
                self.health.set(Health::BeyondMending);
            }
        })?;
        self.checkpoint(&history, is_purge).await?;
        if is_mending {
            tracing::info!(partition = self.partition.0, "a partition's log has been mended");
            self.health.set(Health::Whole);
        }
        Ok(true)
    }

    async fn checkpoint(&self, history: &History, is_purge: bool) -> Result<()> {
        let (through, now, mut packer) = (history.last, Now::read().trusted(), Packer::new(self));
        let (mut is_clean, mut rewritten) = (true, 0);
        for (id, live) in live_bytes(history, now) {
            let length =
                *history.objects.get(&id).context("a record refers to an object that the log does not")?;
            let is_wasteful = if is_purge { live < length } else { 2 * live < length };
            if (is_wasteful || length < PACK_BYTES as u64 / 16) && rewritten < MAX_REWRITTEN_BYTES {
                rewritten += live;
            } else {
                is_clean &= live == length;
                packer.packs.insert(id, length);
            }
        }
        let mut pieces = Pieces::new(&self.nats, self.partition, history);
        for record in history.image.live(now.0) {
            let piece = match record.spot().map(|spot| (spot, Source::numbered(spot.source))) {
                Some((_, Source::Object(id))) if packer.packs.contains_key(&id) => None,
                Some((spot, _)) => Some(pieces.cut(spot).await?),
                None => None,
            };
            packer.push(record, piece.as_deref()).await?;
        }
        let kept = packer.finish(through, history.seq).await?;
        let Backlog { entries, bytes } = self.backlog.get();
        self.backlog.set(Backlog {
            entries: entries - history.backlog.entries,
            bytes: bytes - history.backlog.bytes,
        });
        let unneeded: Vec<_> =
            history.objects.keys().copied().filter(|id| !kept.objects.contains(id)).collect();
        self.objects.borrow_mut().retain(|id| !unneeded.contains(id));
        self.copies.borrow_mut().trim(through);
        self.nats.trim(self.partition, through).await?;
        if is_clean && self.backlog.get().bytes == 0 {
            self.garbage_from.set(kept.first_expiry);
        }
        for id in unneeded {
            self.nats.remove_object(self.partition, id).await?;
        }
        Ok(())
    }
}

/// How much of each object is bulk data that is still wanted.
fn live_bytes(history: &History, now: Timestamp) -> HashMap<u64, u64> {
    let mut live = HashMap::default();
    for spot in history.image.live(now.0).filter_map(|record| record.spot()) {
        if let Source::Object(id) = Source::numbered(spot.source) {
            *live.entry(id).or_default() += spot.stored() as u64;
        }
    }
    live
}

/// Makes a checkpoint, a record at a time.
pub(in crate::cluster) struct Packer<'a> {
    log: &'a LogWriter,
    snapshot: Vec<u8>,
    records: usize,
    index: HashMap<Bulk, Spot>,
    first_expiry: Timestamp,
    /// The objects that the checkpoint will refer to, with their lengths.
    packs: HashMap<u64, u64>,
    open: (u64, Vec<u8>),
    /// The objects that were made for the checkpoint, until it is in the log.
    drafts: Vec<u64>,
}

/// What a checkpoint holds.
pub(in crate::cluster) struct CheckpointSummary {
    objects: HashSet<u64>,
    first_expiry: Timestamp,
}

impl<'a> Packer<'a> {
    pub(in crate::cluster) fn new(log: &'a LogWriter) -> Self {
        let (snapshot, records, index, packs, drafts) = Default::default();
        let open = (Source::new_object_id(), Vec::new());
        Self { log, snapshot, records, index, first_expiry: Timestamp::NEVER, packs, open, drafts }
    }

    /// Adds a record. With a `piece`, that is its bulk data from now on.
    pub(in crate::cluster) async fn push(
        &mut self,
        mut record: Record<'_>,
        piece: Option<&[u8]>,
    ) -> Result<()> {
        if let Some((piece, old)) = piece.zip(record.spot()) {
            if self.open.1.len() + piece.len() > PACK_BYTES {
                self.close_pack().await?;
            }
            let (id, pack) = &mut self.open;
            record =
                record.at(Spot { source: Source::Object(*id).number(), offset: pack.len() as u32, ..old });
            pack.extend_from_slice(piece);
        }
        record.encode(&mut self.snapshot);
        self.index.extend(indexed(&record));
        self.first_expiry =
            record.expires.map_or(self.first_expiry, |at| self.first_expiry.min(Timestamp(at)));
        self.records += 1;
        if self.records.is_multiple_of(RECORDS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Appends the checkpoint, which stands for the log up to position `through` and record `seq`.
    pub(in crate::cluster) async fn finish(mut self, through: u64, seq: u64) -> Result<CheckpointSummary> {
        self.close_pack().await?;
        let (log, length) = (self.log, self.snapshot.len());
        let snapshot = log.store(std::mem::take(&mut self.snapshot).into()).await?;
        let mut objects: HashSet<_> = self.packs.keys().copied().collect();
        if let Records::Object { id, .. } = snapshot {
            objects.insert(id);
        }
        // From here on the log may refer to the new objects, even if this is cut short.
        self.drafts.clear();
        log.append(Content::Checkpoint(Checkpoint {
            through,
            seq,
            packs: self.packs.drain().collect(),
            snapshot,
        }))
        .await?;
        log.snapshot_bytes.set(length);
        let mut index = log.index.borrow_mut();
        self.index.extend(index.drain().filter(|(bulk, _)| bulk.origin().1 > seq));
        std::mem::swap(&mut *index, &mut self.index);
        Ok(CheckpointSummary { objects, first_expiry: self.first_expiry })
    }

    async fn close_pack(&mut self) -> Result<()> {
        let (id, pack) = std::mem::replace(&mut self.open, (Source::new_object_id(), Vec::new()));
        if !pack.is_empty() {
            self.drafts.push(id);
            self.log.put_object(id, &pack).await?;
            self.packs.insert(id, pack.len() as u64);
        }
        Ok(())
    }
}

/// The objects that a failed attempt made are left for the sweep.
impl Drop for Packer<'_> {
    fn drop(&mut self) {
        self.log.objects.borrow_mut().retain(|id| !self.drafts.contains(id));
    }
}
