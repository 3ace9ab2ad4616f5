//! One core's log: a chain of segments, with one frame in flight.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::disk::Disk;
use crate::error::Result;
use crate::file::{File, HEADER_BYTES, Header};
use crate::frame::{Chain, Content, FRAME_HEAD};
use crate::manifest::Extent;
use crate::reserve::Claim;
use crate::{Batch, Store};

/// Room kept at the end of a segment for the frame that names the next segment.
pub(crate) const CLOSING_BYTES: u64 = FRAME_HEAD as u64 + 8;
/// With batches this long on average, a sync's own cost hardly counts.
const LARGE_BATCH_BYTES: u64 = 32 * 1024;

/// The writing end of one log.
///
/// After [`Error::Unsynced`](crate::Error::Unsynced) it must not be used again. After any other error, the same call
/// may be repeated, or the log finished.
pub struct Log<D: Disk> {
    store: Store,
    disk: D,
    stream: usize,
    head: Segment<D>,
    /// The segment that the log is moving to. Once the head may name it, nothing else may follow there.
    next: Option<Segment<D>>,
}

struct Segment<D: Disk> {
    file: File<D>,
    header: Header,
    chain: Chain,
    batches: u64,
    watermark: u64,
    is_watermark_synced: bool,
}

impl<D: Disk> Segment<D> {
    fn new(file: File<D>, header: Header) -> Self {
        let chain = Chain::new(&header);
        Self { file, header, chain, batches: 0, watermark: chain.offset, is_watermark_synced: true }
    }

    fn extent(&self) -> Extent {
        Extent { name: self.file.name, end: self.chain.offset }
    }
}

impl<D: Disk> Log<D> {
    /// Takes up the store's log number `stream`. Each is taken up once.
    pub async fn open(store: Store, disk: D, stream: usize) -> Result<Self> {
        let head = store.0.streams.lock()[stream].head;
        let file = File::open(&disk, head, true).await?;
        let header = file.header().await?;
        Ok(Self { store, disk, stream, head: Segment::new(file, header), next: None })
    }

    /// Makes `batch` durable, and empties it.
    pub async fn append(&mut self, batch: &mut Batch) -> Result<()> {
        let end = self.head.chain.offset + (FRAME_HEAD + batch.len()) as u64;
        // A batch longer than a whole segment goes in an empty one, which grows.
        if self.next.is_some() || (self.head.batches > 0 && end + CLOSING_BYTES > self.head.header.reserved) {
            self.roll().await?;
        }
        let (start, (frame, content)) = (self.head.chain.offset, batch.frame());
        self.head.chain = self.commit(frame, content).await?;
        let (shared, Extent { name, end }) = (&self.store.0, self.head.extent());
        shared.logged.fetch_add(end - if self.head.batches == 0 { HEADER_BYTES } else { start }, Relaxed);
        shared.logged_bulk.fetch_add(batch.bulk_bytes() as u64, Relaxed);
        self.head.batches += 1;
        if end > self.head.header.reserved {
            self.store.account(name, end);
        }
        for &(bulk, offset) in &batch.inline {
            let offset = u32::try_from(start + u64::from(offset)).expect("segments and batches are bounded");
            shared.index.push(bulk, name, offset);
        }
        self.store.discard(batch.released.iter().copied());
        batch.clear();
        Ok(())
    }

    /// Does what is due between batches. Call it a few times a second.
    pub async fn tend(&mut self) -> Result<()> {
        if self.store.0.streams.lock()[self.stream].roll_wanted {
            let rolled = if self.head.batches > 0 { self.roll().await } else { Ok(()) };
            self.store.0.streams.lock()[self.stream].roll_wanted = false;
            rolled?;
        }
        // Recovery cannot tell damage at the end of a log from a torn write. So the start of the segment, which is
        // in another block, says how far it is known to be durable. A busy log's next commit syncs that.
        let Segment { file, header, chain, watermark, is_watermark_synced, .. } = &mut self.head;
        if *watermark < chain.offset {
            file.write(HEADER_BYTES, header.watermark(chain.offset)).await?;
            (*watermark, *is_watermark_synced) = (chain.offset, false);
        } else if !std::mem::replace(is_watermark_synced, true) {
            file.sync().await?;
        }
        Ok(())
    }

    /// Ends the log, ahead of [`Store::close`].
    pub fn finish(self) {
        let mut streams = self.store.0.streams.lock();
        streams[self.stream].is_finished = true;
        streams[self.stream].closed.extend((self.head.batches > 0).then(|| self.head.extent()));
    }

    /// Moves to another segment. The old one names it, so that its loss would be noticed.
    async fn roll(&mut self) -> Result<()> {
        let next = match self.next.take() {
            Some(next) => next,
            None => self.open_spare().await?,
        };
        let mut frame = [&[0; FRAME_HEAD][..], &next.file.name.0.to_le_bytes()].concat();
        if let Err(error) = self.commit(&mut frame, Content::Next).await {
            self.next = Some(next);
            return Err(error);
        }
        let old = std::mem::replace(&mut self.head, next);
        self.store.0.has_large_batches.store(old.chain.offset / old.batches >= LARGE_BATCH_BYTES, Relaxed);
        let mut streams = self.store.0.streams.lock();
        streams[self.stream].closed.push(old.extent());
        streams[self.stream].head = self.head.file.name;
        Ok(())
    }

    async fn open_spare(&self) -> Result<Segment<D>> {
        let spare = self.store.0.spares.lock().pop();
        let header = match spare {
            Some(spare) => spare,
            None => {
                self.store
                    .with_reserve(&self.disk, Claim::Data, async || self.store.new_segment(&self.disk).await)
                    .await?
            }
        };
        let file = File::open(&self.disk, header.name, true)
            .await
            .inspect_err(|_| self.store.discard([header.name]))?;
        Ok(Segment::new(file, header))
    }

    /// Makes a frame durable, and gives the chain that ends with it.
    async fn commit(&self, frame: &mut Vec<u8>, content: Content) -> Result<Chain> {
        let mut chain = self.head.chain;
        chain.seal(frame, content, self.store.0.next_ticket.fetch_add(1, SeqCst));
        let write = async || self.head.file.commit(self.head.chain.offset, frame).await;
        self.store.with_reserve(&self.disk, Claim::Data, write).await.map(|()| chain)
    }
}
