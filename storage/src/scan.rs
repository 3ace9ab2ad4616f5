//! Finds where each log ends, and tells a torn tail from damage. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};

use crate::bulk::{Bulk, Location};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{File, HEADER_BYTES, Input, Kind, Name, list};
use crate::frame::{Content, Frames, Tail};
use crate::manifest::{Extent, Manifest};
use crate::record::records_in;

/// A batch that was being written when the process or the machine stopped.
pub(crate) struct TornTail {
    pub(crate) file: Name,
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
}

/// The state that a store's files are in.
pub(crate) struct Scan {
    /// The manifest as found.
    pub(crate) found: Manifest,
    /// The manifest with every log closed at its last whole batch.
    pub(crate) settled: Manifest,
    pub(crate) files: BTreeMap<Name, u64>,
    /// The last batch of each segment that was open, and where it starts.
    pub(crate) last_batches: Vec<(Extent, u64)>,
    pub(crate) torn: Vec<TornTail>,
    pub(crate) last_ticket: u64,
    visited: BTreeSet<Name>,
}

impl Scan {
    /// Scans the store, leaving out batches whose ticket is above `last_ticket`.
    pub(crate) async fn run(disk: &impl Disk, last_ticket: u64) -> Result<Self> {
        let files = list(disk).await?;
        let found = Manifest::read(disk).await?;
        let mut scan = Self {
            settled: Manifest { logs: Vec::new(), ..found.clone() },
            visited: found
                .closed
                .iter()
                .map(|extent| extent.name)
                .chain(found.absorbed.iter().copied())
                .chain(found.bulk_files.iter().map(|file| file.name))
                .collect(),
            found,
            files,
            last_batches: Vec::new(),
            torn: Vec::new(),
            last_ticket: 0,
        };
        // Segments are checked for data before the logs are followed: a running server writes to a
        // segment only after linking it, so whatever has data now is bound to be reached.
        let mut with_data = Vec::new();
        for &name in scan.files.keys().filter(|name| name.is(Kind::Segment) && !scan.visited.contains(name)) {
            if starts_with_data(disk, name).await? {
                with_data.push(name);
            }
        }
        for first in scan.found.logs.clone() {
            let mut next = Some(first);
            while let Some(name) = next {
                next = scan.follow(disk, name, last_ticket).await?;
            }
        }
        if let Some(stray) = with_data.iter().find(|name| !scan.visited.contains(name)) {
            let reason =
                "it holds records but no log leads to it, so the end of the segment before it is lost";
            return Err(Error::damaged(stray, HEADER_BYTES, reason));
        }
        Ok(scan)
    }

    /// Reads one segment of an open log, and returns the next.
    async fn follow(&mut self, disk: &impl Disk, name: Name, last_ticket: u64) -> Result<Option<Name>> {
        if !self.visited.insert(name) {
            return Err(Error::damaged(name, 0, "two logs lead to it"));
        }
        let mut frames = Frames::open(disk, name).await?;
        let watermark = frames.file.watermark(&frames.header).await?;
        // The last two batches, each with where it starts, and the bulk data of the very last frame.
        let (mut batches, mut pieces) = ([None; 2], Vec::new());
        let mut suspect = None;
        let next = loop {
            let offset = frames.offset();
            match frames.next().await? {
                Some(frame) if frame.content == Content::Next => break Input(frame.payload).u64().map(Name),
                Some(frame) => {
                    pieces.clear();
                    if frame.content.has_records() && frame.ticket <= last_ticket {
                        batches = [batches[1], Some((Extent { name, end: frame.end }, offset, frame.ticket))];
                        if frame.content == Content::Bulk && frame.end > watermark {
                            let records = records_in(name, &frame).flatten();
                            pieces.extend(
                                records.filter_map(|(record, _)| record.bulk().zip(record.piece_location())),
                            );
                        }
                    }
                }
                None if offset < watermark => {
                    return Err(Error::damaged(
                        name,
                        offset,
                        "a batch that was acknowledged is cut short, or its checksum is wrong",
                    ));
                }
                None => match frames.tail().await? {
                    Tail::Clean => break None,
                    Tail::Torn(bytes) => {
                        self.torn.push(TornTail { file: name, offset, bytes });
                        break None;
                    }
                    // A running server may have written both frames since we looked: look again.
                    Tail::Continues if suspect.replace(offset) != Some(offset) => {}
                    Tail::Continues => {
                        return Err(Error::damaged(
                            name,
                            offset,
                            "a batch's checksum is wrong, and later ones are whole",
                        ));
                    }
                },
            }
        };
        // Compaction cuts a segment that has been closed down to what it holds.
        if next.is_none() || !frames.file.read(frames.offset(), 1).await?.is_empty() {
            frames.file.read_exactly(frames.header.reserved.saturating_sub(1), 1).await?;
        }
        if let Some((extent, offset, _)) = batches[1].filter(|_| next.is_none())
            && !are_whole(&frames.file, pieces).await?
        {
            self.torn.push(TornTail { file: name, offset, bytes: extent.end - offset });
            batches[1] = batches[0];
        }
        if let Some((extent, offset, ticket)) = batches[1] {
            self.last_ticket = self.last_ticket.max(ticket);
            self.settled.closed.push(extent);
            self.last_batches.push((extent, offset));
        } else {
            // It may start with a frame whose bulk data is torn. If it outlasts a crash, it must not be taken for a stray.
            self.settled.absorbed.push(name);
        }
        Ok(next)
    }
}

/// A frame's checksum leaves out its bulk data, so the last frame may be torn there alone.
async fn are_whole<D: Disk>(file: &File<D>, pieces: Vec<(Bulk, Location)>) -> Result<bool> {
    for (bulk, location) in pieces {
        match bulk.read(file, location).await {
            Err(Error::Damaged { .. }) => return Ok(false),
            outcome => drop(outcome?),
        }
    }
    Ok(true)
}

/// Whether a segment has been used. One that is half made, or was just removed, has not.
async fn starts_with_data(disk: &impl Disk, name: Name) -> Result<bool> {
    match Frames::open(disk, name).await {
        Ok(mut frames) => Ok(frames.next().await?.is_some()),
        Err(error @ Error::Io { .. }) => Err(error),
        Err(_) => Ok(false),
    }
}
