//! What a node keeps for as long as it runs, even if it is evicted and joins again.

use std::rc::Rc;

use super::backend::Cores;
use super::bulk_cache::BulkCache;
use super::channel::ClusterHandle;
use super::hold::HoldWatch;
use super::nats::Nats;
use super::roster::Build;
use super::settings::Settings;
use crate::shard::{Budget, Partition, Partitions, TableUpdate};

/// The protocols, as the cluster sees them.
pub(crate) trait Protocols: Sync {
    /// One partition, empty.
    fn blank(&self, partition: Partition) -> Partitions;

    /// Changes this node's copy of a shared table.
    fn apply_update(&self, update: &TableUpdate);
}

pub(super) struct NodeContext {
    pub(super) nats: Rc<Nats>,
    pub(super) settings: Settings,
    pub(super) storage: crate::data::Settings,
    /// Identifies the data directory, on this machine, since the machine started.
    pub(super) data_dir_id: u64,
    pub(super) build: Build,
    pub(super) protocols: &'static dyn Protocols,
    pub(super) cores: Cores,
    pub(super) handle: ClusterHandle,
    pub(super) bulk_cache: BulkCache,
    /// The memory for copies of the logs' entries.
    pub(super) copies: Budget,
    pub(super) backups: HoldWatch,
}
