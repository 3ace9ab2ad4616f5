//! Reads bulk data. Its partition's owner says where it is, and the reader fetches only that part from NATS.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::try_join_all;
use storage::Bulk;
use storage::portable::Spot;
use tokio::sync::oneshot;

use super::Node;
use crate::cluster::bulk_cache::Cached;
use crate::cluster::channel::Requester;
use crate::cluster::log::Source;
use crate::cluster::messages::{RemoteReply, RemoteRequest};
use crate::cluster::nats::Layout;
use crate::shard::{Partition, Unavailable, Wire};

/// Compaction may move a piece between its being located and fetched.
const ATTEMPTS: usize = 3;
const RETRY_AFTER: Duration = Duration::from_millis(50);

impl Node {
    /// Reads bulk data. `None` means that its record has been deleted.
    pub(super) async fn read(&self, bulk: Bulk) -> Result<Option<Bytes>, Unavailable> {
        let partition = Partition(bulk.origin().0);
        for attempt in 1..=ATTEMPTS {
            let Some(spot) = self.locate(partition, bulk).await? else { return Ok(None) };
            match self.fetch(partition, spot).await {
                Ok(piece) => {
                    return bulk.check(piece).map(Some).ok_or(Unavailable::Unreadable).inspect_err(|_| {
                        let source = Source::numbered(spot.source);
                        tracing::error!(
                            partition = partition.0,
                            ?source,
                            spot.offset,
                            "bulk data is damaged"
                        );
                    });
                }
                Err(error) if attempt == ATTEMPTS => {
                    tracing::warn!(partition = partition.0, "cannot read bulk data: {error:#}")
                }
                Err(_) => tokio::time::sleep(RETRY_AFTER).await,
            }
        }
        Err(Unavailable::Unreachable)
    }

    /// A piece, unchecked. What its source is too short for is left out.
    async fn fetch(&self, partition: Partition, spot: Spot) -> Result<Bytes> {
        let (nats, cache) = (&self.context.nats, &self.context.bulk_cache);
        let id = match Source::numbered(spot.source) {
            Source::Object(id) => id,
            source @ Source::Message(position) => {
                let batch = cache.get(Cached::Batch(position), source.fetch(nats, partition)).await?;
                return Ok(spot.cut(&batch).unwrap_or_default());
            }
        };
        let layout =
            cache.get(Cached::Layout(id), async { Ok(nats.layout(partition, id).await?.pack()) }).await?;
        let (layout, start) =
            (Layout::unpack(&layout).context("a layout is not whole")?, u64::from(spot.offset));
        let parts = layout.covering(start..start + spot.stored() as u64).map(async |(sequence, range)| {
            let chunk = cache.get(Cached::Chunk(sequence), nats.chunk(sequence)).await?;
            anyhow::Ok(if range.end <= chunk.len() { chunk.slice(range) } else { Bytes::new() })
        });
        Ok(try_join_all(parts).await?.concat().into())
    }

    async fn locate(&self, partition: Partition, bulk: Bulk) -> Result<Option<Spot>, Unavailable> {
        let (tell, told) = oneshot::channel();
        self.context.handle.forward(partition, RemoteRequest::Locate(bulk), |reply| drop(tell.send(reply)));
        match told.await {
            Ok(RemoteReply::Done(spot)) => Wire::unpack(&spot).ok_or(Unavailable::Unreadable),
            _ => Err(Unavailable::Unreachable),
        }
    }

    /// The owner's side of [`Node::locate`].
    pub(super) fn answer_locate(&self, bulk: Bulk, term: u64, requester: Requester) {
        requester.reply(match self.log(Partition(bulk.origin().0), term) {
            _ if !self.lease.is_live() => RemoteReply::Refused(Unavailable::Unreachable),
            Some(log) => RemoteReply::Done(log.locate(bulk).pack()),
            None => RemoteReply::Moved,
        });
    }
}
