//! A shard's backend in a cluster: partitions come and go, and each has a log of its own in NATS.
//!
//! A command for a partition of the same core runs in place. Any other goes through a forwarding thread, even
//! within the node, so that commands keep their order while partitions move.

mod chains;
mod cores;
mod order;
mod outbox;
mod owned;
mod partitions;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use net::LocalBoxFuture;
use rand::seq::IndexedRandom;
use storage::Bulk;

pub(super) use self::cores::Cores;
use self::order::LocalOrder;
use self::owned::OwnedPartition;
pub(super) use self::owned::{Commit, PartitionGrant};
use super::channel::{ClusterHandle, ClusterTask, ForwardingTask, ReplySender};
use super::deadline::uptime;
use super::link::Address;
use super::messages::{RemoteReply, RemoteRequest};
use crate::metrics::Report;
use crate::shard::{
    AddressedFollowUp, AnyEvent, Backend, Countdown, Environment, Event, Forwarder, InlinePayloads, Listener,
    PackedCommand, PackedOutcome, Partition, PayloadStore, Protocol, RemoteListener, Route, Shard, StoreUse,
    TableUpdate, TimeLimit, Topic, Unavailable, Wire,
};

const RETRY_FOLLOW_UPS_AFTER: Duration = Duration::from_millis(100);

type Done = Box<dyn FnOnce(Result<PackedOutcome, Unavailable>)>;

struct ClusterBackend {
    shard: &'static Shard,
    cluster: ClusterHandle,
    partitions: RefCell<HashMap<Partition, Rc<OwnedPartition>>>,
    /// One for each partition.
    orders: Vec<LocalOrder>,
    time_limit: TimeLimit,
}

/// Starts a shard with no partitions. The cluster thread gives it some once the node has joined.
pub(crate) fn start(shard: &'static Shard, cluster: ClusterHandle) -> io::Result<()> {
    let (orders, time_limit) =
        (Partition::all().map(|_| LocalOrder::default()).collect(), TimeLimit::new(cluster.time_limit));
    shard.start(Box::leak(Box::new(ClusterBackend {
        shard,
        cluster,
        partitions: RefCell::default(),
        orders,
        time_limit,
    })))
}

impl ClusterBackend {
    fn owned(&self, partition: Partition) -> Option<Rc<OwnedPartition>> {
        self.partitions.borrow().get(&partition).cloned()
    }

    fn order(&self, partition: Partition) -> &LocalOrder {
        &self.orders[usize::from(partition.0)]
    }

    fn serves(&self, partition: Partition) -> bool {
        self.partitions.borrow().get(&partition).is_some_and(|owned| owned.is_serving())
    }

    /// Whether this core serves a partition, and may now. The log fences writes, and the lease keeps reads from being stale.
    fn may_serve(&self, partition: Partition) -> bool {
        self.partitions.borrow().get(&partition).is_some_and(|owned| {
            owned.is_serving() && uptime() < owned.lease.get().min(self.cluster.status.readiness.get())
        })
    }

    /// Whether every node has a command. If not, its records might later be loaded by a node that cannot read them.
    fn is_agreed(&self, protocol: Protocol, number: u8) -> bool {
        number < self.cluster.status.levels[protocol as usize].load(Relaxed)
    }

    /// Runs a command whose turn it is, or sends it on.
    fn dispatch(&'static self, partition: Partition, command: PackedCommand, done: Done) {
        if self.may_serve(partition) {
            return self.shard.execute_packed(partition, command, done);
        }
        if self.serves(partition) {
            return done(Err(Unavailable::Unreachable));
        }
        let outcome = |reply| match reply {
            RemoteReply::Done(reply) => Ok(Ok(reply)),
            RemoteReply::Failed(error) => Ok(Err(error)),
            RemoteReply::Refused(unavailable) => Err(unavailable),
            RemoteReply::Moved => Err(Unavailable::Unreachable),
        };
        let order = self.order(partition);
        order.note_forwarded();
        let sender = ReplySender::new(self.shard, move |reply| {
            done(reply.and_then(outcome));
            order.note_answered();
            order.resume(self.serves(partition));
        });
        self.cluster.request(partition, RemoteRequest::Command(command), sender);
    }

    /// Hands an event of this core's own partition to one of its channels.
    fn deliver_here(&self, listener: Listener, event: Event) {
        let shard = self.shard;
        shard.with_channel(listener, |channel| {
            let partition = channel.topic.partition;
            match self.order(partition) {
                order if order.must_wait(self.serves(partition)) => {
                    order.hold(move || shard.with_channel(listener, |channel| channel.deliver(&event)))
                }
                _ => channel.deliver(&event),
            }
        });
    }

    /// Empties the queue of follow-ups from one partition to another. After the sender has left this
    /// node, it goes on for as long as it succeeds, since replies wait for it. The next owner sends the rest.
    async fn drain_outbox(&self, sender: Rc<OwnedPartition>, to: Partition) {
        loop {
            let batch = sender.outbox.next_batch(to);
            if !batch.is_empty()
                && let Some(chain) = self.forward_follow_ups(to, &batch).await
            {
                let (confirmed, waiting): (Vec<_>, Vec<_>) =
                    sender.outbox.take(to, batch.len()).into_iter().unzip();
                for AddressedFollowUp { from, protocol, seq, .. } in confirmed {
                    if !sender.is_gone() {
                        self.shard.forget_follow_up(from, protocol, seq);
                    }
                }
                self.after_chain(to, chain, || waiting.into_iter().for_each(Countdown::count_down));
            } else if batch.is_empty() || sender.is_gone() {
                return sender.outbox.close(to);
            } else {
                net::sleep(RETRY_FOLLOW_UPS_AFTER).await;
            }
        }
    }

    /// Sends a batch of follow-ups. Once their effects are durable, it gives the id of their chain, if that goes on.
    async fn forward_follow_ups(&self, to: Partition, batch: &impl Wire) -> Option<Option<u64>> {
        let (sender, reply) = ReplySender::with_future(self.shard);
        self.cluster.request(to, RemoteRequest::FollowUps(batch.pack()), sender);
        let Ok(RemoteReply::Done(chain)) = reply.await else { return None };
        Wire::unpack(&chain)
    }

    /// If the wait fails, the rest of the chain is durable all the same, and its owner will finish it.
    fn after_chain(&self, to: Partition, chain: Option<u64>, then: impl FnOnce() + 'static) {
        let Some(id) = chain else { return then() };
        self.cluster.request(to, RemoteRequest::AwaitChain(id), ReplySender::new(self.shard, |_| then()));
    }
}

impl Forwarder for ClusterBackend {
    fn forward(&self, partition: Partition, command: PackedCommand, done: Done) {
        let backend: &'static Self = self.shard.backend_as();
        match self.order(partition) {
            _ if !self.is_agreed(command.protocol, command.number) => done(Err(Unavailable::Upgrading)),
            order if order.must_wait(self.serves(partition)) => {
                order.hold(move || backend.dispatch(partition, command, done))
            }
            _ => backend.dispatch(partition, command, done),
        }
    }
}

impl Environment for ClusterBackend {
    fn store_use(&self) -> StoreUse {
        self.cluster.store_use()
    }

    fn is_full(&self) -> bool {
        self.cluster.status.is_full.load(Relaxed)
    }

    fn broadcast(&self, partition: Partition, update: Box<dyn FnOnce() -> TableUpdate + '_>) -> bool {
        self.partitions.borrow()[&partition].table_updates.borrow_mut().push(update());
        true
    }
}

impl Backend for ClusterBackend {
    fn route(&self, partition: Partition, protocol: Protocol, number: u8) -> Route<'_> {
        match self.may_serve(partition)
            && !self.order(partition).must_wait(true)
            && self.is_agreed(protocol, number)
        {
            true => Route::Core(self.shard.core),
            false => Route::Node(self),
        }
    }

    fn time_limit(&self) -> Option<&TimeLimit> {
        Some(&self.time_limit)
    }

    fn tend(&self) {
        let (now, is_out_of_touch) = (Instant::now(), self.cluster.status.is_out_of_touch.load(Relaxed));
        self.time_limit.expire(|deadline| is_out_of_touch || deadline <= now);
    }

    fn missing_tables(&self) -> Option<Arc<Vec<Partition>>> {
        let status = &self.cluster.status;
        status.lacks_tables.load(Relaxed).then(|| status.missing_tables.load_full())
    }

    fn any_local(&self) -> Partition {
        self.cluster.status.own.load().choose(&mut rand::rng()).copied().unwrap_or(Partition(rand::random()))
    }

    fn admit(&self, partition: Partition, protocol: Protocol, adds_data: bool) -> Result<(), Unavailable> {
        let is_stuck = self.owned(partition).is_some_and(|owned| {
            let would_wait = adds_data || !self.shard.is_committed(partition, protocol);
            (would_wait && owned.is_stalled()) || (adds_data && owned.outbox.is_full())
        });
        if is_stuck { Err(Unavailable::Unreachable) } else { Ok(()) }
    }

    /// The partition may have left, or may be unable to commit.
    fn may_tick(&self, partition: Partition) -> bool {
        self.owned(partition).is_some_and(|owned| owned.is_serving() && !owned.is_stalled())
    }

    fn is_cut_off(&self) -> bool {
        !self.cluster.is_ready()
    }

    fn send_follow_up(&'static self, follow_up: AddressedFollowUp, applied: Countdown) {
        // One that is not stored may be lost in any failure. It would wait until a salvage, and fill its sender's outbox.
        if follow_up.seq.is_none() && self.cluster.status.damaged.load().contains(&follow_up.to()) {
            return applied.count_down();
        }
        let (sender, to) = (
            self.owned(follow_up.from).expect("a gate opens only while its partition is here"),
            follow_up.to(),
        );
        if sender.outbox.push(follow_up, applied) {
            net::spawn_vital(self.drain_outbox(sender, to));
        }
    }

    fn set_listener(&self, topic: Topic, listener: Listener, is_wanted: bool) {
        let partition = topic.partition;
        self.shard.set_listener(&topic, listener, is_wanted);
        if !self.serves(partition) {
            self.cluster.send_to(
                self.cluster.thread_of(partition),
                ForwardingTask::Listen(topic, listener, is_wanted),
            );
        }
    }

    fn send_events(&self, events: Vec<(Listener, Event)>) {
        for copies in events.chunk_by(|one, next| Arc::ptr_eq(&one.1, &next.1)) {
            let packed = std::cell::LazyCell::new(|| AnyEvent::packed(&*copies[0].1));
            for (listener, event) in copies {
                let Some(RemoteListener { node, their_thread: thread, own_thread }) = listener.remote else {
                    self.deliver_here(*listener, event.clone());
                    continue;
                };
                self.cluster.send_to(
                    own_thread,
                    ForwardingTask::Deliver(Address { node, thread }, *listener, packed.clone()),
                );
            }
        }
    }

    fn read(&self, bulk: Bulk) -> LocalBoxFuture<'_, Result<Option<Bytes>, Unavailable>> {
        let (sender, data) = ReplySender::with_future(self.shard);
        self.cluster.send(ClusterTask::Read(bulk, sender));
        Box::pin(data)
    }

    /// Large data goes with its record, and holds up only that partition's log.
    fn payloads(&self) -> Arc<dyn PayloadStore> {
        Arc::new(InlinePayloads)
    }

    fn pending_bytes(&self) -> usize {
        self.partitions.borrow().values().map(|owned| owned.gate.pending_bytes()).sum()
    }

    fn report(&self, report: &mut Report) {
        let status = &self.cluster.status;
        report.gauge("cluster_nodes", "Members of the cluster").add(status.nodes.load(Relaxed));
        report.gauge("cluster_partitions", "Partitions that this node serves").add(status.own.load().len());
        report.gauge("cluster_ready", "1 while this node can serve").add(self.cluster.is_ready().into());
        report
            .gauge(
                "cluster_damaged_partitions",
                "Partitions that cannot be loaded, and this node's that could not be again",
            )
            .add(status.damaged.load().len() + status.unmendable_logs.load(Relaxed));
    }
}
