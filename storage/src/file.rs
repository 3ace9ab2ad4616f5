//! The store's files: their names, the header that each starts with, and errors that name them.

use std::fmt;

use crate::disk::{Disk, DiskFile};
use crate::error::{Error, Result};

/// The version of the format that this release writes.
pub const FORMAT: u32 = 2;

const MAGIC: &[u8; 8] = b"swboard\n";
pub(crate) const HEADER_BYTES: u64 = 64;
/// After a segment's header: how far the segment is known to have been made durable.
pub(crate) const WATERMARK_BYTES: u64 = 32;
/// A long file is synced this often, so that no log commit queues behind a large flush.
const SYNC_EVERY: usize = 512 * 1024;

pub(crate) type Checksum = [u8; 16];

/// BLAKE3 of the parts, cut to 128 bits.
pub(crate) fn checksum(parts: &[&[u8]]) -> Checksum {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part);
    }
    *hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Part of a log.
    Segment,
    Snapshot,
    /// Bulk data that compaction has copied together.
    Pack,
    /// One large piece of bulk data.
    Blob,
    Manifest,
    /// The next manifest, until it is renamed.
    Draft,
    /// Room that is kept for a full disk. It has no contents.
    Reserve,
}

const EXTENSIONS: [(Kind, &str); 4] =
    [(Kind::Segment, "log"), (Kind::Snapshot, "snap"), (Kind::Pack, "pack"), (Kind::Blob, "blob")];

/// A file's name: a serial number, with the kind in its last three bits.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
pub(crate) struct Name(pub(crate) u64);

impl Name {
    pub(crate) const MANIFEST: Self = Self::new(Kind::Manifest, 0);
    pub(crate) const RESERVE: Self = Self::new(Kind::Reserve, 0);
    /// In a record, stands for the segment that holds it. Offsets then count from the start of the record's frame.
    pub(crate) const OWN_FRAME: Self = Self::new(Kind::Segment, 0);
    pub(crate) const DRAFT: Self = Self::new(Kind::Draft, 0);

    pub(crate) const fn new(kind: Kind, serial: u64) -> Self {
        Self(serial << 3 | kind as u64)
    }

    pub(crate) fn is(self, kind: Kind) -> bool {
        self.0 & 7 == kind as u64
    }

    pub(crate) fn serial(self) -> u64 {
        self.0 >> 3
    }

    /// Reads the name of a numbered file.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (serial, extension) = text.split_once('.')?;
        let (kind, _) = EXTENSIONS.iter().find(|(_, known)| *known == extension)?;
        Some(Self::new(*kind, serial.parse().ok()?)).filter(|name| name.to_string() == text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match EXTENSIONS.iter().find(|(kind, _)| self.is(*kind)) {
            Some((_, extension)) => write!(f, "{:012}.{extension}", self.serial()),
            None if self.is(Kind::Draft) => f.write_str("manifest.new"),
            None if self.is(Kind::Reserve) => f.write_str("reserve"),
            None => f.write_str("manifest"),
        }
    }
}

/// The first bytes of every file.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) format: u32,
    pub(crate) name: Name,
    /// The length that a segment was pre-written to. Zero for other files.
    pub(crate) reserved: u64,
    /// The salt is secret and unique, so that neither another file's bytes nor a user's pass for a frame
    /// here.
    pub(crate) salt: [u8; 16],
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let (name, reserved) = (self.name.0.to_le_bytes(), self.reserved.to_le_bytes());
        let mut bytes =
            [&MAGIC[..], &self.format.to_le_bytes(), &[0; 4], &name, &reserved, &self.salt].concat();
        bytes.extend(checksum(&[&bytes]));
        bytes
    }

    /// Where the first frame is.
    pub(crate) fn frames_start(&self) -> u64 {
        HEADER_BYTES + if self.format > 1 && self.name.is(Kind::Segment) { WATERMARK_BYTES } else { 0 }
    }

    /// The watermark which says that this segment is durable up to `end`.
    pub(crate) fn watermark(&self, end: u64) -> Vec<u8> {
        [&end.to_le_bytes()[..], &[0; 8], &checksum(&[&self.salt, &end.to_le_bytes()])].concat()
    }

    pub(crate) fn decode(bytes: &[u8], name: Name) -> Result<Self> {
        let damaged = |reason| Error::damaged(name, 0, reason);
        let mut input = Input(bytes);
        let format = input.take(8).filter(|magic| magic == MAGIC).and_then(|_| input.u32());
        let format = format.ok_or_else(|| damaged("it does not start with a header"))?;
        if format > FORMAT {
            return Err(Error::Newer { file: name.to_string(), offset: 8, what: format!("format {format}") });
        }
        let mut rest = || {
            input.take(4)?;
            Some(Self { format, name: Name(input.u64()?), reserved: input.u64()?, salt: input.array()? })
        };
        match rest().filter(|header| header.encode() == bytes) {
            Some(header) if header.name == name => Ok(header),
            Some(_) => Err(damaged("its header belongs to another file")),
            None => Err(damaged("its header's checksum is wrong")),
        }
    }
}

/// Takes little-endian fields off the front of a slice.
pub(crate) struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    pub(crate) fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}

/// An open file that names itself in errors.
pub(crate) struct File<D: Disk> {
    pub(crate) name: Name,
    inner: D::File,
}

impl<D: Disk> File<D> {
    pub(crate) async fn create(disk: &D, name: Name) -> Result<Self> {
        Ok(Self {
            name,
            inner: disk.create(&name.to_string()).await.map_err(|error| Error::io(name, error))?,
        })
    }

    pub(crate) async fn open(disk: &D, name: Name, writable: bool) -> Result<Self> {
        let inner = disk.open(&name.to_string(), writable).await.map_err(|error| Error::io(name, error))?;
        Ok(Self { name, inner })
    }

    pub(crate) async fn header(&self) -> Result<Header> {
        Header::decode(&self.read(0, HEADER_BYTES as usize).await?, self.name)
    }

    /// How far the segment is known to have been made durable. A torn watermark says nothing.
    pub(crate) async fn watermark(&self, header: &Header) -> Result<u64> {
        let stored = self.read(HEADER_BYTES, WATERMARK_BYTES as usize).await?;
        Ok(Input(&stored).u64().filter(|end| header.watermark(*end) == stored).unwrap_or(0))
    }

    pub(crate) async fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.inner.read_at(offset, length).await.map_err(|error| Error::io(self.name, error))
    }

    pub(crate) async fn read_exactly(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let bytes = self.read(offset, length).await?;
        if bytes.len() < length {
            return Err(Error::damaged(self.name, offset + bytes.len() as u64, "it ends too soon"));
        }
        Ok(bytes)
    }

    pub(crate) async fn write(&self, offset: u64, bytes: Vec<u8>) -> Result<Vec<u8>> {
        self.inner.write_at(offset, bytes).await.map_err(|error| Error::io(self.name, error))
    }

    /// After a lack of room, whatever was to be synced must be written again.
    pub(crate) async fn sync(&self) -> Result<()> {
        self.inner.sync().await.map_err(|error| Error::unsynced_unless_full(self.name, error))
    }

    /// Writes and syncs `bytes`, which stay as they are.
    pub(crate) async fn commit(&self, offset: u64, bytes: &mut Vec<u8>) -> Result<()> {
        let written;
        (written, *bytes) = self.inner.write_keeping(offset, std::mem::take(bytes)).await;
        written.map_err(|error| Error::unsynced_unless_full(self.name, error))?;
        self.sync().await
    }
}

/// Writes a new file from start to end.
pub(crate) struct Appender<D: Disk> {
    pub(crate) file: File<D>,
    written: u64,
    pending: Vec<u8>,
}

impl<D: Disk> Appender<D> {
    pub(crate) async fn create(disk: &D, name: Name) -> Result<Self> {
        Ok(Self { file: File::create(disk, name).await?, written: 0, pending: Vec::new() })
    }

    /// Goes on with a file that has this length.
    pub(crate) async fn resume(disk: &D, name: Name, written: u64) -> Result<Self> {
        Ok(Self { file: File::open(disk, name, true).await?, written, pending: Vec::new() })
    }

    pub(crate) fn length(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    pub(crate) async fn append(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(SYNC_EVERY) {
            if self.pending.len() >= SYNC_EVERY {
                self.sync().await?;
            }
            self.pending.extend_from_slice(piece);
        }
        Ok(())
    }

    /// Fills the file with zeros up to `length`. Unless they `must_be_written`, room is merely set aside.
    pub(crate) async fn extend_to(&mut self, length: u64, must_be_written: bool) -> Result<()> {
        if !must_be_written {
            match self.file.inner.allocate(length).await {
                Err(error) if error.kind() == std::io::ErrorKind::Unsupported => {}
                outcome => return outcome.map_err(|error| Error::io(self.file.name, error)),
            }
        }
        let zeros = vec![0; length.min(64 * 1024) as usize];
        while let left @ 1.. = length.saturating_sub(self.length()) {
            self.append(&zeros[..zeros.len().min(left as usize)]).await?;
        }
        Ok(())
    }

    pub(crate) async fn flush(&mut self) -> Result<()> {
        self.pending = self.file.write(self.written, std::mem::take(&mut self.pending)).await?;
        self.written += self.pending.len() as u64;
        self.pending.clear();
        Ok(())
    }

    /// Makes everything appended durable. The file's name still needs [`sync_names`].
    pub(crate) async fn sync(&mut self) -> Result<()> {
        self.flush().await?;
        self.file.sync().await
    }
}

const DIRECTORY: &str = "the store's directory";

pub(crate) async fn sync_names(disk: &impl Disk) -> Result<()> {
    disk.sync().await.map_err(|error| Error::unsynced(DIRECTORY, error))
}

/// The numbered files and their lengths. Anything else in the directory is left alone.
pub(crate) async fn list(disk: &impl Disk) -> Result<std::collections::BTreeMap<Name, u64>> {
    let files = disk.list().await.map_err(|error| Error::io(DIRECTORY, error))?;
    Ok(files.into_iter().filter_map(|(name, length)| Some((Name::parse(&name)?, length))).collect())
}

pub(crate) async fn available(disk: &impl Disk) -> Result<u64> {
    disk.available().await.map_err(|error| Error::io(DIRECTORY, error))
}
