//! Records: the put or delete of one keyed value, as logs and snapshots hold it.

use std::cmp::Ordering;

use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor;
use rkyv::ser::allocator::ArenaHandle;

use crate::bulk::{Bulk, Location, SUM_BYTES};
use crate::error::{Error, Result};
use crate::file::{Input, Kind, Name};
use crate::frame::Frame;

const PUT: u8 = 1;
const EXPIRES: u8 = 2;
/// Bulk data follows the value, as in format 1 and in a cluster.
pub(crate) const INLINE: u8 = 4;
/// Bulk data is at a given place.
const PLACED: u8 = 8;
/// The fields that every record has.
const FIXED_BYTES: usize = 19;
/// Where the value's length stands in an encoded record.
pub(crate) const VALUE_LENGTH_AT: usize = 7;

/// Says which type a value has. It stands outside the value, because an rkyv type cannot change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Tag {
    /// The protocol that owns the value.
    pub protocol: u8,
    /// Which of that protocol's tables the value is in. A snapshot holds lower kinds first.
    pub kind: u8,
    /// Which layout the value has. A value replaces one of any version with the same key.
    pub version: u8,
}

/// A type that can be stored. Once released it never changes: add another, with a higher version.
pub trait Value:
    Sized
    + for<'a> rkyv::Serialize<HighSerializer<Vec<u8>, ArenaHandle<'a>, rancor::Error>>
    + rkyv::Archive<
        Archived: for<'a> CheckBytes<HighValidator<'a, rancor::Error>>
                      + rkyv::Deserialize<Self, HighDeserializer<rancor::Error>>,
    >
{
    /// The tag that stands beside every value of this type.
    const TAG: Tag;
}

/// Appends `value` to `bytes`.
pub fn encode<T: Value>(value: &T, bytes: Vec<u8>) -> Vec<u8> {
    rkyv::api::high::to_bytes_in::<_, rancor::Error>(value, bytes).expect("a bounded value fits in memory")
}

/// Checks that `bytes` are a `T`, and reads it.
pub fn decode<T: Value>(bytes: &[u8]) -> std::result::Result<T, Rejected> {
    rkyv::from_bytes::<T, rancor::Error>(bytes).map_err(|_| Rejected::Malformed)
}

/// Why the owner of a record could not apply it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejected {
    /// The tag is not one that this release knows.
    Unknown,
    /// The key or value is not what the tag says.
    Malformed,
}

/// One stored change.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// The partition that the record belongs to.
    pub partition: u8,
    /// The record's position among that partition's records, from 1.
    pub seq: u64,
    /// The value's type.
    pub tag: Tag,
    /// Identifies the value within its partition, protocol and kind.
    pub key: &'a [u8],
    /// The new value. `None` deletes.
    pub value: Option<&'a [u8]>,
    /// The time, in Unix milliseconds, from which compaction may drop the value unasked.
    pub expires: Option<u64>,
    pub(crate) location: Option<Location>,
}

impl<'a> Record<'a> {
    /// The new value, or `None` for a delete.
    pub fn decode<T: Value>(&self) -> std::result::Result<Option<T>, Rejected> {
        self.value.map(decode).transpose()
    }

    /// The key, which must be `N` bytes long.
    pub fn fixed_key<const N: usize>(&self) -> std::result::Result<[u8; N], Rejected> {
        self.key.try_into().map_err(|_| Rejected::Malformed)
    }

    /// The bulk data that lives as long as this value.
    pub fn bulk(&self) -> Option<Bulk> {
        self.location.map(|location| Bulk::new(self.partition, self.seq, location))
    }

    /// As much of a record as its identity and its blob say.
    pub(crate) fn of_blob(identity: &'a [u8], blob: Location) -> Self {
        let (&[partition, protocol, kind], key) =
            identity.split_first_chunk().expect("an identity starts with its table");
        Self {
            partition,
            seq: 0,
            tag: Tag { protocol, kind, version: 0 },
            key,
            value: Some(&[]),
            expires: None,
            location: Some(blob),
        }
    }

    /// What decides whether one record replaces another, in the order of a snapshot.
    pub(crate) fn identity(&self) -> Vec<u8> {
        [&self.table(), self.key].concat()
    }

    /// How this record sorts against the one that has this [`Record::identity`].
    pub(crate) fn compare(&self, identity: &[u8]) -> Ordering {
        let (table, key) = identity.split_first_chunk().expect("an identity starts with its table");
        (&self.table(), self.key).cmp(&(table, key))
    }

    pub(crate) fn table(&self) -> [u8; 3] {
        [self.partition, self.tag.protocol, self.tag.kind]
    }

    /// Roughly how many bytes the record takes in its file, without its bulk data.
    pub(crate) fn encoded_size(&self) -> u64 {
        (FIXED_BYTES + self.key.len() + self.value.map_or(0, <[u8]>::len)) as u64
    }

    /// Where its bulk data is, unless that is a blob.
    pub(crate) fn piece_location(&self) -> Option<Location> {
        self.location.filter(|location| !location.file.is(Kind::Blob))
    }

    /// Appends the record to `out`. Its bulk data stays where it is.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags = flag(self.value.is_some(), PUT)
            | flag(self.expires.is_some(), EXPIRES)
            | flag(self.location.is_some(), PLACED);
        let value = self.value.unwrap_or_default();
        out.extend([flags, self.partition, self.tag.protocol, self.tag.kind, self.tag.version]);
        out.extend(u16::try_from(self.key.len()).expect("keys are bounded").to_le_bytes());
        out.extend((value.len() as u32).to_le_bytes());
        out.extend(self.seq.to_le_bytes());
        if let Some(expires) = self.expires {
            out.extend(expires.to_le_bytes());
        }
        if let Some(Location { file, offset, length }) = self.location {
            out.extend(file.0.to_le_bytes());
            out.extend(offset.to_le_bytes());
            out.extend(length.to_le_bytes());
        }
        out.extend_from_slice(self.key);
        out.extend_from_slice(value);
    }

    /// Takes one record off `input`, whose last byte is just before offset `end` of `file`.
    pub(crate) fn parse(input: &mut Input<'a>, file: Name, end: u64) -> Option<Self> {
        let [flags, partition, protocol, kind, version] = input.array()?;
        let key_length = u16::from_le_bytes(input.array()?);
        let value_length = input.u32()?;
        let seq = input.u64()?;
        let expires = if flags & EXPIRES != 0 { Some(input.u64()?) } else { None };
        let mut location = None;
        if flags & PLACED != 0 {
            location =
                Some(Location { file: Name(input.u64()?), offset: input.u32()?, length: input.u32()? });
        }
        let key = input.take(key_length.into())?;
        let value = Some(input.take(value_length as usize)?).filter(|_| flags & PUT != 0);
        if flags & INLINE != 0 {
            let length = input.u32()?;
            location = Some(Location { file, offset: (end - input.0.len() as u64).try_into().ok()?, length });
            input.take(SUM_BYTES + length as usize)?;
        }
        Some(Self { partition, seq, tag: Tag { protocol, kind, version }, key, value, expires, location })
    }
}

/// The records of `frame`, each with its offset in `file`.
pub(crate) fn records_in<'a>(
    file: Name,
    frame: &Frame<'a>,
) -> impl Iterator<Item = Result<(Record<'a>, u64)>> + use<'a> {
    let (mut input, start, end) =
        (Input(if frame.content.has_records() { frame.payload } else { &[] }), frame.offset, frame.end);
    std::iter::from_fn(move || {
        let offset = (!input.0.is_empty()).then(|| end - input.0.len() as u64)?;
        let Some(mut record) = Record::parse(&mut input, file, end) else {
            input.0 = &[];
            return Some(Err(Error::damaged(file, offset, "a record is cut short")));
        };
        if let Some(location) = record.location.as_mut().filter(|location| location.file == Name::OWN_FRAME) {
            (location.file, location.offset) = (file, location.offset.wrapping_add(start as u32));
        }
        Some(Ok((record, offset)))
    })
}

impl Rejected {
    pub(crate) fn at(self, file: Name, offset: u64, tag: Tag) -> Error {
        let Tag { protocol, kind, version } = tag;
        let what = format!("a record of protocol {protocol}, kind {kind}, version {version}");
        match self {
            Self::Unknown => Error::Newer { file: file.to_string(), offset, what },
            Self::Malformed => Error::damaged(file, offset, format!("{what} is malformed")),
        }
    }
}
