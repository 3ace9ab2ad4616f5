//! Reads a partition's log and replays it into the current values.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use foldhash::HashMap;
use storage::Bulk;
use storage::portable::{Image, Spot, records};

use super::entries::{Content, Entry, Records, Source, indexed};
use crate::cluster::error::Damaged;
use crate::cluster::nats::{MESSAGE_BYTES, Nats};
use crate::cluster::tasks::run_blocking;
use crate::shard::Partition;

/// More records than one batch can hold.
const MAX_BATCH_RECORDS: u64 = 1 << 20;

/// A log's messages, by position.
pub(in crate::cluster) type Messages = BTreeMap<u64, Bytes>;

/// Reads a log at least as far as it went when this began. The result has a gap if the log was trimmed meanwhile.
pub(in crate::cluster) async fn scan(nats: &Nats, partition: Partition) -> Result<Messages> {
    let (mut messages, mut last) = (Messages::new(), 0);
    let Some((end, _)) = nats.last(partition).await? else { return Ok(messages) };
    while last < end {
        let (position, bytes) =
            nats.next(partition, last).await?.context("the log has changed while it was read")?;
        messages.insert(position, bytes);
        last = position;
    }
    Ok(messages)
}

/// What has been logged since a checkpoint.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub(super) entries: usize,
    pub(super) bytes: usize,
}

#[derive(Default)]
pub(in crate::cluster) struct History {
    /// The position of the last entry, or 0.
    pub(in crate::cluster) last: u64,
    /// The sequence number of the last record.
    pub(in crate::cluster) seq: u64,
    pub(in crate::cluster) image: Image,
    /// What is missing or damaged, in words.
    pub(in crate::cluster) losses: Vec<String>,
    /// For each run of records that may be lost, the sequence number that it is below, and its length.
    pub(in crate::cluster) gaps: Vec<(u64, u64)>,
    /// Where each piece of bulk data is. A piece whose record has just been deleted may still have a reader.
    pub(super) index: HashMap<Bulk, Spot>,
    /// Every object that the log refers to, with its length.
    pub(super) objects: HashMap<u64, u64>,
    /// The batches that were in messages.
    pub(super) batches: HashMap<Source, Bytes>,
    pub(super) snapshot_bytes: usize,
    pub(super) backlog: Backlog,
    /// Entries that have been lost since the last record, which may have held any number of records.
    lost_entries: u64,
}

impl History {
    /// An empty history, for a log whose entries are all about to be superseded.
    pub(in crate::cluster) fn ending_at(last: u64) -> Self {
        Self { last, ..Self::default() }
    }

    /// Fails if anything was lost.
    pub(in crate::cluster) fn whole(mut self) -> Result<Self> {
        self.losses.drain(..).next().map_or(Ok(()), |first| Err(Damaged(first)))?;
        Ok(self)
    }

    /// Replays all that is whole of the records up to position `through`. Later entries are checked and not applied.
    pub(in crate::cluster) async fn replay(
        nats: &Nats,
        partition: Partition,
        messages: &Messages,
        through: u64,
    ) -> Result<Self> {
        let mut entries = Vec::new();
        for (&position, bytes) in messages {
            match Entry::unseal(bytes) {
                Ok(entry) => entries.push((position, entry)),
                // The next entry names it, unless a checkpoint stands for it.
                Err(error) if error.is::<Damaged>() => {}
                Err(error) => return Err(error.context(format!("message {position}"))),
            }
        }
        let mut history = Self::default();
        let checkpoint = entries.iter().rev().find_map(|(position, entry)| match &entry.content {
            Content::Checkpoint(checkpoint) => Some((*position, checkpoint)),
            _ => None,
        });
        if let Some((position, checkpoint)) = checkpoint {
            ensure!(checkpoint.through <= through, "the log has been compacted past position {through}");
            history = history.apply(nats, partition, position, &checkpoint.snapshot, false).await?;
            history.objects.extend(checkpoint.packs.iter().copied());
            history.gaps.extend(
                (std::mem::take(&mut history.lost_entries) > 0)
                    .then_some((checkpoint.seq + 1, checkpoint.seq)),
            );
            (history.last, history.seq) = (checkpoint.through, checkpoint.seq);
        }
        let start = history.last;
        for (position, entry) in entries.iter().filter(|(position, _)| *position > start) {
            history.follow(entry.previous);
            history.last = *position;
            history.backlog.entries += 1;
            if let (Content::Batch(batch), true) = (&entry.content, *position <= through) {
                history = history.apply(nats, partition, *position, batch, true).await?;
            }
        }
        history.follow(messages.last_key_value().map_or(0, |(position, _)| *position));
        history.gaps.extend(
            (history.lost_entries > 0).then(|| (history.seq + 1, history.lost_entries * MAX_BATCH_RECORDS)),
        );
        Ok(history)
    }

    /// Notes a loss unless `position` is that of the last entry.
    fn follow(&mut self, position: u64) {
        if position != self.last {
            self.lose(format!("message {position} is missing or damaged"));
        }
    }

    fn lose(&mut self, what: String) {
        self.losses.push(what);
        self.lost_entries += 1;
    }

    async fn apply(
        mut self,
        nats: &Nats,
        partition: Partition,
        position: u64,
        from: &Records,
        is_batch: bool,
    ) -> Result<Self> {
        let (source, bytes) = match from.fetch(nats, partition).await {
            Ok(bytes) => (from.source(position), bytes),
            Err(error) if error.is::<Damaged>() => {
                self.lose(format!("message {position}: {error:#}"));
                return Ok(self);
            }
            Err(error) => return Err(error),
        };
        match source {
            Source::Object(id) => drop(self.objects.insert(id, bytes.len() as u64)),
            Source::Message(_) => drop(self.batches.insert(source, bytes.clone())),
        }
        *if is_batch { &mut self.backlog.bytes } else { &mut self.snapshot_bytes } += bytes.len();
        let is_long = bytes.len() > MESSAGE_BYTES;
        let apply = move || {
            for record in records(source.number(), &bytes) {
                let is_in_place = |record: &storage::Record<'_>| {
                    let follows =
                        record.seq == self.seq + 1 || (self.lost_entries > 0 && record.seq > self.seq);
                    record.partition == partition.0 && (!is_batch || follows)
                };
                let Some(record) = record.ok().filter(is_in_place) else {
                    self.lose(format!("message {position} has a record that is cut short or out of place"));
                    break;
                };
                if std::mem::take(&mut self.lost_entries) > 0 && record.seq > self.seq + 1 {
                    self.gaps.push((record.seq, record.seq - self.seq - 1));
                }
                self.image.apply(&record);
                self.index.extend(indexed(&record));
                self.seq = record.seq;
            }
            self
        };
        Ok(if is_long { run_blocking(apply).await } else { apply() })
    }
}

/// Copies pieces of bulk data out of a history's batches and objects.
pub(in crate::cluster) struct Pieces<'a> {
    nats: &'a Nats,
    partition: Partition,
    history: &'a History,
    /// The source that was fetched last. It is empty if it is lost.
    fetched: Option<(Source, Bytes)>,
}

impl<'a> Pieces<'a> {
    pub(in crate::cluster) fn new(nats: &'a Nats, partition: Partition, history: &'a History) -> Self {
        Self { nats, partition, history, fetched: None }
    }

    /// A piece, unchecked. One that is lost is all zeros, so it stays an error for its reader and holds up nothing else.
    pub(in crate::cluster) async fn cut(&mut self, spot: Spot) -> Result<Bytes> {
        let source = Source::numbered(spot.source);
        let bytes = match (self.history.batches.get(&source), &self.fetched) {
            (Some(bytes), _) => bytes,
            (_, Some((last, bytes))) if *last == source => bytes,
            _ => {
                let fetched = source.fetch(self.nats, self.partition).await;
                let bytes = fetched
                    .or_else(|error| if error.is::<Damaged>() { Ok(Bytes::new()) } else { Err(error) })?;
                &self.fetched.insert((source, bytes)).1
            }
        };
        Ok(spot.cut(bytes).unwrap_or_else(|| vec![0; spot.stored()].into()))
    }
}
