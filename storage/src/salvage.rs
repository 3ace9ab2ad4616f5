//! Copies all that is whole in a damaged store to a new one, and says what is lost. It only reads its source.

use std::collections::{BTreeMap, BTreeSet};

use crate::PARTITIONS;
use crate::backup::{Progress, copy_files};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, FORMAT, File, HEADER_BYTES, Header, Kind, Name, checksum, list, sync_names};
use crate::frame::{Frame, Frames};
use crate::manifest::{BulkFile, Manifest};
use crate::pack::Sources;
use crate::record::{Record, Rejected, Value, encode, records_in};
use crate::snapshot::{Owned, SnapshotWriter};
use crate::verify::check_piece;

/// No record that has bulk data is shorter.
const SHORTEST_RECORD: u64 = 35;
/// A value that is kept may name a lost record by its sequence number, so none that may have been used is used again.
const SKIPPED_SEQUENCES: u64 = 1 << 32;

/// Something that a salvage has found wrong.
#[derive(Debug)]
pub enum Loss<'a> {
    /// One bit was flipped in the frame or the header at this offset of this file. It has been put right.
    Mended(String, u64),
    /// These bytes of this file are not whole, so the records in them are lost.
    Bytes(String, std::ops::Range<u64>),
    /// This file is missing, or none of it can be read.
    File(String),
    /// This record's bulk data, in this file, is not whole. The record is kept, and its readers get an error.
    Bulk(String, &'a Record<'a>),
    /// This record makes no sense without one that is lost, and is left out.
    Orphan(&'a Record<'a>),
}

/// How many records of one partition may be lost.
#[derive(Clone, Debug, Default, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Uncertainty {
    /// Each is the most that can be missing below some sequence number: that number, and how many.
    gaps: Vec<(u64, u64)>,
}

impl Uncertainty {
    /// Each gap is a sequence number, and the most records that can be missing just below it.
    pub fn of(gaps: Vec<(u64, u64)>) -> Self {
        Self { gaps }
    }

    /// The most records that can be lost and be later than record `seq`.
    pub fn after(&self, seq: u64) -> u64 {
        self.gaps.iter().filter(|(below, _)| *below > seq).map(|(_, count)| count).sum()
    }
}

/// What is whole in a store. It is all held in memory, apart from bulk data.
pub struct Salvage {
    files: BTreeMap<Name, u64>,
    /// The last record of each value, deletions too.
    records: BTreeMap<Vec<u8>, Owned>,
    /// The last record of each partition so far.
    sequences: Vec<u64>,
    uncertainty: Vec<Uncertainty>,
    /// For each partition, how many records may be lost since its last one, with no later one to show a gap.
    unconfirmed: Vec<u64>,
}

impl Salvage {
    /// Reads the store on `disk`.
    pub async fn read(disk: &impl Disk, mut lost: impl FnMut(Loss<'_>)) -> Result<Self> {
        let (sequences, uncertainty) = (vec![0; PARTITIONS], vec![Uncertainty::default(); PARTITIONS]);
        let mut salvage = Self {
            files: list(disk).await?,
            records: BTreeMap::new(),
            unconfirmed: sequences.clone(),
            sequences,
            uncertainty,
        };
        let mut manifest = None;
        let mut decode = |frame: Option<&Frame<'_>>, header: &Header, _| {
            manifest = frame.and_then(|frame| Manifest::decode(header.format, frame.payload))
        };
        read_frames(disk, Name::MANIFEST, None, &mut decode, &mut lost).await?;
        let of_kind = |kind| Vec::from_iter(salvage.files.keys().copied().filter(|name| name.is(kind)));
        let (snapshots, mut segments) =
            (of_kind(Kind::Snapshot), BTreeSet::from_iter(of_kind(Kind::Segment)));
        // Of two snapshots and no manifest, the newer is most likely unfinished.
        let snapshot = match &manifest {
            Some(manifest) => manifest.snapshot.map(|snapshot| (snapshot.name, Some(snapshot.end))),
            None => snapshots.first().map(|name| (*name, None)),
        };
        if let Some((name, end)) = snapshot {
            salvage.read_snapshot(disk, name, end, manifest.as_ref(), &mut lost).await?;
        }
        let Manifest { closed, logs, absorbed, bulk_files, .. } = manifest.unwrap_or_else(Manifest::empty);
        absorbed
            .iter()
            .chain(bulk_files.iter().map(|file| &file.name))
            .for_each(|name| _ = segments.remove(name));
        segments.extend(closed.iter().map(|extent| extent.name).chain(logs));
        let ends = BTreeMap::from_iter(closed.iter().map(|extent| (extent.name, extent.end)));
        salvage
            .read_logs(disk, segments.into_iter().map(|name| (name, ends.get(&name).copied())), &mut lost)
            .await?;
        Ok(salvage)
    }

    async fn read_snapshot(
        &mut self,
        disk: &impl Disk,
        name: Name,
        end: Option<u64>,
        manifest: Option<&Manifest>,
        lost: &mut impl FnMut(Loss<'_>),
    ) -> Result<()> {
        // It is in order of partition, so damage touches those from the record before it to the record after it.
        let (mut last_partition, mut damage, mut spans) = (0, 0, Vec::new());
        let mut visit = |frame: Option<&Frame<'_>>, _: &Header, damaged_bytes: u64| {
            damage += damaged_bytes.div_ceil(SHORTEST_RECORD);
            for (record, _) in frame.into_iter().flat_map(|frame| records_in(name, frame)).flatten() {
                spans.extend(
                    (damage > 0).then(|| (last_partition..=record.partition, std::mem::take(&mut damage))),
                );
                last_partition = record.partition;
                let last = &mut self.sequences[usize::from(record.partition)];
                *last = record.seq.max(*last);
                self.records.insert(record.identity(), Owned::new(&record));
            }
        };
        read_frames(disk, name, end, &mut visit, lost).await?;
        spans.extend((damage > 0).then_some((last_partition..=u8::MAX, damage)));
        manifest.into_iter().for_each(|manifest| self.sequences.clone_from(&manifest.sequences));
        for (partition, count) in spans
            .into_iter()
            .flat_map(|(partitions, count)| partitions.map(move |partition| (usize::from(partition), count)))
        {
            let last = self.sequences[partition];
            self.uncertainty[partition]
                .gaps
                .push((last + 1, if manifest.is_some() { count.min(last) } else { count }));
        }
        Ok(())
    }

    async fn read_logs(
        &mut self,
        disk: &impl Disk,
        segments: impl Iterator<Item = (Name, Option<u64>)>,
        lost: &mut impl FnMut(Loss<'_>),
    ) -> Result<()> {
        let mut seen = vec![Vec::new(); PARTITIONS];
        for (name, end) in segments {
            let mut unconfirmed = vec![0; PARTITIONS];
            let mut visit = |frame: Option<&Frame<'_>>, _: &Header, damaged_bytes: u64| {
                unconfirmed
                    .iter_mut()
                    .filter(|_| damaged_bytes > 0)
                    .for_each(|count| *count += damaged_bytes.div_ceil(SHORTEST_RECORD));
                for (record, _) in frame.into_iter().flat_map(|frame| records_in(name, frame)).flatten() {
                    let (partition, identity) = (usize::from(record.partition), record.identity());
                    unconfirmed[partition] = 0;
                    if record.seq > self.sequences[partition] {
                        seen[partition].push(record.seq);
                        if self.records.get(&identity).is_none_or(|known| known.record().seq < record.seq) {
                            self.records.insert(identity, Owned::new(&record));
                        }
                    }
                }
            };
            read_frames(disk, name, end, &mut visit, lost).await?;
            self.unconfirmed.iter_mut().zip(unconfirmed).for_each(|(total, more)| *total += more);
        }
        for (partition, mut seen) in seen.into_iter().enumerate() {
            seen.sort_unstable();
            let (last, gaps) = (&mut self.sequences[partition], &mut self.uncertainty[partition].gaps);
            for seq in seen {
                gaps.extend((seq > *last + 1).then(|| (seq, seq - *last - 1)));
                *last = seq;
            }
            gaps.push((*last + 1, self.unconfirmed[partition]));
            gaps.retain(|(_, count)| *count > 0);
        }
        Ok(())
    }

    /// How many records of a partition may be lost, if any.
    pub fn uncertainty(&self, partition: u8) -> Option<Uncertainty> {
        Some(self.uncertainty[usize::from(partition)].clone())
            .filter(|uncertainty| !uncertainty.gaps.is_empty())
    }

    /// Adds a value to what will be written.
    pub fn put<T: Value>(&mut self, partition: u8, key: &[u8], value: &T) {
        self.sequences[usize::from(partition)] += 1;
        let (seq, value) = (self.sequences[usize::from(partition)], encode(value, Vec::new()));
        let record =
            Record { partition, seq, tag: T::TAG, key, value: Some(&value), expires: None, location: None };
        self.records.insert(record.identity(), Owned::new(&record));
    }

    /// Writes a store on the empty `to`, with the records that `apply` takes. It is given them in the order of a snapshot.
    pub async fn write(
        self,
        (from, to): (&impl Disk, &impl Disk),
        salt: [u8; 16],
        mut apply: impl FnMut(Record<'_>) -> std::result::Result<(), Rejected>,
        mut lost: impl FnMut(Loss<'_>),
        report: impl FnMut(Progress),
    ) -> Result<()> {
        let live = || self.records.values().map(Owned::record).filter(|record| record.value.is_some());
        let names = self.files.keys().copied().chain(live().filter_map(|record| Some(record.location?.file)));
        let name = Name::new(Kind::Snapshot, names.map(|name| name.serial() + 1).max().unwrap_or(1));
        let mut snapshot =
            SnapshotWriter::create(to, Header { format: FORMAT, name, reserved: 0, salt }).await?;
        let (mut manifest, mut sources, mut live_bytes) =
            (Manifest::empty(), Sources::new(from), BTreeMap::<Name, u64>::new());
        for record in live() {
            match apply(record) {
                Ok(()) => snapshot.push(&record).await?,
                Err(Rejected::Malformed) => {
                    lost(Loss::Orphan(&record));
                    continue;
                }
                Err(unknown) => return Err(unknown.at(name, 0, record.tag)),
            }
            manifest.first_expiry = manifest.first_expiry.into_iter().chain(record.expires).min();
            if let Some((location, bulk)) = record.location.zip(record.bulk()) {
                *live_bytes.entry(location.file).or_default() += location.stored() as u64;
                if check_piece(&mut sources, &record, bulk).await.is_err() {
                    lost(Loss::Bulk(location.file.to_string(), &record));
                }
            }
        }
        copy_files(
            from,
            to,
            live_bytes.keys().filter_map(|name| Some((*name, *self.files.get(name)?))).collect(),
            report,
        )
        .await?;
        for (name, live) in live_bytes.into_iter().filter(|(name, _)| !name.is(Kind::Blob)) {
            if !self.files.contains_key(&name) {
                Appender::create(to, name).await?.sync().await?;
            }
            // It counts as having dead data, so the first purge rewrites it.
            let length = self.files.get(&name).copied().unwrap_or(0).max(HEADER_BYTES + live);
            manifest.bulk_files.push(BulkFile { name, length, bulk: length, live, has_records: false });
        }
        manifest.sequences = self.sequences.iter().map(|last| last + SKIPPED_SEQUENCES).collect();
        manifest.snapshot = Some(snapshot.finish().await?);
        sync_names(to).await?;
        manifest.write(to, checksum(&[&salt])).await
    }
}

/// Hands `visit` each frame of a file that is whole or can be mended, and the length of each stretch that is neither.
/// The file is known to reach `end`, if that is given.
async fn read_frames<D: Disk>(
    disk: &D,
    name: Name,
    end: Option<u64>,
    visit: &mut impl FnMut(Option<&Frame<'_>>, &Header, u64),
    lost: &mut impl FnMut(Loss<'_>),
) -> Result<()> {
    let Some(mut frames) = open_mending(disk, name, lost).await? else {
        lost(Loss::File(name.to_string()));
        let length = end.or(list(disk).await?.get(&name).copied()).unwrap_or(0);
        visit(None, &Header { format: FORMAT, name, reserved: 0, salt: [0; 16] }, length);
        return Ok(());
    };
    let (header, watermark) = (frames.header, frames.file.watermark(&frames.header).await?);
    while end.is_none_or(|end| frames.offset() < end) {
        let offset = frames.offset();
        if let Some(frame) = frames.next().await? {
            visit(Some(&frame), &header, 0);
        } else if let Some(frame) = frames.mend().await? {
            lost(Loss::Mended(name.to_string(), offset));
            visit(Some(&frame), &header, 0);
        } else {
            let goes_on = frames.skip_damage().await?;
            let damaged =
                offset..if goes_on { frames.offset() } else { end.unwrap_or(frames.offset().max(watermark)) };
            if !damaged.is_empty() {
                visit(None, &header, damaged.end - damaged.start);
                lost(Loss::Bytes(name.to_string(), damaged));
            }
            if !goes_on {
                break;
            }
        }
    }
    Ok(())
}

/// `None` if the file is missing, or more than one bit of its header is wrong.
async fn open_mending<D: Disk>(
    disk: &D,
    name: Name,
    lost: &mut impl FnMut(Loss<'_>),
) -> Result<Option<Frames<D>>> {
    let file = match File::open(disk, name, false).await {
        Err(Error::Missing { .. }) => return Ok(None),
        file => file?,
    };
    let bytes = file.read(0, HEADER_BYTES as usize).await?;
    let flipped = |bit: usize| {
        let mut bytes = bytes.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        Header::decode(&bytes, name).ok()
    };
    let header = match (Header::decode(&bytes, name), (0..8 * bytes.len()).find_map(flipped)) {
        (Ok(header), _) => Some(header),
        (Err(newer @ Error::Newer { .. }), None) if name == Name::MANIFEST => return Err(newer),
        (_, mended) => mended.inspect(|_| lost(Loss::Mended(name.to_string(), 0))),
    };
    Ok(header.map(|header| Frames::with_header(file, header)))
}
