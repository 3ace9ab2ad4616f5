//! Decides which files of bulk data stay, and moves what is live in the others into new packs.

use std::collections::btree_map::{BTreeMap, Entry};

use quick_cache::unsync::Cache;

use crate::bulk::Location;
use crate::disk::Disk;
use crate::error::Result;
use crate::file::{Appender, File, HEADER_BYTES, Kind, Name};
use crate::manifest::BulkFile;
use crate::{Effort, Store};

/// One compaction copies about this many segments' worth at the most.
const SEGMENTS_PER_RUN: u64 = 16;
const OPEN_FILES: usize = 64;
/// When a piece is this close after the last one, the next probably is too, so this much is read.
const WINDOW_BYTES: usize = 16 * 1024;

/// A file that pieces are copied from, and the part of it that was read last.
struct Source<D: Disk> {
    file: File<D>,
    start: usize,
    window: Vec<u8>,
}

impl<D: Disk> Source<D> {
    /// What is missing from a file that ends too soon reads as zeros.
    async fn read(&mut self, piece: Location) -> Result<&[u8]> {
        let (offset, end) = (piece.offset as usize, self.start + self.window.len());
        if offset < self.start || offset + piece.stored() > end {
            let ahead = if (self.start..end + WINDOW_BYTES / 8).contains(&offset) { WINDOW_BYTES } else { 0 };
            self.window = self.file.read(offset as u64, piece.stored().max(ahead)).await?;
            self.window.resize(self.window.len().max(piece.stored()), 0);
            self.start = offset;
        }
        Ok(&self.window[offset - self.start..][..piece.stored()])
    }
}

/// Reads pieces from any file, unchecked.
pub(crate) struct Sources<'a, D: Disk> {
    disk: &'a D,
    open: Cache<Name, Source<D>>,
}

impl<'a, D: Disk> Sources<'a, D> {
    pub(crate) fn new(disk: &'a D) -> Self {
        Self { disk, open: Cache::new(OPEN_FILES) }
    }

    pub(crate) async fn read(&mut self, piece: Location) -> Result<Vec<u8>> {
        if !self.open.contains_key(&piece.file) {
            let file = File::open(self.disk, piece.file, false).await?;
            self.open.insert(piece.file, Source { file, start: 0, window: Vec::new() });
        }
        let mut source = self.open.get_mut(&piece.file).expect("it has just been put there");
        let bytes = source.read(piece).await?.to_vec();
        source.window = Some(std::mem::take(&mut source.window))
            .filter(|window| window.len() <= WINDOW_BYTES)
            .unwrap_or_default();
        Ok(bytes)
    }
}

/// How much a compaction may copy.
pub(crate) struct Room {
    /// Out of wasteful files, which gains room and so may use the reserve.
    pub(crate) to_free: u64,
    /// Out of files that are merely small.
    pub(crate) to_merge: u64,
}

/// The files that are not worth rewriting, or for which there is no `room`, and how much will be copied from the rest.
/// Those that free the most for what they cost go first. A file that proves to have nothing live always goes.
pub(crate) fn choose_kept(
    mut files: Vec<BulkFile>,
    effort: Effort,
    segment_bytes: u64,
    room: Room,
) -> (Vec<BulkFile>, u64) {
    files.sort_by_key(|file| (u128::from(file.live) << 32) / u128::from(file.length));
    let mut copied = 0;
    files.retain(|file| {
        let is_wasteful = file.waste() > file.live || (effort == Effort::Purge && file.live < file.bulk);
        let is_tiny = file.length < segment_bytes / 4;
        let goes = (is_wasteful || is_tiny)
            && copied < segment_bytes * SEGMENTS_PER_RUN
            && copied + HEADER_BYTES + file.live <= if is_wasteful { room.to_free } else { room.to_merge };
        copied += if goes && file.live > 0 { HEADER_BYTES + file.live } else { 0 };
        !goes
    });
    (files, copied)
}

pub(crate) struct Packer<'a, D: Disk> {
    store: &'a Store,
    /// The files that will remain, with the live bytes found in them so far.
    kept: BTreeMap<Name, BulkFile>,
    /// The open packs: one for each protocol, since their data lives for different times.
    open: BTreeMap<u8, Appender<D>>,
    sources: Sources<'a, D>,
    pub(crate) created: Vec<Name>,
}

impl<'a, D: Disk> Packer<'a, D> {
    pub(crate) fn new(store: &'a Store, disk: &'a D) -> Self {
        Self {
            store,
            kept: BTreeMap::new(),
            open: BTreeMap::new(),
            sources: Sources::new(disk),
            created: Vec::new(),
        }
    }

    /// Has the pieces in these files stay where they are.
    pub(crate) fn keep(&mut self, files: Vec<BulkFile>) {
        self.kept.extend(files.into_iter().map(|file| (file.name, BulkFile { live: 0, ..file })));
    }

    /// Says where a live piece will be, copying it if its file is going away.
    ///
    /// The copy is not checked: damage stays an error for whoever reads the piece, and does not
    /// stop compaction for everyone else.
    pub(crate) async fn place(&mut self, protocol: u8, from: Location) -> Result<Location> {
        let to = if self.kept.contains_key(&from.file) { from } else { self.copy(protocol, from).await? };
        self.kept.get_mut(&to.file).expect("`copy` keeps the pack that it wrote to").live +=
            to.stored() as u64;
        Ok(to)
    }

    async fn copy(&mut self, protocol: u8, from: Location) -> Result<Location> {
        let piece = self.sources.read(from).await?;
        let pack = match self.open.entry(protocol) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => {
                let header = self.store.new_file(Kind::Pack, 0);
                self.created.push(header.name);
                let pack = vacant.insert(Appender::create(self.sources.disk, header.name).await?);
                pack.append(&header.encode()).await?;
                pack
            }
        };
        let to = Location { file: pack.file.name, offset: pack.length() as u32, length: from.length };
        pack.append(&piece).await?;
        let file = self.kept.entry(to.file).or_insert(BulkFile {
            name: to.file,
            length: 0,
            bulk: 0,
            live: 0,
            has_records: false,
        });
        (file.length, file.bulk) = (pack.length(), pack.length() - HEADER_BYTES);
        // The reserve is then enough to rewrite any one of them.
        if pack.length() >= self.store.0.options.segment_bytes {
            pack.sync().await?;
            self.open.remove(&protocol);
        }
        Ok(to)
    }

    /// Syncs the new packs, and returns every file that is still needed.
    pub(crate) async fn finish(&mut self) -> Result<Vec<BulkFile>> {
        for pack in self.open.values_mut() {
            pack.sync().await?;
        }
        Ok(self.kept.values().copied().filter(|pack| pack.live > 0).collect())
    }
}
