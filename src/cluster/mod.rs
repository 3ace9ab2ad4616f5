//! Several nodes as one server, on NATS JetStream.
//!
//! Each node has one cluster thread, which runs a [`node`]. It keeps the node's place in the [`roster`], and
//! loads and [`log`]s the partitions that the node owns. The [`forwarding`] threads carry requests between nodes. The cores
//! run the partitions through the [`backend`], and reach those threads by the [`channel`].
//! `docs/cluster.md` has the design.

mod backend;
mod backup;
mod bulk_cache;
mod channel;
mod context;
mod deadline;
mod error;
mod forwarding;
mod hold;
mod import;
mod keys;
mod link;
mod log;
mod messages;
mod nats;
mod node;
mod roster;
mod router;
mod salvage;
mod sealed;
mod settings;
mod status;
mod tasks;
#[cfg(test)]
mod tests;
mod thread;

pub(crate) use self::backend::start as start_shard;
pub(crate) use self::backup::Backup;
pub(crate) use self::channel::ClusterHandle;
pub(crate) use self::context::Protocols;
pub(crate) use self::import::import;
pub(crate) use self::salvage::{SalvageRules, salvage};
pub(crate) use self::settings::{NodeConfig, Settings};
pub(crate) use self::status::status;
pub(crate) use self::thread::{PendingNode, RunningNode};
