//! What the cores and the background threads share about an open store.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{FORMAT, HEADER_BYTES, Header, Kind, Name, available, checksum, sync_names};
use crate::index::Index;
use crate::manifest::{Extent, Manifest};
use crate::reserve::Claim;

/// How a store is run. None of it is part of the format.
#[derive(Clone)]
pub struct Options {
    /// How many logs are written at once: one for each core.
    pub logs: usize,
    /// The length that a segment is pre-written to.
    pub segment_bytes: u64,
    /// The store counts as full above this size.
    pub quota_bytes: Option<u64>,
    /// The store counts as full when the disk has less than this beside what compaction needs.
    pub min_free_bytes: u64,
    /// How much of the log compaction holds in memory. With more to do, it makes several passes.
    pub compaction_memory: usize,
    /// Fresh random bytes, from which files' salts are derived.
    pub entropy: [u8; 32],
}

/// One log, as compaction sees it.
pub(crate) struct Stream {
    /// The log's finished segments that are not in the snapshot yet.
    pub(crate) closed: Vec<Extent>,
    /// The segment being written.
    pub(crate) head: Name,
    pub(crate) is_finished: bool,
    /// Compaction waits for the head to be closed.
    pub(crate) roll_wanted: bool,
}

pub(crate) struct Shared {
    pub(crate) options: Options,
    next_serial: AtomicU64,
    pub(crate) next_ticket: AtomicU64,
    /// The current manifest. Only compaction changes it, once the new one is on disk.
    pub(crate) manifest: Mutex<Manifest>,
    pub(crate) streams: Mutex<Vec<Stream>>,
    /// Segments that are ready for a log to move to.
    pub(crate) spares: Mutex<Vec<Header>>,
    pub(crate) index: Index,
    /// Bytes of the log that the snapshot has not absorbed, and how many of those are bulk data.
    pub(crate) logged: AtomicU64,
    pub(crate) logged_bulk: AtomicU64,
    /// The last segment to be closed had long batches.
    pub(crate) has_large_batches: AtomicBool,
    /// The length of the reserve.
    pub(crate) reserve: AtomicU64,
    pub(crate) disk_free: AtomicU64,
    /// The length of each file that is in use.
    pub(crate) files: Mutex<HashMap<Name, u64>>,
    /// Files to remove, with their lengths.
    discarded: Mutex<Vec<(Name, u64)>>,
    /// Rises whenever files have been removed.
    pub(crate) removals: AtomicU64,
    used: AtomicU64,
    disk_is_low: AtomicBool,
    /// The size at which the disk would be low, when it was last measured.
    disk_capacity: AtomicU64,
    /// Compaction has met damage, which would stop the next start too.
    pub(crate) is_damaged: AtomicBool,
    pub(crate) closing: AtomicBool,
    pub(crate) abandon_compaction: AtomicBool,
}

/// An open store. Clones refer to the same one.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Shared>);

impl Store {
    pub(crate) fn new(options: Options, next_serial: u64, reserve: u64) -> Self {
        Self(Arc::new(Shared {
            options,
            next_serial: next_serial.into(),
            next_ticket: 1.into(),
            manifest: Manifest::empty().into(),
            streams: Mutex::default(),
            spares: Mutex::default(),
            index: Index::new(),
            logged: 0.into(),
            logged_bulk: 0.into(),
            has_large_batches: false.into(),
            reserve: reserve.into(),
            disk_free: u64::MAX.into(),
            files: Mutex::default(),
            discarded: Mutex::default(),
            removals: 0.into(),
            used: 0.into(),
            disk_is_low: false.into(),
            disk_capacity: u64::MAX.into(),
            is_damaged: false.into(),
            closing: false.into(),
            abandon_compaction: false.into(),
        }))
    }

    /// The size of the store's files, in bytes.
    pub fn size(&self) -> u64 {
        self.0.used.load(Relaxed)
    }

    /// About the size at which the store becomes full, by its quota or by its disk.
    pub fn capacity(&self) -> u64 {
        self.0.disk_capacity.load(Relaxed).min(self.0.options.quota_bytes.unwrap_or(u64::MAX))
    }

    /// Whether changes that add data should be refused, for lack of room or because of damage.
    /// There is still room to log deletions.
    pub fn is_full(&self) -> bool {
        self.0.disk_is_low.load(Relaxed)
            || self.0.is_damaged.load(Relaxed)
            || self.0.options.quota_bytes.is_some_and(|quota| self.size() > quota)
    }

    pub(crate) fn logged_records(&self) -> u64 {
        self.0.logged.load(Relaxed).saturating_sub(self.0.logged_bulk.load(Relaxed))
    }

    /// The most that the next snapshot and its manifest can take.
    pub(crate) fn compaction_needs(&self) -> u64 {
        let manifest = self.0.manifest.lock();
        let lists = size_of_val(&manifest.sequences[..]) + size_of_val(&manifest.bulk_files[..]);
        manifest.snapshot_bytes() + self.logged_records() + lists as u64 + 4 * HEADER_BYTES
    }

    /// With less than this free, the disk is low.
    pub(crate) fn kept_free(&self) -> u64 {
        self.0
            .options
            .min_free_bytes
            .saturating_add(self.0.manifest.lock().snapshot_bytes() + self.logged_records())
    }

    /// Looks at the disk's free space again, for [`Store::is_full`].
    pub async fn measure(&self, disk: &impl Disk) -> Result<()> {
        let (free, kept_free) = (available(disk).await?, self.kept_free());
        self.0.disk_free.store(free, Relaxed);
        self.0.disk_is_low.store(free < kept_free, Relaxed);
        self.0.disk_capacity.store(self.size().saturating_add(free).saturating_sub(kept_free), Relaxed);
        Ok(())
    }

    /// Removes the files that nothing refers to any more.
    pub async fn sweep(&self, disk: &impl Disk) -> Result<()> {
        let mut discarded = take(&mut *self.0.discarded.lock());
        if discarded.is_empty() {
            return Ok(());
        }
        while let Some((name, length)) = discarded.pop() {
            match disk.remove(&name.to_string()).await.map_err(|error| Error::io(name, error)) {
                Ok(()) | Err(Error::Missing { .. }) => self.0.used.fetch_sub(length, Relaxed),
                Err(error) => {
                    self.0.discarded.lock().extend(discarded.into_iter().chain([(name, length)]));
                    return Err(error);
                }
            };
        }
        self.0.removals.fetch_add(1, Relaxed);
        sync_names(disk).await
    }

    /// Records where each log ended, so that even damage to its last batch will be noticed, and
    /// gives back the space that was reserved. Call it after every [`crate::Log::finish`].
    pub async fn close(&self, disk: &impl Disk) -> Result<()> {
        let mut manifest = self.0.manifest.lock().clone();
        for stream in self.0.streams.lock().iter() {
            assert!(stream.is_finished, "logs are finished before the store is closed");
            self.discard(
                Some(stream.head).filter(|head| stream.closed.iter().all(|extent| extent.name != *head)),
            );
            manifest.closed.extend(&stream.closed);
        }
        manifest.logs.clear();
        let spares = take(&mut *self.0.spares.lock());
        self.discard(spares.iter().map(|spare| spare.name));
        self.settle(disk, manifest).await
    }

    /// Installs a manifest that has no open log, and cuts its segments down to what they hold.
    pub(crate) async fn settle(&self, disk: &impl Disk, manifest: Manifest) -> Result<()> {
        self.with_reserve(disk, Claim::Restart, async || manifest.write(disk, self.salt()).await).await?;
        for &Extent { name, end } in &manifest.closed {
            disk.truncate(&name.to_string(), end).await.map_err(|error| Error::io(name, error))?;
            self.account(name, end);
        }
        *self.0.manifest.lock() = manifest;
        self.sweep(disk).await
    }

    /// The header of a file with a name that has not been used.
    pub(crate) fn new_file(&self, kind: Kind, reserved: u64) -> Header {
        let serial = self.0.next_serial.fetch_add(1, Relaxed);
        let salt = checksum(&[&self.0.options.entropy, &serial.to_le_bytes()]);
        Header { format: FORMAT, name: Name::new(kind, serial), reserved, salt }
    }

    pub(crate) fn salt(&self) -> [u8; 16] {
        self.new_file(Kind::Manifest, 0).salt
    }

    /// Notes that a file in use has this length.
    pub(crate) fn account(&self, name: Name, length: u64) {
        self.0.used.fetch_add(length, Relaxed);
        self.0.used.fetch_sub(self.0.files.lock().insert(name, length).unwrap_or(0), Relaxed);
    }

    /// Marks files for the next sweep.
    pub(crate) fn discard(&self, names: impl IntoIterator<Item = Name>) {
        for name in names {
            let length = self.0.files.lock().remove(&name).unwrap_or(0);
            self.0.discarded.lock().push((name, length));
        }
    }
}
