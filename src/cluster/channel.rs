//! How the cores reach their node's cluster thread and forwarding threads, and how those reply.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use storage::Bulk;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::deadline::Deadline;
use super::link::Address;
use super::messages::{RemoteReply, RemoteRequest};
use super::roster::Roster;
use crate::shard::{
    Budget, Listener, Partition, Protocol, ReturnAddress, Shard, ShardHandle, StoreUse, Topic, Unavailable,
    promise,
};

/// The size of a node's requests that may await replies. NATS drops a client that is 64 MB behind.
const MAX_REQUESTED_BYTES: usize = 48 << 20;
const MAX_FORWARDING_THREADS: usize = 16;

/// Which of a node's forwarding threads carries a partition's traffic.
pub(super) fn thread_of(partition: Partition, threads: u8) -> u8 {
    partition.0 % threads
}

/// What the cluster thread tells all cores about the node.
#[derive(Default)]
pub(super) struct NodeStatus {
    /// Live while the node is a member, is connected, and has the shared tables.
    pub(super) readiness: Deadline,
    /// The partitions that the node serves.
    pub(super) own: ArcSwap<Vec<Partition>>,
    pub(super) nodes: AtomicUsize,
    pub(super) stored_bytes: AtomicU64,
    /// The size at which the streams are full. It is zero if there is no limit.
    pub(super) capacity: AtomicU64,
    pub(super) is_full: AtomicBool,
    /// Whether each forwarding thread is connected to NATS.
    pub(super) are_connected: Vec<AtomicBool>,
    /// NATS has been out of reach for too long for any request to go on waiting.
    pub(super) is_out_of_touch: AtomicBool,
    /// Requests from forwarding threads that have not been answered.
    pub(super) unanswered: AtomicUsize,
    /// How many of each protocol's commands every node has.
    pub(super) levels: [AtomicU8; Protocol::COUNT],
    /// The partitions that no node can load.
    pub(super) damaged: ArcSwap<Vec<Partition>>,
    /// This node's logs that have lost something of which it has no copy.
    pub(super) unmendable_logs: AtomicUsize,
    /// The partitions whose part of the shared tables this node lacks, and whether there are any.
    pub(super) missing_tables: ArcSwap<Vec<Partition>>,
    pub(super) lacks_tables: AtomicBool,
}

/// Something for the cluster thread to do.
pub(super) enum ClusterTask {
    Read(Bulk, ReplySender<Option<Bytes>>),
    Locate { bulk: Bulk, term: u64, requester: Requester },
}

pub(super) type Caller = Box<dyn FnOnce(RemoteReply) + Send>;

/// Something for a forwarding thread to do.
pub(super) enum ForwardingTask {
    /// Starts afresh, as a part of the node that has this id.
    Join(u64),
    /// The roster that the node has just written, and its revision.
    Roster(u64, Arc<Roster>),
    Request(Partition, RemoteRequest, Caller),
    Reply {
        to: Address,
        id: u64,
        reply: RemoteReply,
    },
    /// Subscribes a channel of this node to a topic, or with `false` unsubscribes it.
    Listen(Topic, Listener, bool),
    Deliver(Address, Listener, Bytes),
}

/// The receiving ends of a [`ClusterHandle`].
pub(super) struct Queues {
    pub(super) cluster: UnboundedReceiver<ClusterTask>,
    pub(super) forwarding: Vec<UnboundedReceiver<ForwardingTask>>,
}

/// A handle to the node's threads. Their queues need no bound: requests are bounded, and every other task
/// results from one.
#[derive(Clone)]
pub(crate) struct ClusterHandle {
    tasks: UnboundedSender<ClusterTask>,
    forwarding: Arc<[UnboundedSender<ForwardingTask>]>,
    requested: Budget,
    /// The setting `cluster.timeout_secs`.
    pub(super) time_limit: Duration,
    pub(super) status: Arc<NodeStatus>,
}

impl ClusterHandle {
    pub(super) fn new(cores: usize, time_limit: Duration) -> (Self, Queues) {
        let (tasks, cluster) = unbounded_channel();
        let (senders, forwarding): (Vec<_>, Vec<_>) =
            (0..cores.min(MAX_FORWARDING_THREADS)).map(|_| unbounded_channel()).unzip();
        let status = NodeStatus {
            are_connected: senders.iter().map(|_| false.into()).collect(),
            ..NodeStatus::default()
        };
        let requested = Budget::new(MAX_REQUESTED_BYTES);
        (
            Self { tasks, forwarding: senders.into(), requested, time_limit, status: status.into() },
            Queues { cluster, forwarding },
        )
    }

    pub(crate) fn store_use(&self) -> StoreUse {
        let capacity = Some(self.status.capacity.load(Relaxed)).filter(|capacity| *capacity > 0);
        StoreUse { used: self.status.stored_bytes.load(Relaxed), capacity: capacity.unwrap_or(u64::MAX) }
    }

    /// Whether the node can serve.
    pub(crate) fn is_ready(&self) -> bool {
        self.status.readiness.is_live()
    }

    pub(super) fn threads(&self) -> u8 {
        self.forwarding.len() as u8
    }

    pub(super) fn thread_of(&self, partition: Partition) -> u8 {
        thread_of(partition, self.threads())
    }

    /// The way back, through one of this node's threads, to whoever sent request `id`.
    pub(super) fn requester(&self, thread: u8, to: Address, id: u64) -> Requester {
        self.status.unanswered.fetch_add(1, Relaxed);
        Requester(Some((self.forwarding[usize::from(thread)].clone(), self.status.clone(), to, id)))
    }

    /// Sends a core's request to whichever node owns `partition`.
    pub(super) fn request(
        &self,
        partition: Partition,
        request: RemoteRequest,
        reply: ReplySender<RemoteReply>,
    ) {
        let share = match () {
            // A node that is out of touch may have missed a ban or a revocation.
            _ if !self.is_ready() => Err(Unavailable::Unreachable),
            _ if self.status.damaged.load().contains(&partition) => Err(Unavailable::Damaged),
            _ => self.requested.take(request.size().min(MAX_REQUESTED_BYTES)),
        };
        match share {
            Ok(share) => self.forward(partition, request, move |outcome| {
                drop(share);
                reply.send(Ok(outcome));
            }),
            Err(unavailable) => reply.send(Err(unavailable)),
        }
    }

    pub(super) fn forward(
        &self,
        partition: Partition,
        request: RemoteRequest,
        caller: impl FnOnce(RemoteReply) + Send + 'static,
    ) {
        self.send_to(
            self.thread_of(partition),
            ForwardingTask::Request(partition, request, Box::new(caller)),
        );
    }

    pub(super) fn send_to(&self, thread: u8, task: ForwardingTask) {
        let _ = self.forwarding[usize::from(thread)].send(task);
    }

    pub(super) fn send_to_all(&self, task: impl Fn() -> ForwardingTask) {
        (0..self.threads()).for_each(|thread| self.send_to(thread, task()));
    }

    /// Once the thread has ended the task is dropped, which tells whoever waits for it.
    pub(super) fn send(&self, task: ClusterTask) {
        let _ = self.tasks.send(task);
    }
}

/// A callback on a core, for another thread to call. If it is dropped, the outcome is unknown.
pub(super) struct ReplySender<T: Send + 'static> {
    address: Option<ReturnAddress>,
    shards: ShardHandle,
    value: PhantomData<T>,
}

impl<T: Send + 'static> ReplySender<T> {
    pub(super) fn new(shard: &Shard, done: impl FnOnce(Result<T, Unavailable>) + 'static) -> Self {
        Self { address: Some(shard.expect(done)), shards: shard.all.clone(), value: PhantomData }
    }

    /// A sender, and a future of what it sends.
    pub(super) fn with_future(
        shard: &Shard,
    ) -> (Self, impl Future<Output = Result<T, Unavailable>> + use<T>) {
        let (fulfil, outcome) = promise();
        (Self::new(shard, fulfil), outcome)
    }

    pub(super) fn send(mut self, outcome: Result<T, Unavailable>) {
        self.send_once(outcome);
    }

    fn send_once(&mut self, outcome: Result<T, Unavailable>) {
        if let Some(address) = self.address.take() {
            self.shards.reply(address, outcome);
        }
    }
}

impl<T: Send + 'static> Drop for ReplySender<T> {
    fn drop(&mut self) {
        self.send_once(Err(Unavailable::Unknown));
    }
}

/// The way back to the node that made a request. If it is dropped, the outcome is unknown.
pub(super) struct Requester(Option<(UnboundedSender<ForwardingTask>, Arc<NodeStatus>, Address, u64)>);

impl Requester {
    pub(super) fn reply(mut self, reply: RemoteReply) {
        self.reply_once(reply);
    }

    fn reply_once(&mut self, reply: RemoteReply) {
        if let Some((thread, status, to, id)) = self.0.take() {
            let _ = thread.send(ForwardingTask::Reply { to, id, reply });
            status.unanswered.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Requester {
    fn drop(&mut self) {
        self.reply_once(RemoteReply::Refused(Unavailable::Unknown));
    }
}
