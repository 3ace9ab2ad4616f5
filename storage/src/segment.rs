//! Makes segments ready ahead of need, and reads finished ones.

use std::sync::atomic::Ordering::Relaxed;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, File, Header, Kind, Name, available, sync_names};
use crate::frame::Frames;
use crate::manifest::Extent;
use crate::record::{Record, records_in};
use crate::{Options, Store};

const MIN_SEGMENT_BYTES: u64 = 256;

impl Store {
    /// Keeps a spare segment ready for each log, so that a commit never waits for one.
    pub async fn provision(&self, disk: &impl Disk) -> Result<()> {
        while self.0.spares.lock().len() < self.0.options.logs {
            // The last of a disk's room is for whichever log needs it.
            if available(disk).await? < self.0.options.segment_bytes {
                return Err(Error::io("a spare segment", std::io::ErrorKind::StorageFull.into()));
            }
            let spare = self.new_segment(disk).await?;
            self.0.spares.lock().push(spare);
        }
        Ok(())
    }

    /// Writes a segment full of zeros. A commit then changes neither its length nor its blocks, so `fdatasync` has no
    /// metadata to flush. While batches are large that saves less than the zeros cost, and the room is only set aside.
    ///
    /// On a disk that is low, segments are short.
    pub(crate) async fn new_segment(&self, disk: &impl Disk) -> Result<Header> {
        let Options { segment_bytes, logs, .. } = self.0.options;
        let short = (segment_bytes / (4 * logs as u64)).max(MIN_SEGMENT_BYTES);
        let has_room = available(disk).await? >= self.kept_free().saturating_add(segment_bytes);
        let header = self.new_file(Kind::Segment, if has_room { segment_bytes } else { short });
        self.account(header.name, header.reserved);
        let write = async {
            let mut file = Appender::create(disk, header.name).await?;
            file.append(&header.encode()).await?;
            file.extend_to(header.reserved, !self.0.has_large_batches.load(Relaxed)).await?;
            file.sync().await?;
            sync_names(disk).await
        };
        let written = write.await;
        if written.is_err() {
            // Nothing refers to it, and its room may be needed at once.
            let _ = disk.remove(&header.name.to_string()).await;
            self.discard([header.name]);
        }
        written.map(|()| header)
    }
}

/// Hands each record of a finished segment to `visit`.
pub(crate) async fn read_records(
    disk: &impl Disk,
    extent: Extent,
    mut visit: impl FnMut(Record<'_>),
) -> Result<()> {
    let mut frames = Frames::open(disk, extent.name).await?;
    while let Some(frame) = frames.next_before(extent.end).await? {
        records_in(extent.name, &frame).try_for_each(|record| record.map(|(record, _)| visit(record)))?;
    }
    Ok(())
}

/// Overwrites the records of a segment that is now kept only for its bulk data, since some may be of deleted values.
/// Says whether that could be done: not in format 1, and not after damage or an interrupted try.
pub(crate) async fn erase_records(disk: &impl Disk, name: Name, length: u64) -> Result<bool> {
    let mut frames = match Frames::open(disk, name).await {
        Ok(frames) if frames.header.format > 1 => frames,
        Ok(_) | Err(Error::Damaged { .. } | Error::Newer { .. }) => return Ok(false),
        Err(error) => return Err(error),
    };
    let file = File::open(disk, name, true).await?;
    while let Some(frame) = frames.next().await? {
        file.write(frame.end - frame.payload.len() as u64, vec![0; frame.payload.len()]).await?;
    }
    file.sync().await.map(|()| frames.offset() >= length)
}
