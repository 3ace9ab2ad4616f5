//! Opens and closes what the shards run on: the store in the data directory, or a cluster.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use storage::{BlockingDisk, Janitor, Opened, Store, block_on};

use super::cores::{Cores, ShardStart};
use super::services::Services;
use crate::cluster::{ClusterHandle, PendingNode, RunningNode};
use crate::config::Config;
use crate::data::DataDir;
use crate::shard::local::LocalStore;
use crate::shard::{Partitions, ShardHandle, StoreUse};
use crate::time::Now;
use crate::tokens::{KeyFile, Keyring, Keys};

/// The first half of opening, which finds the keys. The protocols need those, and the data needs them.
pub(super) enum PendingBackend {
    Disk(KeyFile),
    Cluster(Box<PendingNode>),
}

impl PendingBackend {
    /// `None` if the server was stopped while it waited for NATS.
    pub(super) fn begin(
        config: &Config,
        data: &DataDir,
        is_stopped: impl Fn() -> bool,
    ) -> Result<Option<Self>> {
        if config.cluster.nats_url.is_none() {
            data.check_not_node()?;
            return Ok(Some(Self::Disk(data.keys_or_new()?)));
        }
        config.cluster.check_files()?;
        Ok(PendingNode::connect(&config.cluster, data, config.core_count(), is_stopped)?
            .map(Box::new)
            .map(Self::Cluster))
    }

    pub(super) fn keys(&self) -> &KeyFile {
        match self {
            Self::Disk(keys) => keys,
            Self::Cluster(node) => &node.keys,
        }
    }

    /// Recovers the store or joins the cluster, and has the cores started on it.
    pub(super) fn finish(
        self,
        config: &Config,
        services: &'static Services,
        keys: &Keys,
        shards: &ShardHandle,
        start: impl FnOnce(Vec<ShardStart>) -> Result<Cores>,
    ) -> Result<(OpenBackend, Cores)> {
        let (data, count) = (DataDir(config.data_dir.clone()), shards.cores());
        match self {
            Self::Disk(current) => {
                let (Opened { store, cursors }, partitions) = recover(config, &data, services, count)?;
                data.bind(&current)?;
                data.add_key_checksum();
                let janitor = Janitor::start_with_clock(
                    &store,
                    &data.store(),
                    config.storage.purge_interval_secs.duration(),
                    || Now::read().trusted().0,
                )?;
                let cache_bytes = config.storage.cache_bytes / count as u64;
                let shared =
                    Arc::new(LocalStore { store: store.clone(), directory: data.store(), cache_bytes });
                let parts = partitions.split(cursors, count).into_iter();
                let cores = start(parts.map(|part| ShardStart::Local(shared.clone(), part)).collect())?;
                Ok((
                    OpenBackend::Disk {
                        data,
                        store,
                        janitor,
                        key_file: KeyWatch { current, failing: false },
                    },
                    cores,
                ))
            }
            Self::Cluster(node) => {
                let cluster = node.handle.clone();
                let cores = start((0..count).map(|_| ShardStart::Cluster(cluster.clone())).collect())?;
                let node = node.join(config.node(), services, shards.clone(), keys.clone())?;
                Ok((OpenBackend::Cluster(node, cluster), cores))
            }
        }
    }
}

fn recover(
    config: &Config,
    data: &DataDir,
    services: &Services,
    logs: usize,
) -> Result<(Opened, Partitions)> {
    let (started, mut records, mut partitions) = (Instant::now(), 0u64, services.fill(Partitions::new()));
    let opened =
        block_on(storage::open(&BlockingDisk::new(&data.store()), config.storage.options(logs), |record| {
            records += 1;
            partitions.restore(record)
        }));
    let opened = opened.with_context(|| format!("in {}", data.store().display()))?;
    tracing::info!(records, ms = started.elapsed().as_millis() as u64, "recovered");
    Ok((opened, partitions))
}

/// An open store, or a node that has joined.
pub(super) enum OpenBackend {
    Disk { data: DataDir, store: Store, janitor: Janitor, key_file: KeyWatch },
    Cluster(RunningNode, ClusterHandle),
}

impl OpenBackend {
    pub(super) fn is_ready(&self) -> bool {
        match self {
            Self::Disk { .. } => true,
            Self::Cluster(_, cluster) => cluster.is_ready(),
        }
    }

    pub(super) fn store_use(&self) -> StoreUse {
        match self {
            Self::Disk { store, .. } => store.into(),
            Self::Cluster(_, cluster) => cluster.store_use(),
        }
    }

    /// Looks for rotated keys. A node's cluster thread does that for itself.
    pub(super) fn tend(&mut self, keys: &Keys) {
        if let Self::Disk { data, key_file, .. } = self {
            key_file.reload(data, keys);
        }
    }

    /// A store is closed after the cores have stopped, and a cluster is left before.
    pub(super) fn close(self, stop_cores: impl FnOnce()) -> Result<()> {
        match self {
            Self::Disk { data, store, janitor, .. } => {
                stop_cores();
                janitor.stop();
                match block_on(store.close(&BlockingDisk::new(&data.store()))) {
                    Err(error) if error.is_out_of_space() => {
                        tracing::warn!(%error, "no room to note a clean stop; nothing is lost")
                    }
                    outcome => outcome?,
                }
            }
            Self::Cluster(member, _) => {
                member.leave();
                stop_cores();
            }
        }
        Ok(())
    }
}

/// Follows `keys rotate`.
pub(super) struct KeyWatch {
    current: KeyFile,
    failing: bool,
}

impl KeyWatch {
    fn reload(&mut self, data: &DataDir, keys: &Keys) {
        let found = data.keys();
        let was_failing = std::mem::replace(&mut self.failing, found.is_err());
        match found {
            Ok(found) if found != self.current => {
                keys.store(Arc::new(Keyring::from(&found)));
                tracing::info!(signing_key = keys.load().signer().id, "the keys have been rotated");
                self.current = found;
            }
            Err(error) if !was_failing => tracing::error!("{error:#}; keeping the keys in memory"),
            _ => {}
        }
    }
}
