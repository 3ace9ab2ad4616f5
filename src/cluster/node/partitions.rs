//! The partitions that a node holds: loading each, logging its commits, and keeping its log short.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use storage::Tag;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::sleep;

use super::{AssignedPartition, Node};
use crate::cluster::backend::{Commit, PartitionGrant};
use crate::cluster::channel::ReplySender;
use crate::cluster::deadline::uptime;
use crate::cluster::error::Damaged;
use crate::cluster::log::{Fenced, History, LogWriter, scan};
use crate::cluster::roster::{Assignment, Progress};
use crate::cluster::tasks::{run_blocking, spawn};
use crate::shard::{Partition, PartitionState};
use crate::time::Now;

const RETRY_AFTER: Duration = Duration::from_millis(250);
/// A log seems to have a gap if its last owner trims it while it is read, so damage is believed only after this many reads.
const READS_TO_BELIEVE_DAMAGE: u32 = 3;
const RETRY_DAMAGED_AFTER: Duration = Duration::from_secs(2);
/// How soon deleted data is turned into space once bulk data is being refused.
const URGENT_PURGE_INTERVAL: Duration = Duration::from_secs(5);
/// A failure that goes on is logged this seldom.
const RETRIES_PER_WARNING: u32 = 40;
/// The pause between commits while compaction is far behind. It makes for fewer and larger entries.
const BACKPRESSURE_PAUSE: Duration = Duration::from_millis(200);
const CHECK_COMPACTION_EVERY: Duration = Duration::from_secs(1);

impl Node {
    pub(super) fn assigned(&self, partition: Partition, term: u64) -> Option<Rc<AssignedPartition>> {
        self.partitions.borrow().get(&partition).filter(|assigned| assigned.term == term).cloned()
    }

    /// The log of a partition that is loaded.
    pub(super) fn log(&self, partition: Partition, term: u64) -> Option<Rc<LogWriter>> {
        self.assigned(partition, term)?.log.borrow().clone()
    }

    /// Starts loading and serving a partition, unless that has been done.
    pub(super) fn hold(self: &Rc<Self>, partition: Partition, &assignment: &Assignment) {
        self.partitions.borrow_mut().entry(partition).or_insert_with(|| {
            let assigned = Rc::new(AssignedPartition {
                term: assignment.term,
                progress: Progress::Loading.into(),
                is_wanted: true.into(),
                log: None.into(),
            });
            let (node, held) = (self.clone(), assigned.clone());
            spawn(async move {
                if let Err(Fenced) = node.serve(partition, assignment, &held).await {
                    tracing::warn!(
                        partition = partition.0,
                        "a partition's log has changed under its owner, who lets go of it"
                    );
                }
                node.context.cores.revoke(partition);
                held.log.take();
                held.progress.set(Progress::Vacated);
                node.roster_due.notify_one();
            });
            assigned
        });
    }

    /// Begins to hand a partition on.
    pub(super) fn release(&self, partition: Partition) {
        if self.partitions.borrow().get(&partition).is_some_and(|assigned| assigned.is_wanted.take()) {
            self.context.cores.release(partition);
        }
    }

    async fn serve(
        &self,
        partition: Partition,
        assignment: Assignment,
        assigned: &AssignedPartition,
    ) -> Result<(), Fenced> {
        let (mut failures, mut damaged_reads) = (0, 0);
        let (log, state) = loop {
            let turn = self.loads.acquire().await;
            if !assigned.is_wanted.get() {
                return Ok(());
            }
            match self.load(partition, assignment).await {
                Ok(loaded) => break loaded,
                Err(error) if error.is::<Damaged>() => {
                    damaged_reads += 1;
                    if damaged_reads == READS_TO_BELIEVE_DAMAGE {
                        tracing::error!(
                            partition = partition.0,
                            "a partition is damaged, and answers 503 until `switchboard cluster salvage` is run: {error:#}"
                        );
                        assigned.progress.set(Progress::Damaged);
                        self.roster_due.notify_one();
                    }
                }
                Err(error) if failures % RETRIES_PER_WARNING == 2 => {
                    tracing::error!(partition = partition.0, "cannot load a partition; retrying: {error:#}")
                }
                Err(_) => {}
            }
            failures += 1;
            drop(turn);
            sleep(if damaged_reads < READS_TO_BELIEVE_DAMAGE { RETRY_AFTER } else { RETRY_DAMAGED_AFTER })
                .await;
        };
        let (commits, to_commit) = unbounded_channel();
        let (lease, time_limit) = (self.lease.clone(), self.context.settings.timeout_secs.duration());
        self.context
            .cores
            .install(state, PartitionGrant { partition, term: assignment.term, lease, commits, time_limit });
        if !assigned.is_wanted.get() {
            self.context.cores.release(partition);
        }
        assigned.log.replace(Some(log.clone()));
        assigned.progress.set(Progress::Loaded);
        self.roster_due.notify_one();
        tokio::select! {
            outcome = self.commit(partition, assignment.term, &log, to_commit) => outcome,
            Err(fenced) = self.compact_when_due(partition, &log) => Err(fenced),
        }
    }

    /// Reads a partition's log, and fences out its earlier owners.
    async fn load(
        &self,
        partition: Partition,
        assignment: Assignment,
    ) -> Result<(Rc<LogWriter>, Box<PartitionState>)> {
        let (nats, protocols) = (&self.context.nats, self.context.protocols);
        let messages = scan(nats, partition).await?;
        ensure!(!messages.is_empty() || !assignment.has_served, Damaged("its log is missing".into()));
        let history = History::replay(nats, partition, &messages, u64::MAX).await?.whole()?;
        let log = LogWriter::new(
            nats.clone(),
            partition,
            self.lease.clone(),
            &history,
            self.context.copies.clone(),
        );
        log.keep_copies(messages);
        let restore = move || {
            let mut partitions = protocols.blank(partition);
            for record in history.image.live(Now::read().trusted().0) {
                let Tag { protocol, kind, version } = record.tag;
                let what = || format!("a record of protocol {protocol}, kind {kind}, version {version}");
                partitions
                    .restore(record)
                    .map_err(|rejected| Damaged(format!("{} is {rejected:?}", what())))?;
            }
            anyhow::Ok(partitions.finish(partition, history.seq))
        };
        let state = run_blocking(restore).await?;
        log.fence().await?;
        Ok((Rc::new(log), state))
    }

    /// Writes the core's commits to the log. Ends when the core has let go of the partition.
    async fn commit(
        &self,
        partition: Partition,
        term: u64,
        log: &LogWriter,
        mut commits: UnboundedReceiver<(Commit, ReplySender<()>)>,
    ) -> Result<(), Fenced> {
        while let Some((Commit { records, updates, is_full_sync }, sender)) = commits.recv().await {
            if !records.is_empty() {
                self.note_written(records.len());
                log.commit(records).await?;
            }
            if is_full_sync || !updates.is_empty() {
                self.publish(partition, term, &updates, is_full_sync).await;
            }
            sender.send(Ok(()));
            if log.is_overdue() {
                sleep(BACKPRESSURE_PAUSE).await;
            }
        }
        Ok(())
    }

    /// How long deleted data may stay. The fuller the store, the sooner it is turned into space.
    fn purge_interval(&self) -> Duration {
        let (handle, usual) = (&self.context.handle, self.context.storage.purge_interval_secs.duration());
        match () {
            _ if handle.status.is_full.load(Relaxed) => Duration::ZERO,
            _ if handle.store_use().reaches_percent(90) => usual.min(URGENT_PURGE_INTERVAL),
            _ => usual,
        }
    }

    async fn compact_when_due(&self, partition: Partition, log: &LogWriter) -> Result<Infallible, Fenced> {
        let mut purged_at = uptime();
        loop {
            sleep(CHECK_COMPACTION_EVERY).await;
            let is_purge =
                uptime() - purged_at >= self.purge_interval() && log.may_hold_garbage(Now::read().trusted());
            if !self.lease.is_live()
                || log.is_beyond_mending()
                || !(is_purge || log.is_long() || log.has_lost_entries())
            {
                continue;
            }
            let _turn = self.compactions.acquire().await;
            let is_held = self.context.backups.is_held(&self.context.nats, partition);
            match log.compact(is_purge, is_held).await.map_err(anyhow::Error::downcast::<Fenced>) {
                Ok(true) if is_purge => purged_at = uptime(),
                Ok(_) => {}
                Err(Ok(fenced)) => return Err(fenced),
                Err(Err(error)) if log.is_beyond_mending() => tracing::error!(
                    partition = partition.0,
                    "a partition's log is damaged, and this node has no copy of what is lost. It is served from memory until \
                     it moves, and then needs `switchboard cluster salvage`: {error:#}"
                ),
                Err(Err(error)) => tracing::warn!(
                    partition = partition.0,
                    "compaction failed; it will be tried again: {error:#}"
                ),
            }
        }
    }
}
