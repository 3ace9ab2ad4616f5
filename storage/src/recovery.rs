//! Opens a store: replays what it holds, and makes it ready for writing.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{File, HEADER_BYTES, Kind, Name, checksum, list};
use crate::frame::Frames;
use crate::index::IndexBuilder;
use crate::manifest::{Extent, Manifest};
use crate::record::{Record, Rejected, records_in};
use crate::reserve::{self, Claim};
use crate::scan::{Scan, TornTail};
use crate::store::Stream;
use crate::{Cursor, Options, PARTITIONS, Store};

/// A store that has been recovered.
pub struct Opened {
    /// The store.
    pub store: Store,
    /// Each partition's cursor, in order.
    pub cursors: Vec<Cursor>,
}

/// Opens the store on `disk`, making one if it is empty, and hands `apply` every record.
///
/// The snapshot's values come first, by partition, protocol, kind and key. Later changes follow in
/// the order that each partition made them. Values that have expired may be among them.
pub async fn open(
    disk: &impl Disk,
    options: Options,
    mut apply: impl FnMut(Record<'_>) -> std::result::Result<(), Rejected>,
) -> Result<Opened> {
    match Manifest::read(disk).await {
        Err(Error::Missing { .. }) if list(disk).await?.is_empty() => {
            Manifest::empty().write(disk, checksum(&[&options.entropy])).await?
        }
        found => drop(found?),
    }
    let scan = Scan::run(disk, u64::MAX).await?;
    let (mut index, mut logged_bulk) = (IndexBuilder::new(), 0);
    let cursors = replay(disk, &scan.settled, async |record, file| {
        if let Some(piece) = record.piece_location() {
            index.push(record.partition, record.seq, piece);
            logged_bulk += if file.is(Kind::Segment) { piece.stored() as u64 } else { 0 };
        }
        Ok(apply(record))
    })
    .await?;
    for TornTail { file, offset, bytes } in &scan.torn {
        tracing::warn!(%file, offset, bytes, "dropping a batch that was never completed. It was not acknowledged, unless the disk has damaged the last 200 ms of writes");
    }
    let next_serial = scan
        .files
        .keys()
        .chain(&scan.found.absorbed)
        .chain(blobs(&cursors))
        .map(|name| name.serial() + 1)
        .max();
    let store = Store::new(options, next_serial.unwrap_or(1), reserve::find(disk).await?);
    store.0.index.replace(index, &[u64::MAX; PARTITIONS]);
    store.0.logged_bulk.store(logged_bulk, Relaxed);
    repair(disk, &store, scan, &cursors).await?;
    start_logs(disk, &store).await?;
    store.measure(disk).await?;
    Ok(Opened { store, cursors })
}

/// Reads the snapshot and the closed segments of `manifest`, and gives each partition's cursor.
/// `apply` gets each record with its file.
pub(crate) async fn replay(
    disk: &impl Disk,
    manifest: &Manifest,
    mut apply: impl AsyncFnMut(Record<'_>, Name) -> Result<std::result::Result<(), Rejected>>,
) -> Result<Vec<Cursor>> {
    let mut cursors: Vec<_> = (0..=u8::MAX).map(Cursor::new).collect();
    let mut expected = manifest.sequences.clone();
    for &Extent { name, end } in manifest.snapshot.iter().chain(&manifest.closed) {
        let mut frames = Frames::open(disk, name).await?;
        while let Some(frame) = frames.next_before(end).await? {
            for record in records_in(name, &frame) {
                let (record, offset) = record?;
                let partition = usize::from(record.partition);
                if name.is(Kind::Segment) {
                    expected[partition] += 1;
                    if record.seq != expected[partition] {
                        let (due, found) = (expected[partition], record.seq);
                        let reason = format!("partition {partition} has record {found} where {due} is due");
                        return Err(Error::damaged(name, offset, reason));
                    }
                }
                cursors[partition].advance(&record);
                apply(record, name).await?.map_err(|rejected| rejected.at(name, offset, record.tag))?;
            }
        }
    }
    cursors.iter_mut().zip(expected).for_each(|(cursor, seq)| cursor.seq = seq);
    Ok(cursors)
}

fn blobs(cursors: &[Cursor]) -> impl Iterator<Item = &Name> {
    cursors.iter().flat_map(|cursor| cursor.blobs.values().map(|blob| &blob.file))
}

/// Closes the last run's logs for good, and removes what it left half done.
async fn repair(disk: &impl Disk, store: &Store, scan: Scan, cursors: &[Cursor]) -> Result<()> {
    let manifest = scan.settled;
    let extents = manifest.snapshot.iter().chain(&manifest.closed).map(|extent| extent.name);
    let mut needed: BTreeSet<Name> =
        extents.chain(manifest.bulk_files.iter().map(|file| file.name)).collect();
    if let Some(missing) = needed.iter().find(|name| !scan.files.contains_key(name)) {
        return Err(Error::Missing { file: missing.to_string() });
    }
    needed.extend(blobs(cursors));
    for &blob in blobs(cursors).filter(|blob| !scan.files.contains_key(blob)) {
        tracing::error!(file = %blob, "a file of bulk data is missing; whoever reads it gets an error");
        store.account(blob, 0);
    }
    // A log's last batch may have been read from the page cache alone. If its sync failed, the
    // kernel even thinks that it is written, so it is written again before it is synced.
    for (extent, start) in scan.last_batches {
        let file = File::open(disk, extent.name, true).await?;
        let mut batch = file.read_exactly(start, (extent.end - start) as usize).await?;
        store.with_reserve(disk, Claim::Restart, async || file.commit(start, &mut batch).await).await?;
    }
    scan.files.iter().for_each(|(&name, &length)| store.account(name, length));
    store.discard(scan.files.into_keys().filter(|name| !needed.contains(name)));
    store.0.logged.store(manifest.closed.iter().map(|extent| extent.end - HEADER_BYTES).sum(), Relaxed);
    store.settle(disk, manifest).await
}

async fn start_logs(disk: &impl Disk, store: &Store) -> Result<()> {
    let mut manifest = store.0.manifest.lock().clone();
    manifest.absorbed.clear();
    for _ in 0..store.0.options.logs {
        let head =
            store.with_reserve(disk, Claim::Restart, async || store.new_segment(disk).await).await?.name;
        manifest.logs.push(head);
        store.0.streams.lock().push(Stream {
            closed: Vec::new(),
            head,
            is_finished: false,
            roll_wanted: false,
        });
    }
    store.with_reserve(disk, Claim::Restart, async || manifest.write(disk, store.salt()).await).await?;
    *store.0.manifest.lock() = manifest;
    Ok(())
}
