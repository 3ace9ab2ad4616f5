//! Keeps every node's copy of the shared tables up to date: bans, revocations and the relay directory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::Subscriber;
use foldhash::HashMap;
use futures_util::StreamExt;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Node;
use crate::cluster::link::Address;
use crate::cluster::messages::TableFrame;
use crate::shard::{Partition, TableUpdate};

const REPEAT_UPDATES_AFTER: Duration = Duration::from_millis(400);

#[derive(Default)]
pub(super) struct Tables {
    last_update: Cell<u64>,
    /// Updates that await confirmation, by their id.
    unconfirmed: RefCell<HashMap<u64, oneshot::Sender<()>>>,
    /// The last term in which each partition has sent this node a full sync.
    synced_terms: RefCell<HashMap<Partition, u64>>,
    /// Every partition has sent its part, or is damaged and cannot. It stays set.
    pub(super) are_complete: Cell<bool>,
}

impl Node {
    /// Returns once every member has applied these updates, or has ceased to be one.
    pub(super) async fn publish(
        &self,
        partition: Partition,
        term: u64,
        updates: &[TableUpdate],
        is_full_sync: bool,
    ) {
        let Tables { last_update, unconfirmed, .. } = &self.tables;
        let tell = async |member: u64| {
            let (id, (confirm, mut confirmed)) =
                (last_update.replace(last_update.get() + 1), oneshot::channel());
            unconfirmed.borrow_mut().insert(id, confirm);
            while self.is_member(member) {
                let frame =
                    TableFrame::Updates { id, partition, term, updates: updates.into(), is_full_sync };
                self.links.send(Address::of_node(member), frame);
                if timeout(REPEAT_UPDATES_AFTER, &mut confirmed).await.is_ok() {
                    break;
                }
            }
            unconfirmed.borrow_mut().remove(&id);
        };
        futures_util::future::join_all(self.members().into_iter().map(tell)).await;
    }

    pub(super) async fn send_frames(self: Rc<Self>) {
        let (client, cluster) = (&self.context.nats.client, &self.context.settings.name);
        self.links.transmit(client, cluster, |frame| self.take(self.links.own, frame)).await;
    }

    /// Updates are repeated until they are confirmed, so a loss needs nothing more.
    pub(super) async fn receive_frames(self: Rc<Self>, mut inbox: Subscriber) {
        while let Some(message) = inbox.next().await {
            if let Some((from, arrival)) = self.links.receive(&message.payload, |node| self.is_member(node)) {
                arrival.frames.into_iter().for_each(|frame| self.take(from, frame));
            }
        }
    }

    fn take(&self, from: Address, frame: TableFrame) {
        match frame {
            TableFrame::Updates { id, partition, term, updates, is_full_sync } => {
                self.apply_updates(partition, term, &updates, is_full_sync);
                self.links.send(from, TableFrame::Applied { id });
            }
            TableFrame::Applied { id } => drop(self.tables.unconfirmed.borrow_mut().remove(&id)),
        }
    }

    fn apply_updates(&self, partition: Partition, term: u64, updates: &[TableUpdate], is_full_sync: bool) {
        let synced_terms = &self.tables.synced_terms;
        // An earlier owner's updates can arrive after its successor's full sync, which is newer.
        if synced_terms.borrow().get(&partition).is_some_and(|latest| *latest > term) {
            return;
        }
        updates.iter().for_each(|update| self.context.protocols.apply_update(update));
        if is_full_sync && synced_terms.borrow_mut().insert(partition, term).is_none() {
            self.review_tables();
        }
    }

    /// Tells the cores which partitions' parts are missing, and the other nodes once none is still to come.
    pub(super) fn review_tables(&self) {
        let (synced, roster) = (self.tables.synced_terms.borrow(), self.roster.borrow());
        let missing = Vec::from_iter(Partition::all().filter(|partition| !synced.contains_key(partition)));
        let is_complete =
            missing.iter().all(|partition| roster.assignments[usize::from(partition.0)].is_damaged);
        let status = &self.context.handle.status;
        status.lacks_tables.store(!missing.is_empty(), Relaxed);
        status.missing_tables.store(missing.into());
        if is_complete && !self.tables.are_complete.replace(true) {
            self.roster_due.notify_one();
        }
    }
}
