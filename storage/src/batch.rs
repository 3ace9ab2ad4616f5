//! Gathers records that become durable together, or not at all.

use std::mem::take;

use bytes::Bytes;
use foldhash::HashMap;

use crate::bulk::{Bulk, Location, Payload, SUM_BYTES};
use crate::file::{Input, Kind, Name};
use crate::frame::{BULK_HEAD, Content, FRAME_HEAD};
use crate::record::{INLINE, Record, Tag, VALUE_LENGTH_AT, Value, encode};

/// Between uses a batch keeps room for twice what it last held, within these bounds.
const KEPT_CAPACITY: (usize, usize) = (256 * 1024, 4 * 1024 * 1024);

/// Where a partition's records have got to. It belongs to whoever owns the partition.
pub struct Cursor {
    partition: u8,
    pub(crate) seq: u64,
    /// The blob of each value that has one, by the value's identity.
    pub(crate) blobs: HashMap<Vec<u8>, Location>,
}

impl Cursor {
    /// The cursor of a partition with no records.
    pub fn new(partition: u8) -> Self {
        Self::after(partition, 0)
    }

    /// The cursor of a partition whose last record is `seq`, and which has no blobs.
    pub fn after(partition: u8, seq: u64) -> Self {
        Self { partition, seq, blobs: HashMap::default() }
    }

    /// The sequence number of the last record.
    pub fn seq(&self) -> u64 {
        self.seq
    }

    /// Moves past `record`, and returns the blob that it leaves without an owner.
    pub(crate) fn advance(&mut self, record: &Record<'_>) -> Option<Name> {
        self.seq = record.seq;
        let replaced = match record.location.filter(|location| location.file.is(Kind::Blob)) {
            Some(blob) => self.blobs.insert(record.identity(), blob),
            None if self.blobs.is_empty() => None,
            None => self.blobs.remove(&record.identity()),
        };
        replaced.map(|blob| blob.file)
    }

    fn record<'a>(&self, tag: Tag, key: &'a [u8]) -> Record<'a> {
        Record {
            partition: self.partition,
            seq: self.seq + 1,
            tag,
            key,
            value: None,
            expires: None,
            location: None,
        }
    }
}

/// Records on their way to a log.
pub struct Batch {
    /// The records, after room for a frame's head.
    frame: Vec<u8>,
    /// Their bulk data, after room for a head. If there is any, the records are added to it, and it is the frame.
    bulk: Vec<u8>,
    /// Each piece in `bulk`, and its offset there.
    pub(crate) inline: Vec<(Bulk, u32)>,
    /// Blobs to remove once the batch is durable.
    pub(crate) released: Vec<Name>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { frame: vec![0; FRAME_HEAD], bulk: Vec::new(), inline: Vec::new(), released: Vec::new() }
    }
}

impl Batch {
    /// The size of the records so far, in bytes.
    pub fn len(&self) -> usize {
        self.frame.len() - FRAME_HEAD + self.bulk.len()
    }

    /// Whether there are no records.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Stores `value` under `key`. From `expires` on, compaction may drop it without a delete.
    pub fn put<T: Value>(&mut self, cursor: &mut Cursor, key: &[u8], value: &T, expires: Option<u64>) {
        self.write(cursor, Record { expires, ..cursor.record(T::TAG, key) }, value);
    }

    /// Stores `value` under `key`, with bulk data that is kept until the value is replaced or deleted.
    pub fn attach<T: Value>(&mut self, cursor: &mut Cursor, key: &[u8], value: &T, payload: Payload) -> Bulk {
        let record = cursor.record(T::TAG, key);
        match payload {
            Payload::Staged(staged) => {
                let location = staged.keep();
                self.write(cursor, Record { location: Some(location), ..record }, value);
                Bulk::new(record.partition, record.seq, location)
            }
            Payload::Inline(data) => {
                let length = u32::try_from(data.len()).expect("inline data is bounded");
                let bulk = Bulk::indexed(record.partition, record.seq, length);
                self.bulk.resize(self.bulk.len().max(BULK_HEAD), 0);
                let location = Location { file: Name::OWN_FRAME, offset: self.bulk.len() as u32, length };
                self.write(cursor, Record { location: Some(location), ..record }, value);
                self.inline.push((bulk, location.offset));
                self.bulk.extend(bulk.checksum(&data));
                self.bulk.extend_from_slice(&data);
                bulk
            }
        }
    }

    /// Deletes the value under `key`, if there is one.
    pub fn delete<T: Value>(&mut self, cursor: &mut Cursor, key: &[u8]) {
        let record = cursor.record(T::TAG, key);
        record.encode(&mut self.frame);
        self.released.extend(cursor.advance(&record));
    }

    /// The records so far, as recovery would present them.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut input = Input(&self.frame[FRAME_HEAD..]);
        std::iter::from_fn(move || Record::parse(&mut input, Name::OWN_FRAME, self.frame.len() as u64))
    }

    /// Empties the batch, and gives its records for [`crate::portable::records`]. None may have a staged
    /// payload.
    pub fn take(&mut self) -> Bytes {
        let batch = take(self);
        if batch.inline.is_empty() {
            return Bytes::from(batch.frame).split_off(FRAME_HEAD);
        }
        let mut bytes = Vec::with_capacity(batch.len());
        for record in batch.records() {
            let start = bytes.len();
            Record { location: None, ..record }.encode(&mut bytes);
            if let Some(location) = record.location {
                bytes[start] |= INLINE;
                bytes.extend(location.length.to_le_bytes());
                bytes.extend_from_slice(&batch.bulk[location.offset as usize..][..location.stored()]);
            }
        }
        bytes.into()
    }

    /// The size of the bulk data, with its checksums.
    pub(crate) fn bulk_bytes(&self) -> usize {
        self.inline.iter().map(|(bulk, _)| SUM_BYTES + bulk.size()).sum()
    }

    /// The whole batch as a frame whose head is not filled in yet. Nothing may be added until it is cleared.
    pub(crate) fn frame(&mut self) -> (&mut Vec<u8>, Content) {
        if self.inline.is_empty() {
            return (&mut self.frame, Content::Data);
        }
        if self.frame.len() > FRAME_HEAD {
            let length = (self.bulk.len() - BULK_HEAD) as u32;
            self.bulk[FRAME_HEAD..BULK_HEAD].copy_from_slice(&length.to_le_bytes());
            self.bulk.extend_from_slice(&self.frame[FRAME_HEAD..]);
            self.frame.truncate(FRAME_HEAD);
        }
        (&mut self.bulk, Content::Bulk)
    }

    /// Serialises the value straight into the frame, and then fills in its length.
    fn write<T: Value>(&mut self, cursor: &mut Cursor, record: Record<'_>, value: &T) {
        let length_at = self.frame.len() + VALUE_LENGTH_AT;
        Record { value: Some(&[]), ..record }.encode(&mut self.frame);
        let value_at = self.frame.len();
        self.frame = encode(value, take(&mut self.frame));
        let length = (self.frame.len() - value_at) as u32;
        self.frame[length_at..][..size_of::<u32>()].copy_from_slice(&length.to_le_bytes());
        self.released.extend(cursor.advance(&record));
    }

    pub(crate) fn clear(&mut self) {
        let kept = (2 * self.len()).clamp(KEPT_CAPACITY.0, KEPT_CAPACITY.1);
        self.frame.truncate(FRAME_HEAD);
        self.frame.shrink_to(kept);
        self.bulk.clear();
        self.bulk.shrink_to(kept);
        self.inline.clear();
        self.released.clear();
    }
}
