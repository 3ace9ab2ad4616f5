//! What a node's other threads ask of the cores.

use std::sync::Arc;

use bytes::Bytes;

use super::ClusterBackend;
use super::owned::PartitionGrant;
use crate::cluster::channel::Requester;
use crate::cluster::messages::{RemoteReply, RemoteRequest};
use crate::shard::{
    Backend, Lane, Listener, Partition, PartitionState, RemoteListener, Shard, ShardHandle, Topic,
    Unavailable,
};

/// A handle to the cores. What is sent to one partition arrives in order, and so does what is sent
/// to one core's subscribers and callers.
#[derive(Clone)]
pub(in crate::cluster) struct Cores(pub(in crate::cluster) ShardHandle);

impl Cores {
    /// The core that runs a partition when this node has it.
    pub(in crate::cluster) fn of(&self, partition: Partition) -> usize {
        partition.core(self.0.cores())
    }

    fn at(&self, partition: Partition, job: impl FnOnce(&'static ClusterBackend) + Send + 'static) {
        self.0.send(partition.core(self.0.cores()), Lane::Requests, |shard| job(shard.backend_as()));
    }

    fn on_each(&self, lane: Lane, job: impl FnOnce(&'static Shard) + Clone + Send + 'static) {
        (0..self.0.cores()).for_each(|core| self.0.send(core, lane, job.clone()));
    }

    /// Has a core take on a partition that has been loaded.
    pub(in crate::cluster) fn install(&self, state: Box<PartitionState>, grant: PartitionGrant) {
        self.at(grant.partition, move |core| core.install(state, grant));
    }

    /// Has a partition save what is only in memory, finish its commits, and go.
    pub(in crate::cluster) fn release(&self, partition: Partition) {
        self.at(partition, move |core| core.release(partition));
    }

    /// Drops a partition at once, with all that it has not committed.
    pub(in crate::cluster) fn revoke(&self, partition: Partition) {
        self.at(partition, move |core| core.remove(partition));
    }

    /// Has a partition send every node the whole of its part of the shared tables.
    pub(in crate::cluster) fn resend_tables(&self, partition: Partition) {
        self.at(partition, move |core| core.resend_tables(partition));
    }

    /// Gives a request to a partition, if it is still in this `term`.
    pub(in crate::cluster) fn serve(
        &self,
        partition: Partition,
        term: u64,
        request: RemoteRequest,
        requester: Requester,
    ) {
        if self.0.has_room(partition.core(self.0.cores())) {
            self.at(partition, move |core| core.serve(partition, term, request, requester));
        } else {
            requester.reply(RemoteReply::Refused(Unavailable::Overloaded));
        }
    }

    /// Adds a listener to a topic, or with `false` removes it.
    pub(in crate::cluster) fn listen(&self, topic: Topic, listener: Listener, is_wanted: bool) {
        self.at(topic.partition, move |core| core.shard.set_listener(&topic, listener, is_wanted));
    }

    /// Removes all of the listeners that came by one link.
    pub(in crate::cluster) fn forget(&self, link: RemoteListener) {
        self.on_each(Lane::Requests, move |shard| {
            shard.retain_listeners(|listener| listener.remote != Some(link))
        });
    }

    /// Hands a packed event to a channel of this node.
    pub(in crate::cluster) fn deliver(&self, listener: Listener, packed: Bytes) {
        if listener.core < self.0.cores() {
            self.0.send(listener.core, Lane::Replies, move |shard| {
                shard.with_channel(listener, |channel| {
                    (channel.unpack)(&packed).iter().for_each(|event| channel.deliver(event))
                });
            });
        }
    }

    /// Disconnects every subscriber.
    pub(in crate::cluster) fn abandon(&self) {
        self.on_each(Lane::Replies, |shard| {
            shard.each_channel(|_, channel| channel.sinks().for_each(|sink| sink.abandon()))
        });
    }

    /// Subscribes again to the topics of these partitions, whose owners know of no listener here, and
    /// tells the subscribers that events may have been lost.
    pub(in crate::cluster) fn resubscribe(&self, partitions: Arc<[Partition]>) {
        self.on_each(Lane::Replies, move |shard| {
            shard.each_channel(|listener, channel| {
                if partitions.contains(&channel.topic.partition) {
                    shard.backend_as::<ClusterBackend>().set_listener(channel.topic.clone(), listener, true);
                    channel.sinks().for_each(|sink| sink.events_lost());
                }
            });
        });
    }
}
