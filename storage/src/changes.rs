//! The last change to each value in the segments that a compaction absorbs, in the order of a snapshot.
//!
//! If they do not all fit in memory, each pass over the segments takes the next range of identities that does.

use crate::file::{Input, Name};
use crate::priority::give_way;
use crate::record::Record;

/// Sorting gives way once in this many comparisons.
const COMPARISONS_PER_STEP: u32 = 16;

/// Where a record and its key are in [`Changes::bytes`].
#[derive(Clone, Copy)]
struct Entry {
    table: [u8; 3],
    start: u32,
    length: u32,
    /// From `start`.
    key_offset: u8,
    key_length: u16,
}

pub(crate) struct Changes {
    /// The identities that this pass takes: from this one, and up to another unless they run to the end.
    from: Vec<u8>,
    until: Option<Vec<u8>>,
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    budget: usize,
}

impl Changes {
    /// Room for the `expected` bytes of records is taken at once, since growing would touch twice as much memory.
    pub(crate) fn first_pass(budget: usize, expected: usize) -> Self {
        let budget = budget.min(1 << 30);
        let bytes = Vec::with_capacity(expected.min(budget));
        Self { from: vec![0; 3], until: None, bytes, entries: Vec::new(), budget }
    }

    pub(crate) fn next_pass(mut self) -> Option<Self> {
        self.bytes.clear();
        self.entries.clear();
        Some(Self { from: self.until.take()?, ..self })
    }

    pub(crate) fn note(&mut self, record: &Record<'_>) {
        if record.compare(&self.from).is_ge()
            && self.until.as_ref().is_none_or(|until| record.compare(until).is_lt())
        {
            self.push(record);
            if self.size() > self.budget {
                self.shrink();
            }
        }
    }

    fn push(&mut self, record: &Record<'_>) {
        let start = self.bytes.len() as u32;
        record.encode(&mut self.bytes);
        let length = self.bytes.len() as u32 - start;
        let key_offset = (length as usize - record.key.len() - record.value.map_or(0, <[u8]>::len)) as u8;
        self.entries.push(Entry {
            table: record.table(),
            start,
            length,
            key_offset,
            key_length: record.key.len() as u16,
        });
    }

    fn size(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<Entry>()
    }

    /// Drops what has been replaced, and leaves as much of the end for another pass as frees a quarter of the budget.
    fn shrink(&mut self) {
        self.sort();
        let (room, mut size) = (self.budget / 4 * 3, 0);
        let fitting = self.entries.iter().take_while(|entry| {
            let fits = size <= room;
            size += entry.length as usize + size_of::<Entry>();
            fits
        });
        let fitting = fitting.count();
        if let Some(first_left) = self.entries.get(fitting) {
            self.until = Some(self.record(first_left).identity());
        }
        self.entries.truncate(fitting);
        self.entries.sort_unstable_by_key(|entry| entry.start);
        let mut end = 0;
        for Entry { start, length, .. } in &mut self.entries {
            self.bytes.copy_within(*start as usize..(*start + *length) as usize, end as usize);
            (*start, end) = (end, end + *length);
        }
        self.bytes.truncate(end as usize);
    }

    fn record(&self, entry: &Entry) -> Record<'_> {
        Record::parse(&mut Input(&self.bytes[entry.start as usize..]), Name::MANIFEST, 0)
            .expect("`push` encoded a record")
    }

    /// The last change to each value, in order of identity.
    pub(crate) fn sorted(&mut self) -> impl Iterator<Item = Record<'_>> {
        self.sort();
        self.entries.iter().map(|entry| self.record(entry))
    }

    /// Leaves one entry for each value.
    fn sort(&mut self) {
        let Self { bytes, entries, .. } = self;
        let key = |entry: &Entry| {
            &bytes[entry.start as usize + usize::from(entry.key_offset)..][..entry.key_length.into()]
        };
        let mut comparisons = 0u32;
        let mut pace = || {
            comparisons = comparisons.wrapping_add(1);
            comparisons.is_multiple_of(COMPARISONS_PER_STEP).then(give_way);
        };
        // Both sorts are stable, so a value's changes stay in the order that they were made.
        entries.sort_by_key(|entry| u32::from_be_bytes([0, entry.table[0], entry.table[1], entry.table[2]]));
        for table in entries.chunk_by_mut(|one, other| one.table == other.table) {
            table.sort_by(|one, other| {
                pace();
                key(one).cmp(key(other))
            });
        }
        entries.dedup_by(|later, kept| {
            let is_same = later.table == kept.table && key(later) == key(kept);
            if is_same {
                *kept = *later;
            }
            is_same
        });
    }
}
