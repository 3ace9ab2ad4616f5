//! Watches the streams: how full they are, and whether each of this node's logs still has all its entries.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{sleep, timeout};

use super::Node;
use crate::cluster::deadline::uptime;

const MEASURE_EVERY: Duration = Duration::from_secs(2);
/// An operator may raise the limit at any time, and most likely does when the streams are full.
const LEARN_LIMIT_EVERY: Duration = Duration::from_secs(300);
const LEARN_LIMIT_WHEN_FULL_EVERY: Duration = Duration::from_secs(10);
/// The nodes together measure again once they have written this fraction of the room that was left.
const PARTS_OF_ROOM: u64 = 16;

impl Node {
    pub(super) async fn measure_storage(self: Rc<Self>) {
        let (status, mut limit, mut learnt_at) = (&self.context.handle.status, None, None::<Duration>);
        loop {
            let is_tight = self.context.handle.store_use().reaches_percent(75) || limit.is_none();
            let period = if is_tight { LEARN_LIMIT_WHEN_FULL_EVERY } else { LEARN_LIMIT_EVERY };
            if learnt_at.is_none_or(|at| uptime() - at >= period) {
                match self.context.nats.limit().await {
                    Ok(learnt) => limit = Some(learnt),
                    Err(error) if learnt_at.is_none() => {
                        tracing::warn!(
                            "cannot learn how much NATS will store; until then only storage.quota_bytes applies: {error:#}"
                        )
                    }
                    Err(_) => {}
                }
                learnt_at = Some(uptime());
            }
            if let Ok(usage) = self.context.nats.usage().await {
                let stored = usage.logs + usage.objects;
                let allowed = limit.map(|limit| limit.capacity(&usage));
                let capacity = allowed.into_iter().chain(self.context.storage.quota_bytes).min();
                status.stored_bytes.store(stored, Relaxed);
                status.capacity.store(capacity.unwrap_or(0), Relaxed);
                status.is_full.store(capacity.is_some_and(|capacity| stored > capacity), Relaxed);
                let room = limit.map_or(u64::MAX, |limit| limit.room(&usage));
                self.unmeasured_room.set(room / PARTS_OF_ROOM / self.members().len().max(1) as u64);
            }
            let _ = timeout(MEASURE_EVERY, self.measurement_due.notified()).await;
        }
    }

    /// Has the streams measured early if this node's writes could otherwise outrun the reserve.
    pub(super) fn note_written(&self, bytes: usize) {
        if self.unmeasured_room.replace(self.unmeasured_room.get().saturating_sub(bytes as u64))
            <= bytes as u64
        {
            self.measurement_due.notify_one();
        }
    }

    pub(super) async fn check_logs(self: Rc<Self>) {
        loop {
            sleep(MEASURE_EVERY).await;
            // The next round tries again.
            let _ = self.check_logs_once().await;
        }
    }

    /// One request counts the entries of all logs.
    async fn check_logs_once(&self) -> Result<()> {
        let logs = Vec::from_iter(
            self.partitions.borrow().values().filter_map(|assigned| assigned.log.borrow().clone()),
        );
        let ends = Vec::from_iter(logs.iter().map(|log| log.known_end()));
        let counts = self.context.nats.entry_counts().await?;
        logs.iter().zip(ends).for_each(|(log, end)| log.check(end, &counts));
        let unmendable = logs.iter().filter(|log| log.is_beyond_mending()).count();
        self.context.handle.status.unmendable_logs.store(unmendable, Relaxed);
        Ok(())
    }
}
