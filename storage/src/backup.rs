//! Copies a store, even while a server is writing to it.
//!
//! The caller holds [`crate::Lock::pin`], so that the server removes no file meanwhile.

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, File, HEADER_BYTES, Kind, Name, checksum, sync_names};
use crate::manifest::Manifest;
use crate::recovery::replay;
use crate::scan::Scan;

const COPY_BYTES: u64 = 4 * 1024 * 1024;

/// How far a long step has got, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// What is being done.
    pub step: &'static str,
    /// Bytes so far.
    pub done: u64,
    /// Bytes in all.
    pub total: u64,
}

/// Copies the store on `from` to the empty `to`, with everything acknowledged before this call.
pub async fn backup(from: &impl Disk, to: &impl Disk, mut report: impl FnMut(Progress)) -> Result<()> {
    // Logs are read one after another while they grow, so a later one could show the consequence
    // of a change that an earlier one does not show. A change is durable before any consequence of
    // it is sealed. So the second scan, cut at the last ticket that the first saw, has no such gap.
    let first = Scan::run(from, u64::MAX).await?;
    let second = Scan::run(from, first.last_ticket).await?;
    let manifest = Manifest { absorbed: Vec::new(), ..second.settled };

    let cursors = replay(from, &manifest, async |_, _| Ok(Ok(()))).await?;
    let blobs = cursors.iter().flat_map(|cursor| cursor.blobs.values());
    let mut files: Vec<_> = blobs.map(|blob| (blob.file, HEADER_BYTES + blob.stored() as u64)).collect();
    files.extend(manifest.bulk_files.iter().map(|file| (file.name, file.length)));
    files.extend(manifest.snapshot.iter().chain(&manifest.closed).map(|extent| (extent.name, extent.end)));
    copy_files(from, to, files, &mut report).await?;
    // Tickets start again with each run, so the cut means nothing if another run has begun.
    if first.found != Manifest::read(from).await? {
        return Err(Error::Interrupted);
    }
    sync_names(to).await?;
    manifest.write(to, checksum(&[b"backup"])).await
}

/// Copies each file up to its given length. A file that is short, or a blob that is missing, stays so.
pub(crate) async fn copy_files(
    from: &impl Disk,
    to: &impl Disk,
    mut files: Vec<(Name, u64)>,
    mut report: impl FnMut(Progress),
) -> Result<()> {
    files.sort_unstable();
    let mut progress =
        Progress { step: "copying", done: 0, total: files.iter().map(|(_, length)| length).sum() };
    for (name, length) in files {
        let source = match File::open(from, name, false).await {
            Err(Error::Missing { .. }) if name.is(Kind::Blob) => continue,
            source => source?,
        };
        let mut copy = Appender::create(to, name).await?;
        while let bytes @ [_, ..] =
            &source.read(copy.length(), (length - copy.length()).min(COPY_BYTES) as usize).await?[..]
        {
            copy.append(bytes).await?;
            progress.done += bytes.len() as u64;
            report(progress);
        }
        copy.sync().await?;
    }
    Ok(())
}
