//! Moves one server's data into a new cluster.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use storage::portable::Image;
use storage::{BlockingDisk, BulkReader, Error, Opened};

use super::keys;
use super::log::{LogWriter, Packer};
use super::nats::Nats;
use super::settings::NodeConfig;
use super::tasks::{retried, runtime};
use crate::data::DataDir;
use crate::shard::Partition;

/// Copies the data directory, which keeps its data. It can be run again if it is cut short.
pub(crate) fn import(config: &NodeConfig) -> Result<String> {
    config.settings.check_named()?;
    let data = DataDir(config.data_dir.clone());
    data.keys()?;
    data.check_not_node()?;
    let _owned = data.own()?;
    ensure!(data.has_store()?, "{} has no data of its own to import", data.0.display());
    let records = runtime()?.block_on(copy(config, &data))?;
    Ok(format!("{records} records are in the cluster `{}`. Its nodes can be started.", config.settings.name))
}

async fn copy(config: &NodeConfig, data: &DataDir) -> Result<usize> {
    let (nats, key_file) =
        (Rc::new(retried(async || Nats::connect(&config.settings).await).await?), data.keys()?);
    // Nodes wait while this marker stands in for the keys. Storing the real keys is what completes the
    // import.
    let marker = [keys::IMPORTING, blake3::hash(&keys::encode(&key_file)).to_hex().as_bytes()].concat();
    let revision = match retried(async || nats.value(keys::KEY).await).await? {
        None if retried(async || nats.has_logs().await).await? => bail!(keys::KEYS_LOST),
        None => nats.swap(keys::KEY, 0, marker.into()).await?,
        Some((revision, found)) if found == marker => revision,
        Some(_) => bail!(
            "the cluster `{}` is not new. Nothing is ever overwritten: choose another cluster.name",
            config.settings.name
        ),
    };
    let (disk, mut images) =
        (BlockingDisk::new(&data.store()), Vec::from_iter(Partition::all().map(|_| Image::default())));
    let opened = storage::open(&disk, config.storage.options(0), |record| {
        images[usize::from(record.partition)].apply(&record);
        Ok(())
    });
    let Opened { store, cursors } = opened.await.with_context(|| format!("in {}", data.store().display()))?;
    store.close(&disk).await?;
    let reader = BulkReader::new(store, disk, 0);
    let (mut records, mut reported_at) = (0, Instant::now());
    for ((partition, image), cursor) in Partition::all().zip(images).zip(cursors) {
        let last = retried(async || nats.last(partition).await).await?.map_or(0, |(position, _)| position);
        let log = LogWriter::offline(nats.clone(), partition, last);
        let mut packer = Packer::new(&log);
        for record in image.live(0) {
            let piece = match record.bulk() {
                Some(bulk) => Some(match reader.read(bulk).await {
                    Ok(data) => record.piece(&data),
                    Err(error @ (Error::Damaged { .. } | Error::Missing { .. })) => {
                        eprintln!("this bulk data will fail its reader, as it does now: {error}");
                        record.damaged_piece(bulk.size())
                    }
                    Err(error) => return Err(error.into()),
                }),
                None => None,
            };
            packer.push(record, piece.as_deref()).await?;
            records += 1;
        }
        packer.finish(last, cursor.seq()).await?;
        if reported_at.elapsed() >= Duration::from_secs(1) {
            reported_at = Instant::now();
            eprintln!("importing: {} of {} partitions", usize::from(partition.0) + 1, storage::PARTITIONS);
        }
    }
    nats.swap(keys::KEY, revision, keys::encode(&key_file)).await.map(|_| records)
}
