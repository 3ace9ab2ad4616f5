//! What nodes say to each other.
//!
//! Nodes of different releases run together during an upgrade, so these types change only by a variant at the end. With it
//! [`LEVEL`] rises, and a node sends it only once the roster's level has.

use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};
use storage::Bulk;

use crate::shard::{Listener, PackedCommand, Partition, TableUpdate, Topic, Unavailable};

pub(super) const LEVEL: u8 = 1;

/// What a request costs in memory beside its body.
const REQUEST_BYTES: usize = 512;

/// What forwarding threads send each other.
#[derive(Archive, Serialize, Deserialize)]
pub(super) enum Frame {
    Request {
        id: u64,
        partition: Partition,
        term: u64,
        request: RemoteRequest,
    },
    Reply {
        id: u64,
        reply: RemoteReply,
    },
    Listen {
        topic: Topic,
        listener: Listener,
        is_wanted: bool,
    },
    /// Removes all of the listeners that came by this link.
    Forget,
    Event {
        listener: Listener,
        event: Bytes,
    },
}

/// What cluster threads send each other.
#[derive(Archive, Serialize, Deserialize)]
pub(super) enum TableFrame {
    Updates { id: u64, partition: Partition, term: u64, updates: Vec<TableUpdate>, is_full_sync: bool },
    Applied { id: u64 },
}

/// What is asked of a partition's owner.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(super) enum RemoteRequest {
    Command(PackedCommand),
    /// Packed follow-ups, in their order. The reply is the id of their chain, unless that is finished already.
    FollowUps(Bytes),
    /// Where is this bulk data?
    Locate(Bulk),
    /// Answered once the follow-ups that a batch has caused are finished too.
    AwaitChain(u64),
}

impl RemoteRequest {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Command(PackedCommand { body, .. }) | Self::FollowUps(body) => REQUEST_BYTES + body.len(),
            Self::Locate(_) | Self::AwaitChain(_) => REQUEST_BYTES,
        }
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) enum RemoteReply {
    Done(Bytes),
    /// The rule ran, and this is its packed error.
    Failed(Bytes),
    Refused(Unavailable),
    /// The partition has left this node, which ran neither this request nor any later one.
    Moved,
}
