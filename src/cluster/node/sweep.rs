//! Removes what failures have left in the object store.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use foldhash::{HashMap, HashSet};
use tokio::time::sleep;

use super::Node;
use crate::cluster::deadline::uptime;
use crate::shard::Partition;

/// An upload that has stood still for this long and two leases has failed, or its node has been evicted.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(10);

/// Chunks that belong to no object: their subject and number, and since when that has been so.
type Unfinished = HashMap<(String, usize), Duration>;

impl Node {
    pub(super) async fn sweep(self: Rc<Self>) {
        let mut unfinished = Unfinished::default();
        loop {
            sleep(self.context.storage.purge_interval_secs.duration()).await;
            if let Err(error) = self.sweep_once(&mut unfinished).await {
                unfinished.clear();
                tracing::debug!("a sweep of the object store failed; the next will try again: {error}");
            }
        }
    }

    async fn sweep_once(&self, unfinished: &mut Unfinished) -> Result<()> {
        let nats = &self.context.nats;
        let is_in_charge = self.partitions.borrow().contains_key(&Partition::CONTROL);
        let (began, chunks) = (uptime(), if is_in_charge { nats.list_chunks().await? } else { Vec::new() });
        let (listed, objects) = (uptime(), nats.list_objects().await?);
        // With the lease held after the listing, no listed object can be a later owner's.
        ensure!(self.lease.is_live(), "the node has no lease");
        let orphans: Vec<_> =
            objects.iter().filter(|(partition, id)| self.is_orphan(*partition, *id)).collect();
        for &(partition, id) in orphans {
            nats.remove_object(partition, id).await?;
        }

        let (subjects, mut whole) =
            (HashSet::from_iter(chunks.iter().map(|(subject, _)| subject)), HashSet::default());
        for &(partition, id) in objects.iter().filter(|_| is_in_charge) {
            let usual = nats.usual_chunks_of(partition, id);
            whole.insert(if subjects.contains(&usual) {
                usual
            } else {
                nats.chunks_of(partition, id).await?
            });
        }
        let since =
            |found: (String, usize)| (found.clone(), unfinished.get(&found).copied().unwrap_or(listed));
        *unfinished = chunks.into_iter().filter(|(subject, _)| !whole.contains(subject)).map(since).collect();
        let time_limit = UPLOAD_TIMEOUT + 2 * self.context.settings.lease();
        for ((subject, _), _) in unfinished.iter().filter(|(_, since)| **since + time_limit <= began) {
            nats.remove_chunks(subject).await?;
        }
        Ok(())
    }

    /// Whether this node has the partition loaded, and its log does not refer to the object.
    fn is_orphan(&self, partition: Partition, object: u64) -> bool {
        let log = self.partitions.borrow().get(&partition).and_then(|assigned| assigned.log.borrow().clone());
        log.is_some_and(|log| !log.needs(object))
    }
}
