//! Takes on a partition, serves its requests, commits its batches, and lets it go.

use std::rc::Rc;
use std::time::Instant;

use storage::Batch;

use super::ClusterBackend;
use super::owned::{OwnedPartition, PartitionGrant, Stage};
use crate::cluster::channel::{ReplySender, Requester};
use crate::cluster::messages::{RemoteReply, RemoteRequest};
use crate::shard::{AddressedFollowUp, Countdown, Partition, PartitionState, Unavailable, Wire};

impl ClusterBackend {
    pub(super) fn install(&'static self, state: Box<PartitionState>, grant: PartitionGrant) {
        let (shard, partition, owned) = (self.shard, grant.partition, Rc::new(OwnedPartition::new(&grant)));
        shard.install(partition, state, owned.gate.clone());
        self.partitions.borrow_mut().insert(partition, owned.clone());
        shard.each_channel(|listener, channel| {
            if channel.topic.partition == partition {
                shard.set_listener(&channel.topic, listener, true);
            }
        });
        // Old follow-ups go ahead of any new ones. They wait for the full sync, since a follow-up
        // never arrives before the table updates of its own commit.
        let unconfirmed = shard.take_unconfirmed();
        owned.gate.after_commit(owned.gate.open_batch(), move || shard.send_follow_ups(unconfirmed, || ()));
        shard.each_machine(partition, |machine, cx| machine.start(cx));
        self.resend_tables(partition);
        net::spawn_vital(self.commit_batches(owned, grant));
    }

    pub(super) fn resend_tables(&self, partition: Partition) {
        if let Some(owned) = self.owned(partition).filter(|owned| owned.is_serving()) {
            self.shard.each_machine(partition, |machine, cx| machine.resend_tables(cx));
            owned.is_full_sync_due.set(true);
            owned.gate.work.raise();
        }
    }

    pub(super) fn release(&self, partition: Partition) {
        if let Some(owned) = self.owned(partition).filter(|owned| owned.is_serving()) {
            owned.stage.set(Stage::Leaving);
            self.shard.each_machine(partition, |machine, cx| machine.stop(cx));
            owned.gate.work.raise();
            self.order(partition).resume(false);
        }
    }

    pub(super) fn remove(&self, partition: Partition) {
        let Some(owned) = self.partitions.borrow_mut().remove(&partition) else { return };
        owned.stage.set(Stage::Gone);
        owned.gate.work.raise();
        self.shard.uninstall(partition);
        self.order(partition).resume(false);
    }

    async fn commit_batches(&self, owned: Rc<OwnedPartition>, grant: PartitionGrant) {
        let mut spare = Batch::default();
        while !owned.is_gone() {
            let Some(commit) = owned.seal(&mut spare) else {
                match owned.is_serving() {
                    true => owned.gate.work.wait().await,
                    false => self.remove(grant.partition),
                }
                continue;
            };
            let (started, (sender, committed)) = (Instant::now(), ReplySender::with_future(self.shard));
            owned.stalls_at.set(Some(started + grant.time_limit));
            // If the log's writer has gone, the sender is dropped, and the commit fails.
            drop(grant.commits.send((commit, sender)));
            let outcome = committed.await;
            owned.stalls_at.take();
            self.shard.record_commit(started.elapsed());
            match outcome {
                _ if owned.is_gone() => {}
                Ok(()) => owned.gate.open(),
                Err(_) => self.remove(grant.partition),
            }
        }
    }

    /// Takes a request from any node, this one included.
    pub(super) fn serve(
        &self,
        partition: Partition,
        term: u64,
        request: RemoteRequest,
        requester: Requester,
    ) {
        let unreachable = RemoteReply::Refused(Unavailable::Unreachable);
        let Some(owned) = self.owned(partition).filter(|owned| owned.term == term && owned.is_serving())
        else {
            return requester.reply(RemoteReply::Moved);
        };
        // The log fences writes. This check is what keeps reads from being stale.
        if !owned.lease.is_live() {
            return requester.reply(unreachable);
        }
        match request {
            RemoteRequest::Command(command) => self.shard.execute_packed(partition, command, |outcome| {
                requester.reply(match outcome {
                    Ok(Ok(reply)) => RemoteReply::Done(reply),
                    Ok(Err(error)) => RemoteReply::Failed(error),
                    Err(unavailable) => RemoteReply::Refused(unavailable),
                });
            }),
            RemoteRequest::FollowUps(packed) => {
                let Some(batch) = Vec::<AddressedFollowUp>::unpack(&packed).filter(|_| !owned.is_stalled())
                else {
                    return requester.reply(unreachable);
                };
                self.apply_follow_ups(&owned, &batch, requester);
            }
            RemoteRequest::AwaitChain(id) => owned.chains.reply_when_finished(id, requester),
            RemoteRequest::Locate(_) => unreachable!("the cluster thread keeps the index of bulk data"),
        }
    }

    fn apply_follow_ups(&self, owned: &OwnedPartition, batch: &[AddressedFollowUp], requester: Requester) {
        let (chains, id) = (owned.chains.clone(), owned.chains.begin());
        let finished = Countdown::new(batch.len(), move || chains.finish(id));
        for (follow_up, finished) in batch.iter().zip(std::iter::repeat(finished)) {
            self.shard.apply_follow_up(follow_up, |_| finished.count_down());
        }
        let chains = owned.chains.clone();
        owned.after_commit(move || {
            requester.reply(RemoteReply::Done(chains.is_unfinished(id).then_some(id).pack()))
        });
    }
}
