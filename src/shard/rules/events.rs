//! The events that a partition publishes, and who listens to them.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use rkyv::{Archive, Deserialize, Serialize};

use super::{Partition, Protocol, Wire};

/// Something that happened in a partition. All of a topic's are of one type, which its subscribers know.
pub(crate) type Event = Arc<dyn AnyEvent>;

pub(crate) trait AnyEvent: Any + Send + Sync {
    fn packed(&self) -> Bytes;
}

impl<T: Wire + Any + Send + Sync> AnyEvent for T {
    fn packed(&self) -> Bytes {
        self.pack()
    }
}

impl dyn AnyEvent {
    pub(crate) fn downcast_ref<T: Any>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }
}

/// One core's interest in one topic.
#[derive(Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct Listener {
    /// In a cluster, the way to the listener. The node that owns the topic fills it in.
    pub(crate) remote: Option<RemoteListener>,
    pub(crate) core: usize,
    pub(crate) channel: u64,
}

/// A listener's node, and the forwarding thread at each end.
#[derive(Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct RemoteListener {
    pub(crate) node: u64,
    pub(crate) their_thread: u8,
    pub(crate) own_thread: u8,
}

/// The listeners of each topic that one protocol has in one partition.
pub(crate) type Listeners = HashMap<Arc<[u8]>, Vec<Listener>>;

#[derive(Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub(crate) struct Topic {
    pub(crate) protocol: Protocol,
    pub(crate) partition: Partition,
    pub(crate) name: Arc<[u8]>,
}
