//! Writes a snapshot, and reads the one before it a record at a time.

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, Header, Input, Name};
use crate::frame::{Chain, Content, FRAME_HEAD, Frames};
use crate::manifest::Extent;
use crate::record::Record;

/// Compaction cannot give way while it sums a frame.
const FRAME_BYTES: usize = 64 * 1024;

/// A record that owns its bytes. Its bulk data stays where it is.
pub(crate) struct Owned(Box<[u8]>);

impl Owned {
    pub(crate) fn new(record: &Record<'_>) -> Self {
        let mut bytes = Vec::with_capacity(48 + record.key.len() + record.value.map_or(0, <[u8]>::len));
        record.encode(&mut bytes);
        Self(bytes.into())
    }

    pub(crate) fn record(&self) -> Record<'_> {
        Record::parse(&mut Input(&self.0), Name::MANIFEST, 0).expect("`new` encoded a record")
    }
}

pub(crate) struct SnapshotReader<D: Disk> {
    source: Option<(Frames<D>, Extent)>,
    /// The payload of the frame being read, and how much of it is left.
    payload: Vec<u8>,
    left: usize,
}

impl<D: Disk> SnapshotReader<D> {
    pub(crate) async fn open(disk: &D, snapshot: Option<Extent>) -> Result<Self> {
        let source = match snapshot {
            Some(extent) => Some((Frames::open(disk, extent.name).await?, extent)),
            None => None,
        };
        Ok(Self { source, payload: Vec::new(), left: 0 })
    }

    /// Takes the next record, if there is one and it is `wanted`.
    pub(crate) async fn next_if(
        &mut self,
        wanted: impl FnOnce(&Record<'_>) -> bool,
    ) -> Result<Option<Record<'_>>> {
        let Some((frames, extent)) = &mut self.source else { return Ok(None) };
        if self.left == 0 {
            let Some(frame) = frames.next_before(extent.end).await? else { return Ok(None) };
            frame.payload.clone_into(&mut self.payload);
            self.left = self.payload.len();
        }
        let (mut input, end) = (Input(&self.payload[self.payload.len() - self.left..]), frames.offset());
        let record = Record::parse(&mut input, extent.name, end)
            .ok_or_else(|| Error::damaged(extent.name, end - self.left as u64, "a record is cut short"))?;
        Ok(Some(record).filter(wanted).inspect(|_| self.left = input.0.len()))
    }
}

pub(crate) struct SnapshotWriter<D: Disk> {
    file: Appender<D>,
    chain: Chain,
    frame: Vec<u8>,
}

impl<D: Disk> SnapshotWriter<D> {
    pub(crate) async fn create(disk: &D, header: Header) -> Result<Self> {
        let mut file = Appender::create(disk, header.name).await?;
        file.append(&header.encode()).await?;
        Ok(Self { file, chain: Chain::new(&header), frame: vec![0; FRAME_HEAD] })
    }

    pub(crate) async fn push(&mut self, record: &Record<'_>) -> Result<()> {
        record.encode(&mut self.frame);
        if self.frame.len() >= FRAME_BYTES {
            self.end_frame().await?;
        }
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result<Extent> {
        if self.frame.len() > FRAME_HEAD {
            self.end_frame().await?;
        }
        self.file.sync().await?;
        Ok(Extent { name: self.file.file.name, end: self.file.length() })
    }

    async fn end_frame(&mut self) -> Result<()> {
        self.chain.seal(&mut self.frame, Content::Data, 0);
        self.file.append(&self.frame).await?;
        self.frame.truncate(FRAME_HEAD);
        Ok(())
    }
}
