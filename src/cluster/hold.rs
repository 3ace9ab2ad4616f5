//! How a backup keeps the owners from compacting what it has yet to copy.
//!
//! It rewrites one key every second with the number of the partition that it has reached. Owners heed the key only while
//! it goes on changing, so a backup that dies holds nothing up for long.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;

use super::deadline::uptime;
use super::nats::Nats;
use crate::shard::Partition;

const KEY: &str = "backup";
pub(super) const RENEW_EVERY: Duration = Duration::from_secs(1);
const LAPSES_AFTER: Duration = Duration::from_secs(15);

/// Holds the partitions from `first` on, or with `None` lets all go.
pub(super) async fn hold(nats: &Nats, first: Option<Partition>) -> Result<()> {
    nats.put(KEY, Bytes::from_iter(first.map(|partition| partition.0))).await
}

/// A node's view of the key: its last revision, and when that was first seen.
#[derive(Default)]
pub(super) struct HoldWatch(Cell<(u64, Duration)>);

impl HoldWatch {
    pub(super) async fn is_held(&self, nats: &Nats, partition: Partition) -> Result<bool> {
        let Some((revision, first)) = nats.value(KEY).await? else { return Ok(false) };
        self.0.update(|seen| if seen.0 < revision { (revision, uptime()) } else { seen });
        Ok(first.first().is_some_and(|first| *first <= partition.0)
            && uptime() - self.0.get().1 < LAPSES_AFTER)
    }
}
