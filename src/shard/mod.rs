//! Partitions, and how work reaches them.
//!
//! Each core has one [`Shard`], which owns some of the 256 partitions. A route hands it a
//! [`Command`]. The shard runs it or passes it on, and holds back everything that the command
//! produced until the log has made it durable.
//!
//! - [`rules`] is what protocols implement.
//! - [`per_core`] is the shard itself. The files beside this one are its parts.
//! - [`Backend`] says where partitions, their logs and their bulk data live. [`local`] is the one
//!   for a single server, and `cluster` has the other.

mod backend;
mod budget;
mod callbacks;
mod commit;
pub(crate) mod local;
mod partitions;
mod payloads;
mod per_core;
mod queues;
mod rules;
mod subscribers;
mod time_limit;
mod workers;

#[cfg(feature = "bench")]
pub(crate) mod bench;
#[cfg(test)]
mod tests;

pub(crate) use self::backend::{Backend, Forwarder, PackedCommand, Route};
pub(crate) use self::budget::{Budget, Share};
pub(crate) use self::callbacks::{Countdown, ReturnAddress, promise};
pub(crate) use self::commit::CommitGate;
pub(crate) use self::partitions::{PartitionState, Partitions};
pub(crate) use self::payloads::{InlinePayloads, LARGE_BYTES, PayloadStore};
pub(crate) use self::per_core::{Shard, ShardHandle, Shards, Subscription, Wait};
pub(crate) use self::queues::Lane;
pub(crate) use self::rules::*;
pub(crate) use self::subscribers::Sink;
pub(crate) use self::time_limit::TimeLimit;
pub(crate) use self::workers::Workers;
