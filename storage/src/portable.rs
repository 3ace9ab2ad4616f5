//! One partition's records apart from any disk, for a log that is kept somewhere else.
//!
//! They are encoded as in a segment or a snapshot. What holds a run of them is a *source*, which the
//! keeper of the log gives a number.

use std::collections::BTreeMap;

use bytes::Bytes;
use rkyv::rancor::Fallible;
use rkyv::ser::{Allocator, Writer};
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Archive, Archived, Deserialize, Place, Serialize};

use crate::bulk::{Bulk, Location, Payload, SUM_BYTES};
use crate::file::{Input, Kind, Name};
use crate::record::{Record, Rejected};
use crate::snapshot::Owned;

/// Where a piece of bulk data is, with its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Spot {
    /// The number of the source, which is below 2⁶¹.
    pub source: u64,
    /// Where the piece starts in the source.
    pub offset: u32,
    /// The length of the data alone.
    pub length: u32,
}

impl Spot {
    /// How many bytes the piece takes.
    pub fn stored(self) -> usize {
        SUM_BYTES + self.length as usize
    }

    /// The piece, unchecked, unless `source` is too short to hold it.
    pub fn cut(self, source: &Bytes) -> Option<Bytes> {
        let range = self.offset as usize..self.offset as usize + self.stored();
        (range.end <= source.len()).then(|| source.slice(range))
    }
}

impl Bulk {
    /// The partition and the sequence number of its record.
    pub fn origin(self) -> (u8, u64) {
        (self.id as u8, self.id >> 8)
    }

    /// The data of a piece, if that is intact and is this one.
    pub fn check(self, mut piece: Bytes) -> Option<Bytes> {
        (piece.len() >= SUM_BYTES && self.is_intact(&piece.split_to(SUM_BYTES), &piece)).then_some(piece)
    }
}

impl Record<'_> {
    /// Where the record's bulk data is.
    pub fn spot(&self) -> Option<Spot> {
        self.location.map(|Location { file, offset, length }| Spot { source: file.serial(), offset, length })
    }

    /// The same record, with its bulk data at `spot`.
    pub fn at(self, Spot { source, offset, length }: Spot) -> Self {
        Self { location: Some(Location { file: Name::new(Kind::Pack, source), offset, length }), ..self }
    }

    /// `data` as a piece of this record's, ready to be put at some spot.
    pub fn piece(&self, data: &[u8]) -> Vec<u8> {
        [&Bulk::indexed(self.partition, self.seq, data.len() as u32).checksum(data)[..], data].concat()
    }

    /// A piece that fails its check, to stand for `size` bytes that cannot be read.
    pub fn damaged_piece(&self, size: usize) -> Vec<u8> {
        let mut piece = self.piece(&vec![0; size]);
        piece[0] ^= 1;
        piece
    }
}

/// The records in `bytes`, which are the whole of `source`.
pub fn records(source: u64, bytes: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Rejected>> {
    let mut input = Input(bytes);
    std::iter::from_fn(move || {
        let record = (!input.0.is_empty())
            .then(|| Record::parse(&mut input, Name::new(Kind::Pack, source), bytes.len() as u64))?;
        Some(record.ok_or(Rejected::Malformed).inspect_err(|_| input.0 = &[]))
    })
}

/// The last record of each value.
#[derive(Default)]
pub struct Image(BTreeMap<Vec<u8>, Owned>);

impl Image {
    /// Puts or deletes a value.
    pub fn apply(&mut self, record: &Record<'_>) {
        match record.value {
            Some(_) => self.0.insert(record.identity(), Owned::new(record)),
            None => self.0.remove(&record.identity()),
        };
    }

    /// The values that have not expired by `now`, in the order of a snapshot.
    pub fn live(&self, now: u64) -> impl Iterator<Item = Record<'_>> {
        self.0.values().map(Owned::record).filter(move |record| record.expires.is_none_or(|at| at > now))
    }
}

impl Payload {
    fn inline(&self) -> &Bytes {
        match self {
            Self::Inline(data) => data,
            Self::Staged(_) => panic!("data is staged only where its record will be written"),
        }
    }
}

/// A payload goes to another machine as its bytes.
impl Archive for Payload {
    type Archived = Archived<Bytes>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: Self::Resolver, out: Place<Self::Archived>) {
        self.inline().resolve(resolver, out);
    }
}

impl<S: Fallible + Allocator + Writer + ?Sized> Serialize<S> for Payload {
    fn serialize(&self, serializer: &mut S) -> Result<Self::Resolver, S::Error> {
        self.inline().serialize(serializer)
    }
}

impl<D: Fallible + ?Sized> Deserialize<Payload, D> for ArchivedVec<u8> {
    fn deserialize(&self, _: &mut D) -> Result<Payload, D::Error> {
        Ok(Payload::Inline(Bytes::copy_from_slice(self)))
    }
}
