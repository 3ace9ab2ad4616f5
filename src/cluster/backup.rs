//! Copies a running cluster into one server's store.
//!
//! All logs are in one stream, so one position in it is the same moment for every partition. Each log is replayed up to there.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use storage::{BlockingDisk, StoreWriter};
use tokio::runtime::Runtime;
use tokio::time::sleep;

use super::hold::{RENEW_EVERY, hold};
use super::keys;
use super::log::{History, Pieces, scan};
use super::nats::Nats;
use super::roster::Roster;
use super::settings::NodeConfig;
use super::tasks::{retried, runtime};
use crate::shard::Partition;
use crate::tokens::KeyFile;

/// A compaction that began before the hold may still move things.
const ATTEMPTS: usize = 5;
const RETRY_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct Backup {
    runtime: Runtime,
    nats: Nats,
    pub(crate) keys: KeyFile,
}

impl Backup {
    pub(crate) fn connect(config: &NodeConfig) -> Result<Self> {
        let runtime = runtime()?;
        let nats = runtime.block_on(Nats::open_existing(&config.settings))?;
        let (_, keys) =
            runtime.block_on(retried(async || keys::fetch(&nats).await))?.context(keys::KEYS_LOST)?;
        Ok(Self { runtime, nats, keys })
    }

    /// Writes a store into the empty directory `to`.
    pub(crate) fn write(&self, to: &Path) -> Result<()> {
        let reached = Cell::new(Partition(0));
        self.runtime.block_on(async {
            retried(async || hold(&self.nats, Some(reached.get())).await).await?;
            let renew = async {
                loop {
                    sleep(RENEW_EVERY).await;
                    // If the hold lapses, the copy finds that out.
                    let _ = hold(&self.nats, Some(reached.get())).await;
                }
            };
            let outcome = tokio::select! {
                outcome = self.copy(to, &reached) => outcome,
                never = renew => never,
            };
            let _ = hold(&self.nats, None).await;
            outcome
        })
    }

    async fn copy(&self, to: &Path, reached: &Cell<Partition>) -> Result<()> {
        let (roster, disk) =
            (retried(async || Roster::read(&self.nats).await).await?.1, BlockingDisk::new(to));
        let (moment, mut store) = (
            retried(async || self.nats.log_end().await).await?,
            StoreWriter::create(&disk, rand::random()).await?,
        );
        let (mut sequences, mut reported_at) = (Vec::new(), Instant::now());
        for (partition, assignment) in Partition::all().zip(&roster.assignments) {
            reached.set(partition);
            let mut attempts = 1..=ATTEMPTS;
            sequences.push(loop {
                let is_last = attempts.next() == Some(ATTEMPTS);
                match self.copy_partition(partition, assignment.has_served, moment, &mut store, is_last).await
                {
                    Ok(seq) => break seq,
                    Err(error) if is_last => return Err(error.context(format!("partition {}", partition.0))),
                    Err(_) => sleep(RETRY_AFTER).await,
                }
            });
            if reported_at.elapsed() >= Duration::from_secs(1) {
                reported_at = Instant::now();
                eprintln!("copying: {} of {} partitions", sequences.len(), storage::PARTITIONS);
            }
        }
        Ok(store.finish(sequences).await?)
    }

    /// Gives the sequence number of its last record. No record is written unless all will be.
    async fn copy_partition(
        &self,
        partition: Partition,
        has_served: bool,
        moment: u64,
        store: &mut StoreWriter<'_, BlockingDisk>,
        takes_damaged_pieces: bool,
    ) -> Result<u64> {
        let messages = scan(&self.nats, partition).await?;
        ensure!(!messages.is_empty() || !has_served, "its log is missing");
        let history = History::replay(&self.nats, partition, &messages, moment).await?.whole()?;
        // This machine's clock is not trusted to say what has expired.
        let mut wanted =
            Vec::from_iter(history.image.live(0).filter_map(|record| record.spot().zip(record.bulk())));
        wanted.sort_by_key(|(spot, _)| (spot.source, spot.offset));
        let (mut pieces, mut moved) = (Pieces::new(&self.nats, partition, &history), HashMap::default());
        for (spot, bulk) in wanted {
            let piece = pieces.cut(spot).await?;
            ensure!(
                takes_damaged_pieces || bulk.check(piece.clone()).is_some(),
                "bulk data has moved or is damaged"
            );
            moved.insert(bulk, store.add_piece(&piece).await?);
        }
        for record in history.image.live(0) {
            store.push(&record.bulk().map_or(record, |bulk| record.at(moved[&bulk]))).await?;
        }
        Ok(history.seq)
    }
}
