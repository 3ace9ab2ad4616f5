//! Writes a new store from records that were kept somewhere else.

use crate::bulk::SUM_BYTES;
use crate::disk::Disk;
use crate::error::Result;
use crate::file::{Appender, FORMAT, HEADER_BYTES, Header, Kind, Name, checksum, sync_names};
use crate::manifest::{BulkFile, Manifest};
use crate::portable::Spot;
use crate::record::Record;
use crate::snapshot::SnapshotWriter;

/// The usual size of a segment, so that a store's reserve is enough to rewrite any one pack.
const PACK_BYTES: u64 = 16 << 20;
const SNAPSHOT_SERIAL: u64 = 1;

/// A store in the making. Until it is finished it has no manifest, and cannot be opened.
pub struct StoreWriter<'a, D: Disk> {
    disk: &'a D,
    salt: [u8; 16],
    snapshot: SnapshotWriter<D>,
    manifest: Manifest,
    /// The last of the manifest's packs, while it has room.
    pack: Option<Appender<D>>,
}

impl<'a, D: Disk> StoreWriter<'a, D> {
    /// Starts on the empty `disk`. `salt` is random.
    pub async fn create(disk: &'a D, salt: [u8; 16]) -> Result<Self> {
        let header =
            Header { format: FORMAT, name: Name::new(Kind::Snapshot, SNAPSHOT_SERIAL), reserved: 0, salt };
        let snapshot = SnapshotWriter::create(disk, header).await?;
        Ok(Self { disk, salt, snapshot, manifest: Manifest::empty(), pack: None })
    }

    /// Stores a piece of bulk data, with its checksum, and says where.
    pub async fn add_piece(&mut self, piece: &[u8]) -> Result<Spot> {
        let files = &mut self.manifest.bulk_files;
        let pack = match &mut self.pack {
            Some(pack) => pack,
            None => {
                let name = Name::new(Kind::Pack, SNAPSHOT_SERIAL + 1 + files.len() as u64);
                let pack = self.pack.insert(Appender::create(self.disk, name).await?);
                pack.append(&Header { format: FORMAT, name, reserved: 0, salt: self.salt }.encode()).await?;
                files.push(BulkFile { name, length: 0, bulk: 0, live: 0, has_records: false });
                pack
            }
        };
        let length = (piece.len() - SUM_BYTES) as u32;
        let spot = Spot { source: pack.file.name.serial(), offset: pack.length() as u32, length };
        pack.append(piece).await?;
        let file = files.last_mut().expect("an open pack is listed");
        (file.length, file.bulk) = (pack.length(), pack.length() - HEADER_BYTES);
        if let Some(mut full) = self.pack.take_if(|pack| pack.length() >= PACK_BYTES) {
            full.sync().await?;
        }
        Ok(spot)
    }

    /// Adds a record, in the order of a snapshot. Its bulk data is at a spot from [`StoreWriter::add_piece`].
    pub async fn push(&mut self, record: &Record<'_>) -> Result<()> {
        if let Some(spot) = record.spot() {
            self.manifest.bulk_files[(spot.source - SNAPSHOT_SERIAL - 1) as usize].live +=
                spot.stored() as u64;
        }
        self.manifest.first_expiry = self.manifest.first_expiry.into_iter().chain(record.expires).min();
        self.snapshot.push(record).await
    }

    /// Makes it a store, in which these are the partitions' last sequence numbers.
    pub async fn finish(mut self, sequences: Vec<u64>) -> Result<()> {
        if let Some(pack) = &mut self.pack {
            pack.sync().await?;
        }
        self.manifest.bulk_files.retain(|file| file.live > 0);
        (self.manifest.sequences, self.manifest.snapshot) = (sequences, Some(self.snapshot.finish().await?));
        sync_names(self.disk).await?;
        self.manifest.write(self.disk, checksum(&[&self.salt])).await
    }
}
