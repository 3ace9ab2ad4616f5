//! Checksummed frames, which segments, snapshots and the manifest are made of.
//!
//! A frame's checksum covers the file's salt, the frame's offset and the checksum before it, so
//! stale or misplaced bytes never validate. It leaves out bulk data, each piece of which has its own.

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Checksum, File, Header, Input, Name, checksum};

pub(crate) const FRAME_HEAD: usize = 48;
/// The head of a frame with bulk data is followed by the length of that.
pub(crate) const BULK_HEAD: usize = FRAME_HEAD + size_of::<u32>();
const SUMMED_HEAD: usize = FRAME_HEAD - size_of::<Checksum>();
const MARKER: [u8; 3] = *b"\xf5SB";
/// Far above any batch. It keeps a damaged length from being believed.
const MAX_PAYLOAD: usize = 1 << 30;
const READ_AHEAD: usize = 32 * 1024;
const MAX_READ: usize = 1024 * 1024;
/// A longer frame is not searched for a flipped bit, which takes time by the square of its length.
const MAX_MENDED_BYTES: usize = 128 * 1024;

/// What a frame's payload is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// Records, or in the manifest its one value.
    Data = 1,
    /// The name of the segment where this log goes on.
    Next = 2,
    /// Nothing. In format 1 it shows that the frame before it was completed.
    Mark = 3,
    /// The length of some bulk data, that data, and then records.
    Bulk = 4,
}

impl Content {
    pub(crate) fn has_records(self) -> bool {
        matches!(self, Self::Data | Self::Bulk)
    }
}

/// The end of a file's frames so far.
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    salt: [u8; 16],
    last: Checksum,
    pub(crate) offset: u64,
}

impl Chain {
    pub(crate) fn new(header: &Header) -> Self {
        Self { salt: header.salt, last: Checksum::default(), offset: header.frames_start() }
    }

    /// Fills in the first [`FRAME_HEAD`] bytes of `frame`, making it the next in the chain.
    pub(crate) fn seal(&mut self, frame: &mut [u8], content: Content, ticket: u64) {
        let length = frame.len() - FRAME_HEAD;
        assert!(length <= MAX_PAYLOAD, "batches are bounded");
        frame[..3].copy_from_slice(&MARKER);
        frame[3] = content as u8;
        frame[4..8].copy_from_slice(&(length as u32).to_le_bytes());
        frame[8..16].copy_from_slice(&ticket.to_le_bytes());
        frame[16..SUMMED_HEAD].copy_from_slice(&self.last);
        let head = Head::parse(frame).expect("it has just been written");
        self.last = self.checksum(self.offset, &head, &frame[head.payload_at..]);
        frame[SUMMED_HEAD..FRAME_HEAD].copy_from_slice(&self.last);
        self.offset += frame.len() as u64;
    }

    /// The next frame in the chain, holding `payload`.
    pub(crate) fn frame(&mut self, payload: &[u8], content: Content, ticket: u64) -> Vec<u8> {
        let mut frame = [&[0; FRAME_HEAD], payload].concat();
        self.seal(&mut frame, content, ticket);
        frame
    }

    fn checksum(&self, offset: u64, head: &Head, payload: &[u8]) -> Checksum {
        let bulk_length = (head.payload_at.saturating_sub(BULK_HEAD) as u32).to_le_bytes();
        let bulk_length = if head.content == Content::Bulk { &bulk_length[..] } else { &[] };
        checksum(&[&self.salt, &offset.to_le_bytes(), &head.summed, bulk_length, payload])
    }

    /// The head of the frame that `bytes` start with, if one was written at `offset` of this file.
    fn check(&self, offset: u64, bytes: &[u8]) -> Option<Head> {
        Head::parse(bytes).filter(|head| {
            bytes
                .get(head.payload_at..head.end)
                .is_some_and(|payload| self.checksum(offset, head, payload) == head.checksum)
        })
    }
}

struct Head {
    content: Content,
    /// Where the part that the checksum covers starts and ends, from the start of the frame.
    payload_at: usize,
    end: usize,
    ticket: u64,
    previous: Checksum,
    checksum: Checksum,
    summed: [u8; SUMMED_HEAD],
}

impl Head {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes.strip_prefix(&MARKER)?);
        let [code] = input.array()?;
        let content = [Content::Data, Content::Next, Content::Mark, Content::Bulk]
            .into_iter()
            .find(|known| *known as u8 == code)?;
        let end = FRAME_HEAD + Some(input.u32()? as usize).filter(|length| *length <= MAX_PAYLOAD)?;
        let (ticket, previous, checksum) = (input.u64()?, input.array()?, input.array()?);
        let payload_at =
            if content == Content::Bulk { BULK_HEAD + input.u32()? as usize } else { FRAME_HEAD };
        (payload_at <= end).then_some(Self {
            content,
            payload_at,
            end,
            ticket,
            previous,
            checksum,
            summed: *bytes.first_chunk()?,
        })
    }
}

/// A frame that has been read and checked, apart from its bulk data.
pub(crate) struct Frame<'a> {
    pub(crate) content: Content,
    /// Orders the frames of all logs in one run by when they were sealed.
    pub(crate) ticket: u64,
    /// Where the frame starts and ends in its file.
    pub(crate) offset: u64,
    pub(crate) end: u64,
    /// What follows any bulk data.
    pub(crate) payload: &'a [u8],
}

/// What follows the last frame that could be read.
pub(crate) enum Tail {
    Clean,
    /// This many bytes of a frame that was never completed.
    Torn(u64),
    /// A good frame, so the bad bytes before it had been completed.
    Continues,
}

/// Reads a file's frames in order.
pub(crate) struct Frames<D: Disk> {
    pub(crate) file: File<D>,
    pub(crate) header: Header,
    chain: Chain,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl<D: Disk> Frames<D> {
    pub(crate) async fn open(disk: &D, name: Name) -> Result<Self> {
        let file = File::open(disk, name, false).await?;
        let header = file.header().await?;
        Ok(Self::with_header(file, header))
    }

    pub(crate) fn with_header(file: File<D>, header: Header) -> Self {
        Self { file, header, chain: Chain::new(&header), buffer: Vec::new(), buffer_offset: 0 }
    }

    /// Where the next frame would start.
    pub(crate) fn offset(&self) -> u64 {
        self.chain.offset
    }

    /// The next frame, unless the bytes there are not one.
    pub(crate) async fn next(&mut self) -> Result<Option<Frame<'_>>> {
        let chain = self.chain;
        let Some(head) = Head::parse(self.read(chain.offset, BULK_HEAD).await?) else { return Ok(None) };
        let (start, length) = (chain.offset + head.payload_at as u64, head.end - head.payload_at);
        let payload = self.read(start, length).await?;
        let is_good =
            head.previous == chain.last && chain.checksum(chain.offset, &head, payload) == head.checksum;
        Ok(is_good.then(|| self.pass(&head)))
    }

    /// Moves past a good frame, whose payload is in the buffer.
    fn pass(&mut self, head: &Head) -> Frame<'_> {
        let offset = self.chain.offset;
        (self.chain.last, self.chain.offset) = (head.checksum, offset + head.end as u64);
        let start = (offset + head.payload_at as u64 - self.buffer_offset) as usize;
        let payload = &self.buffer[start..][..head.end - head.payload_at];
        Frame { content: head.content, ticket: head.ticket, offset, end: self.chain.offset, payload }
    }

    /// The next frame of a file whose frames are known to reach `end`.
    pub(crate) async fn next_before(&mut self, end: u64) -> Result<Option<Frame<'_>>> {
        let (name, offset) = (self.file.name, self.offset());
        if offset >= end {
            return Ok(None);
        }
        let frame = self.next().await?;
        frame
            .map(Some)
            .ok_or_else(|| Error::damaged(name, offset, "a frame is cut short or its checksum is wrong"))
    }

    /// Examines the rest of the file. The next frame is afterwards read afresh.
    pub(crate) async fn tail(&mut self) -> Result<Tail> {
        let chain = self.chain;
        let rest = self.read(chain.offset, usize::MAX).await?;
        let tail = match written_length(rest) {
            0 => Tail::Clean,
            length if (1..length).any(|at| chain.check(chain.offset + at as u64, &rest[at..]).is_some()) => {
                Tail::Continues
            }
            length => Tail::Torn(length as u64),
        };
        self.buffer = Vec::new();
        Ok(tail)
    }

    /// Where [`Frames::next`] has found nothing: the frame that was there, if one flipped bit is all that is wrong.
    pub(crate) async fn mend(&mut self) -> Result<Option<Frame<'_>>> {
        let chain = self.chain;
        let head = Head::parse(self.read(chain.offset, BULK_HEAD).await?);
        let payload =
            head.map(|head| head.payload_at..head.end).filter(|payload| payload.len() <= MAX_MENDED_BYTES);
        // The bit may be in a length, so a good deal more than the frame seems to have is read.
        let wanted = payload.as_ref().map_or(0, |payload| payload.end).max(64 * MAX_READ);
        let available = self.read(chain.offset, wanted).await?.len();
        let bytes = &mut self.buffer[(chain.offset - self.buffer_offset) as usize..];
        let suspects = (0..BULK_HEAD).chain(payload.unwrap_or_default()).filter(|at| *at < available);
        let mended = suspects.flat_map(|at| (0..8).map(move |bit| (at, 1 << bit))).find_map(|(at, bit)| {
            bytes[at] ^= bit;
            chain.check(chain.offset, bytes).or_else(|| {
                bytes[at] ^= bit;
                None
            })
        });
        Ok(mended.map(|head| self.pass(&head)))
    }

    /// Moves on to the next good frame, and says whether there is one. Failing that, it moves past all that was written.
    pub(crate) async fn skip_damage(&mut self) -> Result<bool> {
        let chain = self.chain;
        let (mut start, mut written_end) = (chain.offset + 1, chain.offset);
        loop {
            let window = self.read(start, MAX_READ + BULK_HEAD).await?;
            let is_last = window.len() <= MAX_READ;
            if let length @ 1.. = written_length(window) {
                written_end = start + length as u64;
            }
            let places = (0..window.len().min(MAX_READ))
                .filter_map(|at| Some((start + at as u64, Head::parse(&window[at..])?)));
            for (offset, head) in Vec::from_iter(places) {
                let payload = self.read(offset + head.payload_at as u64, head.end - head.payload_at).await?;
                if chain.checksum(offset, &head, payload) == head.checksum {
                    (self.chain.offset, self.chain.last) = (offset, head.previous);
                    return Ok(true);
                }
            }
            if is_last {
                self.chain.offset = written_end;
                return Ok(false);
            }
            start += MAX_READ as u64;
        }
    }

    /// The `length` bytes at `offset`, or fewer at the end of the file.
    async fn read(&mut self, offset: u64, length: usize) -> Result<&[u8]> {
        if !(self.buffer_offset..=self.buffer_offset + self.buffer.len() as u64).contains(&offset) {
            (self.buffer, self.buffer_offset) = (Vec::new(), offset);
        }
        loop {
            let skipped = (offset - self.buffer_offset) as usize;
            let missing = length.saturating_sub(self.buffer.len() - skipped);
            if missing == 0 {
                return Ok(&self.buffer[skipped..][..length]);
            }
            self.buffer.drain(..skipped);
            self.buffer_offset = offset;
            let wanted = missing.saturating_add(READ_AHEAD).min(MAX_READ);
            let more = self.file.read(offset + self.buffer.len() as u64, wanted).await?;
            self.buffer.extend_from_slice(&more);
            if more.len() < wanted {
                return Ok(&self.buffer[..length.min(self.buffer.len())]);
            }
        }
    }
}

/// The length of `bytes` without the zeros at their end.
fn written_length(bytes: &[u8]) -> usize {
    let zeros = [0; 4096];
    let blocks = bytes.chunks(zeros.len()).rposition(|block| block != &zeros[..block.len()]);
    let written = bytes.get(..blocks.map_or(0, |last| (last + 1) * zeros.len())).unwrap_or(bytes);
    written.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}
