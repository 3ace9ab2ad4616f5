//! Where each piece of bulk data is now, unless it is a blob. It takes eight bytes for each.

use parking_lot::RwLock;

use crate::PARTITIONS;
use crate::bulk::{Bulk, Location};
use crate::file::Name;

/// A run has at most this many entries, and so as many files.
const RUN_ENTRIES: usize = 1 << 11;
/// The bits of an entry's sequence number, as a distance from its run's first.
const DISTANCE_BITS: u32 = 21;

/// Neighbouring entries. Each is that distance, the index of its file, and its offset, from the highest bits down.
struct Run {
    first_seq: u64,
    files: Vec<Name>,
    entries: Vec<u64>,
}

/// A sequence number, a file and an offset.
type Entry = (u64, Name, u32);

impl Run {
    fn unpack(&self, entry: u64) -> Entry {
        (
            self.first_seq + (entry >> (64 - DISTANCE_BITS)),
            self.files[(entry >> 32) as usize % RUN_ENTRIES],
            entry as u32,
        )
    }

    fn iter(&self) -> impl DoubleEndedIterator<Item = Entry> {
        self.entries.iter().map(|entry| self.unpack(*entry))
    }
}

/// One partition's pieces, by the sequence numbers of their records.
#[derive(Default)]
pub(crate) struct PartitionIndex {
    runs: Vec<Run>,
    /// Entries that came out of order, until [`PartitionIndex::sort`].
    late: Vec<Entry>,
}

impl PartitionIndex {
    pub(crate) fn push(&mut self, seq: u64, file: Name, offset: u32) {
        if self.runs.last().and_then(|run| run.iter().next_back()).is_some_and(|(last, ..)| seq <= last) {
            return self.late.push((seq, file, offset));
        }
        if self
            .runs
            .last()
            .is_none_or(|run| run.entries.len() == RUN_ENTRIES || seq - run.first_seq >= 1 << DISTANCE_BITS)
        {
            self.runs.push(Run { first_seq: seq, files: Vec::new(), entries: Vec::new() });
        }
        let Run { first_seq, files, entries } = self.runs.last_mut().expect("there is one by now");
        let slot = files.iter().rposition(|known| *known == file).unwrap_or(files.len());
        if entries.len() == entries.capacity() {
            entries.reserve_exact((entries.len() / 4 + 4).min(RUN_ENTRIES - entries.len()));
        }
        files.extend((slot == files.len()).then_some(file));
        entries.push((seq - *first_seq) << (64 - DISTANCE_BITS) | (slot as u64) << 32 | u64::from(offset));
    }

    /// Makes everything that has been pushed findable.
    pub(crate) fn sort(&mut self) {
        if self.late.is_empty() {
            return;
        }
        let Self { runs, mut late } = std::mem::take(self);
        late.sort_unstable();
        let mut late = late.into_iter().peekable();
        for run in runs {
            for entry in run.iter() {
                let earlier = std::iter::from_fn(|| late.next_if(|other| other.0 < entry.0));
                earlier.chain([entry]).for_each(|(seq, file, offset)| self.push(seq, file, offset));
            }
        }
    }

    fn find(&self, seq: u64) -> Option<Entry> {
        let run = self.runs[..self.runs.partition_point(|run| run.first_seq <= seq)].last()?;
        let at = run
            .entries
            .binary_search_by_key(&(seq - run.first_seq), |entry| entry >> (64 - DISTANCE_BITS))
            .ok()?;
        Some(run.unpack(run.entries[at]))
    }
}

/// Every partition's index, while it is built from records that mostly come a partition at a time.
pub(crate) struct IndexBuilder {
    partitions: Vec<PartitionIndex>,
    current: usize,
}

impl IndexBuilder {
    pub(crate) fn new() -> Self {
        Self { partitions: (0..PARTITIONS).map(|_| PartitionIndex::default()).collect(), current: 0 }
    }

    pub(crate) fn push(&mut self, partition: u8, seq: u64, location: Location) {
        if self.current != usize::from(partition) {
            self.partitions[std::mem::replace(&mut self.current, partition.into())].sort();
        }
        self.partitions[self.current].push(seq, location.file, location.offset);
    }
}

/// A core adds to it after a commit and compaction replaces its older part, so it has locks. They
/// are taken only for bulk data.
pub(crate) struct Index(Vec<RwLock<PartitionIndex>>);

impl Index {
    pub(crate) fn new() -> Self {
        Self((0..PARTITIONS).map(|_| RwLock::default()).collect())
    }

    pub(crate) fn push(&self, bulk: Bulk, file: Name, offset: u32) {
        let (partition, seq) = bulk.origin();
        self.0[usize::from(partition)].write().push(seq, file, offset);
    }

    /// Replaces each partition's entries, up to its sequence number in `through`.
    pub(crate) fn replace(&self, built: IndexBuilder, through: &[u64]) {
        for ((current, mut new), &through) in self.0.iter().zip(built.partitions).zip(through) {
            new.sort();
            let mut current = current.write();
            let first = current.runs.partition_point(|run| run.first_seq <= through).saturating_sub(1);
            let newer = current.runs[first..].iter().flat_map(Run::iter).filter(|(seq, ..)| *seq > through);
            newer.for_each(|(seq, file, offset)| new.push(seq, file, offset));
            // The old one is freed after the lock is.
            std::mem::swap(&mut *current, &mut new);
        }
    }

    pub(crate) fn find(&self, bulk: Bulk) -> Option<Location> {
        let (partition, seq) = bulk.origin();
        let (_, file, offset) = self.0[usize::from(partition)].read().find(seq)?;
        Some(Location { file, offset, length: bulk.size() as u32 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_found_whatever_its_order_and_its_distance_from_the_last() {
        let entry = |number: u64| (number * number * 7 + 1, Name(number % 3000), number as u32 * 5);
        let mut index = PartitionIndex::default();
        (0..400_000)
            .map(|number| entry(number * 7919 % 400_000))
            .take(9000)
            .for_each(|(seq, file, offset)| index.push(seq, file, offset));
        (0..5000)
            .map(|number| (u64::MAX / 2 + number, Name(number), 0))
            .for_each(|(seq, file, offset)| index.push(seq, file, offset));
        index.sort();
        for wanted in (0..9000).map(|number| entry(number * 7919 % 400_000)).chain([(
            u64::MAX / 2 + 4999,
            Name(4999),
            0,
        )]) {
            assert_eq!((index.find(wanted.0), index.find(wanted.0 + 1)), (Some(wanted), None));
        }
    }
}
