//! Folds closed segments into a new snapshot, dropping what was replaced, deleted or has expired.
//!
//! Compaction works from the files alone, so no core does any of it or waits for it. It copies only as much bulk
//! data as there is room for, and so needs no more room than a second snapshot takes.

use std::sync::atomic::Ordering::Relaxed;

use crate::Store;
use crate::changes::Changes;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{HEADER_BYTES, Kind, available, list, sync_names};
use crate::index::IndexBuilder;
use crate::log::CLOSING_BYTES;
use crate::manifest::{BulkFile, Extent, Manifest};
use crate::pack::{Packer, Room, choose_kept};
use crate::priority::give_way;
use crate::record::Record;
use crate::reserve::Claim;
use crate::segment::{erase_records, read_records};
use crate::snapshot::{SnapshotReader, SnapshotWriter};

/// The log's records may grow to the snapshot's size, which bounds rewriting, but not past this.
const MAX_RECORD_BYTES: u64 = 256 << 20;
/// Bulk data is not read or written by compaction, so the log may have this many times as much of it.
const BULK_FACTOR: u64 = 4;

/// How much dead bulk data a compaction tolerates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// A file is rewritten once more than half of it is dead.
    Routine,
    /// A file is rewritten if any of its bulk data is dead, and the records of segments that stay are erased.
    Purge,
}

/// How much live bulk data a compaction moves out of wasteful files. Wholly dead files go in either case.
#[derive(Clone, Copy)]
enum Copying {
    AsRoomAllows,
    Nothing,
}

impl Store {
    /// Whether the log has grown enough to be worth compacting.
    pub fn needs_compaction(&self) -> bool {
        let is_long = self.log_exceeds(1);
        let manifest = self.0.manifest.lock();
        let waste: u64 =
            manifest.bulk_files.iter().filter(|file| file.waste() > file.live).map(BulkFile::waste).sum();
        is_long
            || manifest.closed.len() > 4 * self.0.options.logs + 16
            || waste > manifest.snapshot_bytes().max(self.0.options.segment_bytes)
    }

    /// Whether compaction has fallen so far behind that it can no longer wait for idle time.
    pub(crate) fn is_overdue(&self) -> bool {
        self.is_full() || self.log_exceeds(2)
    }

    /// Whether the log is over this many times its limit.
    fn log_exceeds(&self, times: u64) -> bool {
        let least = self.0.options.segment_bytes * self.0.options.logs.max(2) as u64;
        let records = self.0.manifest.lock().snapshot_bytes().min(MAX_RECORD_BYTES);
        let is_crowded = self.size() > self.capacity() / 2;
        let in_all = if is_crowded { records } else { records * BULK_FACTOR };
        self.logged_records() > times * records.max(least)
            || self.0.logged.load(Relaxed) > times * in_all.max(least)
    }

    /// Whether any deleted or expired data may still be on disk at `now`.
    pub fn may_hold_garbage(&self, now: u64) -> bool {
        let expired = self.0.manifest.lock().first_expiry.is_some_and(|expiry| expiry <= now);
        expired || self.0.logged.load(Relaxed) > 0 || self.has_dead_bulk()
    }

    /// Whether the last compaction left dead data in files that it did not rewrite.
    pub fn has_dead_bulk(&self) -> bool {
        self.0.manifest.lock().bulk_files.iter().any(BulkFile::has_garbage)
    }

    /// Asks each log to close its segment when it is next tended, so that compaction can have it.
    pub fn request_rolls(&self) {
        self.0.streams.lock().iter_mut().for_each(|stream| stream.roll_wanted = true);
    }

    /// Whether some log has yet to answer [`Store::request_rolls`].
    pub fn awaits_rolls(&self) -> bool {
        self.0.streams.lock().iter().any(|stream| stream.roll_wanted && !stream.is_finished)
    }

    /// Compacts every closed segment. `now` is in Unix milliseconds. Only one may run at a time.
    ///
    /// After any error but [`Error::Unsynced`], the store holds what it did, and takes no more room.
    pub async fn compact<D: Disk>(&self, disk: &D, now: u64, effort: Effort) -> Result<()> {
        let reserve = self.0.reserve.load(Relaxed);
        let mut outcome = self.try_compact(disk, now, effort, Copying::AsRoomAllows).await;
        // A file system may have less room than it says, as btrfs does.
        let mut more = self.reserve_step();
        while outcome.as_ref().is_err_and(Error::is_out_of_space)
            && self.draw_for_snapshot(disk, more).await?
        {
            outcome = self.try_compact(disk, now, effort, Copying::Nothing).await;
            more *= 2;
        }
        if !matches!(outcome, Err(Error::Unsynced { .. })) {
            // What cannot be had back now is left to `replenish`.
            let _ = self.restore_reserve(disk, reserve).await;
        }
        outcome
    }

    /// Draws what the next snapshot lacks and `more`, unless the whole reserve would be too little.
    async fn draw_for_snapshot(&self, disk: &impl Disk, more: u64) -> Result<bool> {
        let lacking = self.compaction_needs().saturating_sub(available(disk).await?);
        Ok(lacking <= self.drawable(Claim::Snapshot)
            && self.draw(disk, Claim::Snapshot, lacking + more).await?)
    }

    async fn try_compact<D: Disk>(&self, disk: &D, now: u64, effort: Effort, copying: Copying) -> Result<()> {
        let old = self.0.manifest.lock().clone();
        let mut new = Manifest { closed: Vec::new(), logs: Vec::new(), first_expiry: None, ..old.clone() };
        let mut rolled = Vec::<Extent>::new();
        for stream in self.0.streams.lock().iter() {
            if stream.is_finished {
                return Err(Error::Interrupted);
            }
            rolled.extend(&stream.closed);
            new.logs.push(stream.head);
        }
        // Cutting off what was never used pays for the segments that the logs have moved to.
        for Extent { name, end } in &rolled {
            disk.truncate(&name.to_string(), end + CLOSING_BYTES)
                .await
                .map_err(|error| Error::io(name, error))?;
            self.account(*name, end + CLOSING_BYTES);
        }
        let (inputs, present) = ([&old.closed[..], &rolled].concat(), list(disk).await?);
        new.absorbed.retain(|name| present.contains_key(name));

        let (header, mut packer) = (self.new_file(Kind::Snapshot, 0), Packer::new(self, disk));
        let build = async {
            let mut changes =
                Changes::first_pass(self.0.options.compaction_memory, self.logged_records() as usize);
            let segments = self.gather(disk, &inputs, &mut changes, &mut new.sequences).await?;
            let absorbed_bulk: u64 = segments.iter().map(|segment| segment.bulk).sum();
            let files = [segments, old.bulk_files.clone()].concat();
            packer.keep(match copying {
                Copying::AsRoomAllows => self.plan(disk, files, effort).await?,
                Copying::Nothing => files,
            });
            let (snapshot, index) = (SnapshotWriter::create(disk, header).await?, IndexBuilder::new());
            let mut output =
                Output { store: self, snapshot, packer: &mut packer, manifest: &mut new, index, now };
            output.merge(disk, old.snapshot, &inputs, changes).await?;
            let Output { snapshot, index, .. } = output;
            new.snapshot = Some(snapshot.finish().await?);
            new.bulk_files = packer.finish().await?;
            let files =
                old.bulk_files.iter().map(|file| file.name).chain(inputs.iter().map(|extent| extent.name));
            let gone = Vec::from_iter(
                files.filter(|name| new.bulk_files.binary_search_by_key(name, |file| file.name).is_err()),
            );
            new.absorbed.extend(gone.iter().filter(|name| name.is(Kind::Segment)));
            sync_names(disk).await?;
            new.write(disk, self.salt()).await.map(|()| (index, gone, absorbed_bulk))
        };
        match build.await {
            Ok((index, gone, absorbed_bulk)) => {
                self.0.logged_bulk.fetch_sub(absorbed_bulk, Relaxed);
                self.switch(new, &inputs, index);
                self.discard(gone.into_iter().chain(old.snapshot.map(|snapshot| snapshot.name)));
            }
            // The new manifest may be the one that stands, so its files must stay.
            Err(error @ Error::Unsynced { .. }) => return Err(error),
            Err(error) => {
                self.discard(packer.created.into_iter().chain([header.name]));
                return self.sweep(disk).await.and(Err(error));
            }
        }
        self.sweep(disk).await?;
        if effort == Effort::Purge { self.erase_absorbed_records(disk).await } else { Ok(()) }
    }

    /// Reads `segments` into `changes`. Gives each as a file of bulk data, all of which may be live.
    async fn gather(
        &self,
        disk: &impl Disk,
        segments: &[Extent],
        changes: &mut Changes,
        sequences: &mut [u64],
    ) -> Result<Vec<BulkFile>> {
        let mut files = Vec::new();
        for &segment in segments {
            self.check_not_abandoned()?;
            let mut bulk = 0;
            let note = |record: Record<'_>| {
                sequences[usize::from(record.partition)] = record.seq;
                bulk += record.piece_location().map_or(0, |piece| piece.stored() as u64);
                give_way();
                changes.note(&record);
            };
            read_records(disk, segment, note).await?;
            files.push(BulkFile {
                name: segment.name,
                length: segment.end,
                bulk,
                live: bulk,
                has_records: true,
            });
        }
        Ok(files)
    }

    /// The `files` that are to stay. If the reserve can make up the room that the rest need, it is drawn on.
    async fn plan(&self, disk: &impl Disk, files: Vec<BulkFile>, effort: Effort) -> Result<Vec<BulkFile>> {
        let (free, needed) = (available(disk).await?, self.compaction_needs());
        let room = free.saturating_add(self.drawable(Claim::Data)).checked_sub(needed);
        let segment_bytes = self.0.options.segment_bytes;
        let limits = Room { to_free: room.unwrap_or(0), to_merge: free.saturating_sub(needed) };
        let (kept, copied) = choose_kept(files, effort, segment_bytes, limits);
        if room.is_some() {
            self.draw(disk, Claim::Data, (needed + copied).saturating_sub(free)).await?;
        }
        Ok(kept)
    }

    /// Brings memory into line with a manifest that has just been written.
    fn switch(&self, new: Manifest, inputs: &[Extent], index: IndexBuilder) {
        self.0.index.replace(index, &new.sequences);
        for stream in self.0.streams.lock().iter_mut() {
            stream.closed.retain(|extent| !inputs.contains(extent));
        }
        tracing::debug!(absorbed = inputs.len(), snapshot_bytes = new.snapshot_bytes(), "compacted");
        self.0.logged.fetch_sub(inputs.iter().map(|extent| extent.end - HEADER_BYTES).sum(), Relaxed);
        new.snapshot.iter().for_each(|snapshot| self.account(snapshot.name, snapshot.end));
        new.bulk_files
            .iter()
            .filter(|file| file.name.is(Kind::Pack))
            .for_each(|pack| self.account(pack.name, pack.length));
        *self.0.manifest.lock() = new;
    }

    /// The next manifest notes what this has done. If a crash comes first, the segment is rewritten instead.
    async fn erase_absorbed_records(&self, disk: &impl Disk) -> Result<()> {
        let files = self.0.manifest.lock().bulk_files.clone();
        for (at, file) in
            files.into_iter().enumerate().filter(|(_, file)| file.has_records && file.live == file.bulk)
        {
            self.check_not_abandoned()?;
            let is_erased = match erase_records(disk, file.name, file.length).await {
                Err(error) if error.is_out_of_space() => false,
                outcome => outcome?,
            };
            // Counting the records as dead bulk data has the next purge rewrite the file.
            let bulk = if is_erased { file.bulk } else { file.length.max(file.live + 1) };
            self.0.manifest.lock().bulk_files[at] = BulkFile { bulk, has_records: false, ..file };
        }
        Ok(())
    }

    fn check_not_abandoned(&self) -> Result<()> {
        if self.0.abandon_compaction.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// The snapshot being written.
struct Output<'a, 'b, D: Disk> {
    store: &'a Store,
    snapshot: SnapshotWriter<D>,
    packer: &'b mut Packer<'a, D>,
    manifest: &'b mut Manifest,
    index: IndexBuilder,
    now: u64,
}

impl<D: Disk> Output<'_, '_, D> {
    /// Merges the old snapshot with the segments' changes, the first pass of which has been gathered.
    async fn merge(
        &mut self,
        disk: &D,
        old: Option<Extent>,
        segments: &[Extent],
        mut changes: Changes,
    ) -> Result<()> {
        let mut old = SnapshotReader::open(disk, old).await?;
        loop {
            for change in changes.sorted() {
                let order =
                    |other: &Record<'_>| (other.table(), other.key).cmp(&(change.table(), change.key));
                while let Some(earlier) = old.next_if(|other| order(other).is_le()).await? {
                    if order(&earlier).is_lt() {
                        self.keep(earlier).await?;
                    }
                }
                self.keep(change).await?;
            }
            let Some(next) = changes.next_pass() else { break };
            changes = next;
            self.store.gather(disk, segments, &mut changes, &mut self.manifest.sequences).await?;
        }
        while let Some(unchanged) = old.next_if(|_| true).await? {
            self.keep(unchanged).await?;
        }
        Ok(())
    }

    /// Writes a value's last record, unless that deleted it or it has expired.
    async fn keep(&mut self, mut record: Record<'_>) -> Result<()> {
        self.store.check_not_abandoned()?;
        give_way();
        if record.value.is_none() || record.expires.is_some_and(|expires| expires <= self.now) {
            return Ok(());
        }
        self.manifest.first_expiry = self.manifest.first_expiry.into_iter().chain(record.expires).min();
        if let Some(from) = record.piece_location() {
            let to = self.packer.place(record.tag.protocol, from).await?;
            self.index.push(record.partition, record.seq, to);
            record.location = Some(to);
        }
        self.snapshot.push(&record).await
    }
}
