//! The manifest: which files make up the store. Replacing it is the one atomic step.

use rkyv::{Archive, Deserialize, Serialize};

use crate::PARTITIONS;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, FORMAT, HEADER_BYTES, Header, Name, sync_names};
use crate::frame::{Chain, Content, Frames};
use crate::record::{Tag, Value, decode, encode};

/// A file whose frames are all known to be good up to `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) name: Name,
    pub(crate) end: u64,
}

/// A pack, or a segment that the snapshot has absorbed and that is kept for its bulk data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct BulkFile {
    pub(crate) name: Name,
    pub(crate) length: u64,
    /// How many of its bytes are bulk data, and how many of those the snapshot refers to.
    pub(crate) bulk: u64,
    pub(crate) live: u64,
    /// It is a segment whose records have not been erased.
    pub(crate) has_records: bool,
}

impl BulkFile {
    /// Whether something that has been deleted may be in it.
    pub(crate) fn has_garbage(&self) -> bool {
        self.live < self.bulk || self.has_records
    }

    /// What rewriting it would free.
    pub(crate) fn waste(&self) -> u64 {
        self.length.saturating_sub(HEADER_BYTES + self.live)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) snapshot: Option<Extent>,
    /// The last record of each partition that the snapshot accounts for.
    pub(crate) sequences: Vec<u64>,
    /// When the first of the snapshot's values expires.
    pub(crate) first_expiry: Option<u64>,
    /// In order of name.
    pub(crate) bulk_files: Vec<BulkFile>,
    /// The segments of earlier runs, in the order to replay them.
    pub(crate) closed: Vec<Extent>,
    /// The first segment of each log of the current run. A segment's last frame names the next.
    pub(crate) logs: Vec<Name>,
    /// Segments that the snapshot has absorbed, or that hold no whole batch, and that may not have been removed yet.
    pub(crate) absorbed: Vec<Name>,
}

impl Value for Manifest {
    const TAG: Tag = Tag { protocol: 0, kind: 0, version: 2 };
}

impl Manifest {
    pub(crate) fn empty() -> Self {
        Self {
            snapshot: None,
            sequences: vec![0; PARTITIONS],
            first_expiry: None,
            bulk_files: Vec::new(),
            closed: Vec::new(),
            logs: Vec::new(),
            absorbed: Vec::new(),
        }
    }

    pub(crate) fn snapshot_bytes(&self) -> u64 {
        self.snapshot.map_or(0, |snapshot| snapshot.end)
    }

    pub(crate) async fn read(disk: &impl Disk) -> Result<Self> {
        let mut frames = Frames::open(disk, Name::MANIFEST).await?;
        let (format, frame) = (frames.header.format, frames.next_before(u64::MAX).await?);
        let manifest = frame.and_then(|frame| Self::decode(format, frame.payload));
        manifest.ok_or_else(|| Error::damaged(Name::MANIFEST, HEADER_BYTES, "it is malformed"))
    }

    pub(crate) fn decode(format: u32, bytes: &[u8]) -> Option<Self> {
        let manifest =
            if format == 1 { decode::<format_1::Manifest>(bytes).map(Self::from) } else { decode(bytes) };
        manifest.ok().filter(|manifest| manifest.sequences.len() == PARTITIONS)
    }

    /// Replaces the manifest. Every file that it names must already be durable, name and all.
    ///
    /// After any error but [`Error::Unsynced`], the old manifest still stands.
    pub(crate) async fn write(&self, disk: &impl Disk, salt: [u8; 16]) -> Result<()> {
        let header = Header { format: FORMAT, name: Name::MANIFEST, reserved: 0, salt };
        let mut draft = Appender::create(disk, Name::DRAFT).await?;
        draft.append(&header.encode()).await?;
        draft.append(&Chain::new(&header).frame(&encode(self, Vec::new()), Content::Data, 0)).await?;
        draft.sync().await?;
        let renamed = disk.rename(&Name::DRAFT.to_string(), &Name::MANIFEST.to_string()).await;
        renamed.map_err(|error| Error::unsynced_unless_full(Name::MANIFEST, error))?;
        sync_names(disk).await
    }
}

/// The manifest as the first release wrote it. The first start replaces it.
mod format_1 {
    use super::{Archive, Deserialize, Extent, Name, Serialize, Tag, Value};

    #[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
    pub(crate) struct Pack {
        pub(crate) name: Name,
        pub(crate) length: u64,
        /// How many of its bytes the snapshot refers to.
        pub(crate) live: u64,
    }

    #[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
    pub(crate) struct Manifest {
        pub(crate) snapshot: Option<Extent>,
        /// The last record of each partition that the snapshot accounts for.
        pub(crate) sequences: Vec<u64>,
        /// When the first of the snapshot's values expires.
        pub(crate) first_expiry: Option<u64>,
        pub(crate) packs: Vec<Pack>,
        /// The segments of earlier runs, in the order to replay them.
        pub(crate) closed: Vec<Extent>,
        /// The first segment of each log of the current run. A segment's last frame names the next.
        pub(crate) logs: Vec<Name>,
        /// Segments that the snapshot has absorbed, and that may not have been removed yet.
        pub(crate) absorbed: Vec<Name>,
    }

    impl Value for Manifest {
        const TAG: Tag = Tag { protocol: 0, kind: 0, version: 1 };
    }
}

impl From<format_1::Manifest> for Manifest {
    fn from(old: format_1::Manifest) -> Self {
        let format_1::Manifest { snapshot, sequences, first_expiry, packs, closed, logs, absorbed } = old;
        let convert = |format_1::Pack { name, length, live }| BulkFile {
            name,
            length,
            bulk: length - HEADER_BYTES,
            live,
            has_records: false,
        };
        Self {
            snapshot,
            sequences,
            first_expiry,
            bulk_files: packs.into_iter().map(convert).collect(),
            closed,
            logs,
            absorbed,
        }
    }
}
