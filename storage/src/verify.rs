//! Checks a store, even while a server is writing to it. Its memory does not grow with the store.
//!
//! The caller holds [`crate::Lock::pin`], so that the server removes no file meanwhile.

use crate::backup::Progress;
use crate::bulk::Bulk;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{File, Name};
use crate::pack::Sources;
use crate::record::{Record, Rejected};
use crate::recovery::replay;
use crate::scan::Scan;

/// What a check found in good order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// Records in the snapshot and the logs.
    pub records: u64,
    /// Bytes of bulk data.
    pub bulk_bytes: u64,
    /// Logs that end in an unfinished batch, which the next start drops.
    pub torn_tails: usize,
}

/// Reads everything that recovery or a reader would, changing nothing. `apply` gets every record.
pub async fn verify(
    disk: &impl Disk,
    apply: impl FnMut(Record<'_>) -> std::result::Result<(), Rejected>,
    report: impl FnMut(Progress),
) -> Result<Summary> {
    let mut first = None;
    let summary = verify_all(disk, apply, report, |error, _| _ = first.get_or_insert(error)).await?;
    first.map_or(Ok(summary), Err)
}

/// As [`verify`], going on past bulk data that is damaged or missing, which fails only its own readers.
/// `damaged` is told of each such piece, and of its record.
pub async fn verify_all(
    disk: &impl Disk,
    mut apply: impl FnMut(Record<'_>) -> std::result::Result<(), Rejected>,
    mut report: impl FnMut(Progress),
    mut damaged: impl FnMut(Error, &Record<'_>),
) -> Result<Summary> {
    let Scan { settled: manifest, torn, files, .. } = Scan::run(disk, u64::MAX).await?;
    for file in &manifest.bulk_files {
        File::open(disk, file.name, false).await?;
    }
    let (mut summary, mut sources) =
        (Summary { torn_tails: torn.len(), ..Summary::default() }, Sources::new(disk));
    let mut progress = Progress { step: "checking", done: 0, total: files.values().sum() };
    let mut check = async |record: &Record<'_>, bulk: Bulk| {
        match check_piece(&mut sources, record, bulk).await {
            Err(error @ (Error::Damaged { .. } | Error::Missing { .. })) => damaged(error, record),
            outcome => outcome?,
        }
        summary.bulk_bytes += bulk.size() as u64;
        Ok::<_, Error>(())
    };
    let mut records = 0;
    let visit = async |record: Record<'_>, _: Name| {
        if let Some(bulk) = record.piece_location().and(record.bulk()) {
            check(&record, bulk).await?;
            progress.done += bulk.size() as u64;
        }
        (records, progress.done) = (records + 1, progress.done + record.encoded_size());
        report(progress);
        Ok(apply(record))
    };
    // A blob goes as soon as it is deleted, so only those that are left at the end are looked for.
    for cursor in replay(disk, &manifest, visit).await? {
        for (identity, &blob) in &cursor.blobs {
            check(&Record::of_blob(identity, blob), Bulk::new(0, 0, blob)).await?;
            progress.done += u64::from(blob.length);
            report(progress);
        }
    }
    Ok(Summary { records, ..summary })
}

/// Checks the bulk data of a record that has some.
pub(crate) async fn check_piece<D: Disk>(
    sources: &mut Sources<'_, D>,
    record: &Record<'_>,
    bulk: Bulk,
) -> Result<()> {
    let location = record.location.expect("it has bulk data");
    let data = bulk.check(sources.read(location).await?.into());
    data.map(drop)
        .ok_or_else(|| Error::damaged(location.file, location.offset.into(), "bulk data's checksum is wrong"))
}
