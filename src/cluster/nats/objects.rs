//! The object store, in NATS's layout: a message that describes each object, and a subject for its chunks.
//!
//! NATS's own client reads an object through a consumer, of which a stream may have only so many, and which may be
//! placed on a dead server. Here the description lists the chunks' sequence numbers, so any one can be read by itself.

use std::ops::Range;

use anyhow::{Context, Result};
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Nats, found};
use crate::cluster::error::Damaged;
use crate::shard::Partition;

const CHUNK_BYTES: usize = 64 * 1024;
const CHUNKS_AT_ONCE: usize = 8;
/// An object with more is a snapshot, which is only read whole. Its list might not fit in a message.
const MAX_LISTED_CHUNKS: usize = 4096;
/// The key of the list in a description's metadata.
const SEQUENCES: &str = "sequences";

#[derive(Serialize, Deserialize)]
struct Description {
    name: String,
    bucket: String,
    /// The last token of the chunks' subject.
    nuid: String,
    size: usize,
    chunks: usize,
    #[serde(default)]
    metadata: HashMap<String, String>,
}

/// Each of an object's chunks: its sequence number in the stream, and where in the object it ends.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(in crate::cluster) struct Layout(Vec<(u64, u64)>);

impl Layout {
    /// The chunks that hold `range`, each with the part of it that does.
    pub(in crate::cluster) fn covering(
        &self,
        range: Range<u64>,
    ) -> impl Iterator<Item = (u64, Range<usize>)> {
        let starts = std::iter::once(0).chain(self.0.iter().map(|(_, end)| *end));
        self.0.iter().zip(starts).filter_map(move |(&(sequence, end), start)| {
            let (from, to) = (range.start.max(start), range.end.min(end));
            (from < to).then(|| (sequence, (from - start) as usize..(to - start) as usize))
        })
    }
}

impl Description {
    /// `None` if the chunks are not listed, as in an object that the first release wrote.
    fn layout(&self) -> Option<Layout> {
        let sequences = self.metadata.get(SEQUENCES)?.split(',').map(|number| number.parse().ok());
        let ends = (1..).map(|count| self.size.min(count * CHUNK_BYTES) as u64);
        sequences.zip(ends).map(|(sequence, end)| Some((sequence?, end))).collect::<Option<_>>().map(Layout)
    }
}

fn object_name(Partition(number): Partition, id: u64) -> String {
    format!("{number}/{id:x}")
}

fn nuid(Partition(number): Partition, id: u64) -> String {
    format!("{number}-{id:x}")
}

impl Nats {
    fn chunk_subject(&self, nuid: &str) -> String {
        format!("$O.{}.C.{nuid}", self.name)
    }

    fn description_subject(&self, partition: Partition, id: u64) -> String {
        format!("$O.{}.M.{}", self.name, base64_simd::URL_SAFE.encode_to_string(object_name(partition, id)))
    }

    pub(in crate::cluster) async fn put_object(
        &self,
        partition: Partition,
        id: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let publish = async |subject: String, payload: Bytes| {
            anyhow::Ok(self.patient.publish(subject, payload).await?.await?.sequence)
        };
        let nuid = nuid(partition, id);
        let chunks = bytes
            .chunks(CHUNK_BYTES)
            .map(|chunk| publish(self.chunk_subject(&nuid), Bytes::copy_from_slice(chunk)));
        let sequences: Vec<u64> = stream::iter(chunks).buffered(CHUNKS_AT_ONCE).try_collect().await?;
        anyhow::ensure!(sequences.is_sorted(), "an object's chunks were stored out of order");
        let list = Vec::from_iter(sequences.iter().map(u64::to_string)).join(",");
        let description = Description {
            name: object_name(partition, id),
            bucket: self.name.clone(),
            nuid,
            size: bytes.len(),
            chunks: sequences.len(),
            metadata: (sequences.len() <= MAX_LISTED_CHUNKS)
                .then(|| (SEQUENCES.into(), list))
                .into_iter()
                .collect(),
        };
        publish(self.description_subject(partition, id), serde_json::to_vec(&description)?.into())
            .await
            .map(drop)
    }

    async fn describe(&self, partition: Partition, id: u64) -> Result<Description> {
        let message =
            self.objects.get_last_raw_message_by_subject(&self.description_subject(partition, id)).await;
        let description = found(message)?.and_then(|(_, json)| serde_json::from_slice(&json).ok());
        Ok(description
            .ok_or_else(|| Damaged(format!("the object {} is missing", object_name(partition, id))))?)
    }

    pub(in crate::cluster) async fn chunk(&self, sequence: u64) -> Result<Bytes> {
        let chunk = found(self.objects.get_raw_message(sequence).await)?;
        Ok(chunk.ok_or_else(|| Damaged(format!("chunk {sequence} of the object store is missing")))?.1)
    }

    /// Reads chunks that are not listed, one after another.
    async fn walk(&self, description: &Description, mut visit: impl FnMut(u64, &[u8])) -> Result<()> {
        let (subject, mut last) = (self.chunk_subject(&description.nuid), 0);
        for _ in 0..description.chunks {
            let next = found(self.objects.get_first_raw_message_by_subject(&subject, last + 1).await)?;
            let (sequence, chunk) =
                next.ok_or_else(|| Damaged(format!("the object {} lacks a chunk", description.name)))?;
            visit(sequence, &chunk);
            last = sequence;
        }
        Ok(())
    }

    pub(in crate::cluster) async fn layout(&self, partition: Partition, id: u64) -> Result<Layout> {
        let description = self.describe(partition, id).await?;
        if let Some(layout) = description.layout() {
            return Ok(layout);
        }
        let (mut chunks, mut end) = (Vec::new(), 0);
        let note = |sequence, chunk: &[u8]| {
            end += chunk.len() as u64;
            chunks.push((sequence, end));
        };
        self.walk(&description, note).await.map(|()| Layout(chunks))
    }

    pub(in crate::cluster) async fn object(&self, partition: Partition, id: u64) -> Result<Bytes> {
        let description = self.describe(partition, id).await?;
        let mut whole = Vec::with_capacity(description.size);
        let Some(Layout(chunks)) = description.layout() else {
            return self
                .walk(&description, |_, chunk| whole.extend_from_slice(chunk))
                .await
                .map(|()| whole.into());
        };
        let mut chunks =
            stream::iter(chunks).map(|(sequence, _)| self.chunk(sequence)).buffered(CHUNKS_AT_ONCE);
        while let Some(chunk) =
            chunks.try_next().await.with_context(|| format!("in the object {}", description.name))?
        {
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.into())
    }

    /// The subject of an object's chunks. The first release chose it at random, so the description is asked.
    pub(in crate::cluster) async fn chunks_of(&self, partition: Partition, id: u64) -> Result<String> {
        match self.describe(partition, id).await {
            Ok(description) => Ok(self.chunk_subject(&description.nuid)),
            Err(error) if error.is::<Damaged>() => Ok(self.usual_chunks_of(partition, id)),
            Err(error) => Err(error),
        }
    }

    /// The same without asking, for an object of this release's.
    pub(in crate::cluster) fn usual_chunks_of(&self, partition: Partition, id: u64) -> String {
        self.chunk_subject(&nuid(partition, id))
    }

    /// NATS's own way to delete leaves a marker for ever, so the object's two subjects are purged instead.
    pub(in crate::cluster) async fn remove_object(&self, partition: Partition, id: u64) -> Result<()> {
        self.remove_chunks(&self.chunks_of(partition, id).await?).await?;
        self.objects.purge().filter(self.description_subject(partition, id)).await?;
        Ok(())
    }

    pub(in crate::cluster) async fn remove_chunks(&self, subject: &str) -> Result<()> {
        self.objects.purge().filter(subject).await?;
        Ok(())
    }

    pub(in crate::cluster) async fn list_objects(&self) -> Result<Vec<(Partition, u64)>> {
        let parse = |(subject, _): &(String, usize)| {
            let name = base64_simd::URL_SAFE.decode_to_vec(subject.rsplit('.').next()?).ok()?;
            let (partition, id) = str::from_utf8(&name).ok()?.split_once('/')?;
            Some((Partition(partition.parse().ok()?), u64::from_str_radix(id, 16).ok()?))
        };
        let subjects: Vec<_> =
            self.objects.info_with_subjects(format!("$O.{}.M.>", self.name)).await?.try_collect().await?;
        Ok(subjects.iter().filter_map(parse).collect())
    }

    /// Each subject that has chunks, of a whole object or not, and how many.
    pub(in crate::cluster) async fn list_chunks(&self) -> Result<Vec<(String, usize)>> {
        Ok(self.objects.info_with_subjects(self.chunk_subject(">")).await?.try_collect().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_the_ends_of_chunks() {
        let covering = |range| Vec::from_iter(Layout(vec![(7, 100), (9, 200), (12, 250)]).covering(range));
        assert_eq!(covering(100..200), [(9, 0..100)]);
        assert_eq!(covering(99..201), [(7, 99..100), (9, 0..100), (12, 0..1)]);
        assert_eq!(covering(240..300), [(12, 40..50)]);
    }
}
