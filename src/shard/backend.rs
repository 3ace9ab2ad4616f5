//! The one seam between a shard and the place where partitions, their logs and their bulk data live.
//!
//! A backend gives its core's shard partitions, each with a [`CommitGate`](super::CommitGate), and
//! opens a gate when it has made that gate's batch durable. The shard asks it everything else here.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use net::LocalBoxFuture;
use storage::Bulk;

use super::callbacks::Countdown;
use super::payloads::PayloadStore;
use super::rules::{
    AddressedFollowUp, Environment, Event, Listener, PackedOutcome, Partition, Protocol, Topic, Unavailable,
};
use super::time_limit::TimeLimit;
use crate::metrics::Report;

/// One core's part of a single server's store, or of a cluster's node.
pub(crate) trait Backend: Environment + Any {
    /// Where a protocol's command with this `number` goes.
    fn route(&self, partition: Partition, protocol: Protocol, number: u8) -> Route<'_>;

    /// What bounds a command's wait for its commit and its follow-ups, if those might never end.
    fn time_limit(&self) -> Option<&TimeLimit> {
        None
    }

    /// The partitions whose part of the shared tables this process lacks, if there are any.
    fn missing_tables(&self) -> Option<Arc<Vec<Partition>>> {
        None
    }

    /// A partition of this core, or failing that of this node.
    fn any_local(&self) -> Partition;

    /// Refuses a command that its partition, which is on this core, cannot take now.
    fn admit(&self, _partition: Partition, _protocol: Protocol, _adds_data: bool) -> Result<(), Unavailable> {
        Ok(())
    }

    /// Whether a partition's timers may fire now.
    fn may_tick(&self, _partition: Partition) -> bool {
        true
    }

    /// Whether no partition can be reached for now.
    fn is_cut_off(&self) -> bool {
        false
    }

    /// Has a follow-up applied, in its sender's order, and counts `applied` down when its effect is durable.
    fn send_follow_up(&'static self, follow_up: AddressedFollowUp, applied: Countdown);

    /// Tells a topic's partition of a listener, ahead of any command that this core sends later.
    fn set_listener(&self, topic: Topic, listener: Listener, is_wanted: bool);

    /// Takes events to their listeners' cores.
    fn send_events(&self, events: Vec<(Listener, Event)>);

    /// Reads bulk data. `None` means that its record has been deleted since the reference was given.
    fn read(&self, bulk: Bulk) -> LocalBoxFuture<'_, Result<Option<Bytes>, Unavailable>>;

    /// Where a worker thread puts large bulk data.
    fn payloads(&self) -> Arc<dyn PayloadStore>;

    /// The size of this core's records that wait for the next batch.
    fn pending_bytes(&self) -> usize;

    /// Adds the metrics that belong to no one core.
    fn report(&self, _report: &mut Report) {}

    /// Called at each tick of the shard's timers.
    fn tend(&self) {}

    /// Called once, after the last rule has run. It ends when this core has nothing left to write.
    fn finish(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

pub(crate) enum Route<'a> {
    /// To this core of the process, as it is.
    Core(usize),
    /// To whichever node owns the partition, as bytes.
    Node(&'a dyn Forwarder),
}

/// A command as bytes, with its number in its protocol's catalogue.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct PackedCommand {
    pub(crate) protocol: Protocol,
    pub(crate) number: u8,
    pub(crate) body: Bytes,
}

/// Takes commands to other nodes.
pub(crate) trait Forwarder {
    fn forward(
        &self,
        partition: Partition,
        command: PackedCommand,
        done: Box<dyn FnOnce(Result<PackedOutcome, Unavailable>)>,
    );
}
