//! Bulk data: bytes that stay on disk, and are read by reference.
//!
//! Small pieces ride in the log, so that they cost no second sync. They stay in their segment until half of
//! it is waste, and compaction then moves them into a pack. A [`Bulk`] stays valid throughout, because it names the record and an index says
//! where the bytes are now. A large piece is written beforehand, to a blob file of its own.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use twox_hash::XxHash3_128;

use crate::Store;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, Checksum, File, HEADER_BYTES, Kind, Name, checksum, sync_names};

/// Each piece on disk is preceded by its checksum.
pub(crate) const SUM_BYTES: usize = size_of::<Checksum>();
const OWN_FILE: u64 = 1 << 63;
const OPEN_FILES: usize = 32;
/// What a cache entry costs beside its data.
const ENTRY_BYTES: u64 = 128;

/// A reference to bulk data, good on any core for as long as its record lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Bulk {
    /// A blob's name, or else the record's sequence number and partition.
    pub(crate) id: u64,
    length: u32,
}

impl Bulk {
    pub(crate) fn new(partition: u8, seq: u64, location: Location) -> Self {
        match location.file.is(Kind::Blob) {
            true => Self { id: OWN_FILE | location.file.0, length: location.length },
            false => Self::indexed(partition, seq, location.length),
        }
    }

    pub(crate) fn indexed(partition: u8, seq: u64, length: u32) -> Self {
        Self { id: seq << 8 | u64::from(partition), length }
    }

    /// The length of the data, in bytes.
    pub fn size(self) -> usize {
        self.length as usize
    }

    /// The reference with no padding, for an owner that keeps many.
    pub fn pack(self) -> [u32; 3] {
        [self.id as u32, (self.id >> 32) as u32, self.length]
    }

    /// Undoes [`Bulk::pack`].
    pub fn unpack([low, high, length]: [u32; 3]) -> Self {
        Self { id: u64::from(high) << 32 | u64::from(low), length }
    }

    /// The reference in eight bytes, which are not all zero, for an owner that keeps many and knows their partition.
    /// `None` for a blob's, and for one whose numbers are too large.
    pub fn shorten(self) -> Option<[u8; 8]> {
        let seq = self.id >> 8;
        ((1..1 << 40).contains(&seq) && self.length < 1 << 24)
            .then(|| (seq << 24 | u64::from(self.length)).to_le_bytes())
    }

    /// Undoes [`Bulk::shorten`].
    pub fn lengthen(short: [u8; 8], partition: u8) -> Self {
        let short = u64::from_le_bytes(short);
        Self::indexed(partition, short >> 24, (short % (1 << 24)) as u32)
    }

    /// The checksum covers the reference too, so that another piece's intact bytes are not mistaken for
    /// these. BLAKE3 is several times slower on data as short as a chat message.
    pub(crate) fn checksum(self, data: &[u8]) -> Checksum {
        XxHash3_128::oneshot_with_seed(self.id, data).to_le_bytes()
    }

    /// Compaction copies a piece as it is, so one with the checksum of format 1 may be in any file.
    pub(crate) fn is_intact(self, sum: &[u8], data: &[u8]) -> bool {
        sum == self.checksum(data) || sum == checksum(&[&self.id.to_le_bytes(), data])
    }

    fn blob(self) -> Option<Location> {
        let file = Name(self.id & !OWN_FILE);
        (self.id & OWN_FILE != 0).then_some(Location {
            file,
            offset: HEADER_BYTES as u32,
            length: self.length,
        })
    }

    /// Reads the data at `location`, and checks it.
    pub(crate) async fn read<D: Disk>(self, file: &File<D>, location: Location) -> Result<Bytes> {
        let piece = file.read_exactly(location.offset.into(), location.stored()).await?;
        self.check(piece.into())
            .ok_or_else(|| Error::damaged(file.name, location.offset.into(), "bulk data's checksum is wrong"))
    }
}

/// Where a piece's checksum and data are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) file: Name,
    pub(crate) offset: u32,
    pub(crate) length: u32,
}

impl Location {
    pub(crate) fn stored(self) -> usize {
        SUM_BYTES + self.length as usize
    }
}

/// Bulk data on its way into a record.
pub enum Payload {
    /// Written with the record.
    Inline(Bytes),
    /// Already on disk.
    Staged(Staged),
}

impl Payload {
    /// The length of the data, in bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Inline(data) => data.len(),
            Self::Staged(staged) => staged.location.length as usize,
        }
    }
}

/// A durable blob that no record refers to yet. Dropping it removes the file.
pub struct Staged {
    location: Location,
    store: Option<Store>,
}

impl Staged {
    pub(crate) fn keep(mut self) -> Location {
        self.store = None;
        self.location
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(store) = &self.store {
            store.discard([self.location.file]);
        }
    }
}

impl Store {
    /// Writes large bulk data to a file of its own, outside any commit.
    pub async fn stage(&self, disk: &impl Disk, data: &[u8]) -> Result<Staged> {
        let length = u32::try_from(data.len()).expect("bodies are bounded");
        let header = self.new_file(Kind::Blob, 0);
        let location = Location { file: header.name, offset: HEADER_BYTES as u32, length };
        let staged = Staged { location, store: Some(self.clone()) };
        self.account(header.name, HEADER_BYTES + location.stored() as u64);
        let mut blob = Appender::create(disk, header.name).await?;
        for part in [&header.encode()[..], &Bulk::new(0, 0, location).checksum(data), data] {
            blob.append(part).await?;
        }
        blob.sync().await?;
        sync_names(disk).await?;
        Ok(staged)
    }

    fn locate(&self, bulk: Bulk) -> Result<Location> {
        match bulk.blob() {
            Some(blob) => Some(blob).filter(|blob| self.0.files.lock().contains_key(&blob.file)),
            None => self.0.index.find(bulk),
        }
        .ok_or(Error::Gone)
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Bulk, Bytes> for BySize {
    fn weight(&self, _: &Bulk, data: &Bytes) -> u64 {
        ENTRY_BYTES + data.len() as u64
    }
}

/// Reads bulk data on one thread, with a bounded cache.
pub struct BulkReader<D: Disk> {
    store: Store,
    disk: D,
    cache: RefCell<Cache<Bulk, Bytes, BySize>>,
    files: RefCell<Cache<Name, Rc<File<D>>>>,
    removals_seen: Cell<u64>,
}

impl<D: Disk> BulkReader<D> {
    /// A reader that caches up to `cache_bytes`.
    pub fn new(store: Store, disk: D, cache_bytes: u64) -> Self {
        let cache = Cache::with_weighter((cache_bytes / 2048) as usize, cache_bytes, BySize);
        Self {
            store,
            disk,
            cache: cache.into(),
            files: Cache::new(OPEN_FILES).into(),
            removals_seen: Cell::new(0),
        }
    }

    /// The data, checked. Damage is an error, and so is a record that has since been deleted.
    pub async fn read(&self, bulk: Bulk) -> Result<Bytes> {
        if let Some(data) = self.cache.borrow().get(&bulk) {
            return Ok(data.clone());
        }
        let mut location = self.store.locate(bulk)?;
        let file = loop {
            match self.open(location.file).await {
                // Compaction may have moved the data between our looking it up and opening it.
                Err(missing @ Error::Missing { .. }) => match self.store.locate(bulk)? {
                    moved if moved != location => location = moved,
                    _ => return Err(missing),
                },
                opened => break opened?,
            }
        };
        let data = bulk.read(&file, location).await?;
        if bulk.blob().is_none() {
            self.cache.borrow_mut().insert(bulk, data.clone());
        }
        Ok(data)
    }

    /// Closes files that may have been removed, which frees their space. Call it now and then.
    pub fn tend(&self) {
        let removals = self.store.0.removals.load(Relaxed);
        if self.removals_seen.replace(removals) != removals {
            self.files.borrow_mut().clear();
        }
    }

    async fn open(&self, name: Name) -> Result<Rc<File<D>>> {
        if let Some(file) = self.files.borrow().get(&name) {
            return Ok(file.clone());
        }
        let file = Rc::new(File::open(&self.disk, name, false).await?);
        if !name.is(Kind::Blob) {
            self.files.borrow_mut().insert(name, file.clone());
        }
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sums are those of the reference implementation of XXH3.
    #[test]
    fn the_checksum_is_the_documented_one() {
        let sums = [&b"hello"[..], &[7; 1000]]
            .map(|data| u128::from_le_bytes(Bulk::indexed(3, 5, 0).checksum(data)));
        assert_eq!(sums, [0x801370e67f1fb53c7e262959a807ea20, 0xfcf640250326d274cc9705782a11a7aa]);
    }
}
