//! One membership of the cluster, from joining until leaving or being evicted.

mod bulk;
mod liveness;
mod partitions;
mod sweep;
mod tables;
mod watch;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use async_nats::Subscriber;
use foldhash::HashMap;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::watch::Receiver;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};

use self::tables::Tables;
use super::channel::{ClusterTask, ForwardingTask};
use super::context::NodeContext;
use super::deadline::{Deadline, uptime};
use super::error::Fatal;
use super::link::{Address, Links};
use super::log::LogWriter;
use super::messages::TableFrame;
use super::roster::{self, MemberState, Membership, Progress, Roster};
use super::tasks::spawn;
use crate::shard::Partition;

/// Changes to the roster that come this close together are written together.
const BATCHING_DELAY: Duration = Duration::from_millis(20);
/// A node that is leaving waits this long for the last requests that are on their way to it, and again for its last replies.
const LINGER: Duration = Duration::from_millis(100);
const LOADS_AT_ONCE: usize = 32;
const COMPACTIONS_AT_ONCE: usize = 8;

/// A partition that the roster has assigned to this node, for one term.
struct AssignedPartition {
    term: u64,
    progress: Cell<Progress>,
    is_wanted: Cell<bool>,
    /// `None` until the partition is loaded.
    log: RefCell<Option<Rc<LogWriter>>>,
}

#[derive(PartialEq, Eq)]
pub(super) enum Departure {
    Left,
    Evicted,
}

pub(super) struct Node {
    id: u64,
    context: Rc<NodeContext>,
    lease: Arc<Deadline>,
    /// When the last write to the roster was begun.
    wrote_at: Cell<Option<Duration>>,
    /// The revision with which this node joined.
    joined: Cell<u64>,
    links: Links<TableFrame>,
    tables: Tables,
    /// What this node may write before the streams are measured again.
    unmeasured_room: Cell<u64>,
    measurement_due: Notify,
    partitions: RefCell<HashMap<Partition, Rc<AssignedPartition>>>,
    /// Raised when the roster should be written without waiting for the next beat.
    roster_due: Notify,
    loads: Semaphore,
    compactions: Semaphore,
    /// The last roster that this node wrote.
    roster: RefCell<Arc<Roster>>,
    state: Cell<MemberState>,
}

impl Node {
    pub(super) async fn live(
        context: &Rc<NodeContext>,
        tasks: &mut UnboundedReceiver<ClusterTask>,
        is_leaving: Receiver<bool>,
    ) -> Result<Departure> {
        let id = rand::random();
        let node = Rc::new(Self {
            id,
            context: context.clone(),
            lease: Arc::default(),
            wrote_at: Cell::default(),
            joined: u64::MAX.into(),
            links: Links::new(Address::of_node(id)),
            tables: Tables::default(),
            unmeasured_room: u64::MAX.into(),
            measurement_due: Notify::new(),
            partitions: RefCell::default(),
            roster_due: Notify::new(),
            loads: Semaphore::new(LOADS_AT_ONCE),
            compactions: Semaphore::new(COMPACTIONS_AT_ONCE),
            roster: RefCell::default(),
            state: Cell::default(),
        });
        context.handle.send_to_all(|| ForwardingTask::Join(id));
        let nats = &context.nats;
        let (inbox, changes) = (
            nats.client.subscribe(node.links.own.subject(&context.settings.name)).await?,
            nats.client.subscribe(nats.roster_subject()).await?,
        );
        spawn(node.clone().receive_frames(inbox));
        spawn(node.clone().send_frames());
        spawn(node.clone().tick());
        spawn(node.clone().measure_storage());
        spawn(node.clone().check_logs());
        spawn(node.clone().sweep());
        let run_tasks = async {
            loop {
                node.run_task(tasks.recv().await.expect("the context has a sender"));
            }
        };
        let departure = tokio::select! {
            departure = node.keep_lease(changes) => departure,
            () = node.leave(is_leaving) => Ok(Departure::Left),
            () = run_tasks => unreachable!("tasks never end"),
        };
        node.wrote_at.take();
        node.update_lease();
        node.partitions.borrow().keys().for_each(|partition| context.cores.revoke(*partition));
        context.handle.status.own.store(Arc::default());
        departure
    }

    fn run_task(self: &Rc<Self>, task: ClusterTask) {
        match task {
            ClusterTask::Read(bulk, sender) => {
                let node = self.clone();
                spawn(async move { sender.send(node.read(bulk).await) });
            }
            ClusterTask::Locate { bulk, term, requester } => self.answer_locate(bulk, term, requester),
        }
    }

    fn members(&self) -> Vec<u64> {
        self.roster.borrow().members.keys().copied().collect()
    }

    fn is_member(&self, node: u64) -> bool {
        self.roster.borrow().members.contains_key(&node)
    }

    async fn keep_lease(self: &Rc<Self>, mut changes: Subscriber) -> Result<Departure> {
        let settings = &self.context.settings;
        let mut membership =
            Membership::new(self.id, self.context.data_dir_id, self.context.build.clone(), settings.lease());
        let (mut waited_from, mut has_warned) = (uptime(), false);
        loop {
            while changes.next().now_or_never().flatten().is_some() {}
            match self.beat(&mut membership).await {
                Ok(Some(departure)) => return Ok(departure),
                Ok(None) => {
                    if std::mem::take(&mut has_warned) {
                        tracing::info!("this node's lease has been renewed");
                    }
                    waited_from = uptime();
                    tokio::select! {
                        () = sleep(settings.beat() - BATCHING_DELAY) => {}
                        () = self.roster_due.notified() => {}
                        Some(_) = changes.next() => {}
                    }
                }
                Err(error) if error.is::<Fatal>() => return Err(error),
                Err(error) if uptime() - waited_from > settings.lease() => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!("this node has no lease, and serves nothing until it has: {error:#}");
                    }
                    // This node's NATS server may be the one that is cut off from the others.
                    let _ = timeout(settings.beat(), self.context.nats.client.force_reconnect()).await;
                    waited_from = uptime();
                }
                // Mostly another node has just written first.
                Err(_) => {}
            }
            sleep(BATCHING_DELAY.mul_f64(rand::random_range(0.5..1.5))).await;
        }
    }

    /// Reads the roster, revises it, and writes it if nobody else has meanwhile.
    async fn beat(self: &Rc<Self>, membership: &mut Membership) -> Result<Option<Departure>> {
        let nats = &self.context.nats;
        ensure!(self.is_connected(), "it is not connected to NATS");
        let (revision, before) = Roster::read(nats).await?;
        let (mut roster, disconnected, now) = (before.clone(), self.disconnected_nodes(), uptime());
        let state = MemberState { has_tables: self.tables.are_complete.get(), ..self.state.get() };
        let progress = |partition, term| {
            self.assigned(partition, term).map_or(Progress::Loading, |assigned| assigned.progress.get())
        };
        if !membership.revise(&mut roster, state, progress, &disconnected, now)? {
            return Ok(Some(if state.is_leaving { Departure::Left } else { Departure::Evicted }));
        }
        let revision = nats.swap(roster::KEY, revision, roster.seal()).await?;
        let concerns_others = roster.concerns_others_since(&before);
        // No partition has been lost since the last write, or this node would have been evicted.
        membership.wrote(now);
        self.wrote_at.set(Some(now));
        self.adopt(revision, roster.into());
        self.unmute(&disconnected);
        if concerns_others {
            // The other nodes would see the change within a beat anyway.
            let tell = async {
                let _ = nats.client.publish(nats.roster_subject(), Default::default()).await;
                let _ = nats.client.flush().await;
            };
            let _ = timeout(self.context.settings.beat(), tell).await;
        }
        Ok(state.has_left.then_some(Departure::Left))
    }

    /// Acts on a roster that this node has just written.
    fn adopt(self: &Rc<Self>, revision: u64, roster: Arc<Roster>) {
        let (before, NodeContext { cores, handle, .. }) =
            (self.roster.replace(roster.clone()), &*self.context);
        self.joined.update(|joined| joined.min(revision));
        if !roster.members.keys().eq(before.members.keys()) {
            tracing::info!(nodes = roster.members.len(), "the cluster's members have changed");
        }
        self.links.prune(revision, |node| self.is_member(node));
        self.partitions.borrow_mut().retain(|partition, assigned| {
            roster.assignments[usize::from(partition.0)].is(self.id, assigned.term)
        });
        if roster.members.keys().any(|node| !before.members.contains_key(node)) {
            self.partitions.borrow().keys().for_each(|partition| cores.resend_tables(*partition));
        }
        roster.assigned_to(self.id).for_each(|(partition, assignment)| self.hold(partition, assignment));
        roster.surplus_of(self.id).for_each(|partition| self.release(partition));
        handle.send_to_all(|| ForwardingTask::Roster(revision, roster.clone()));
        let own = roster
            .assigned_to(self.id)
            .filter(|(_, assignment)| assignment.is_serving)
            .map(|(partition, _)| partition);
        handle.status.own.store(Arc::new(own.collect()));
        handle.status.nodes.store(roster.members.len(), Relaxed);
        handle.status.damaged.store(roster.damaged().into());
        handle
            .status
            .levels
            .iter()
            .zip(&roster.levels)
            .for_each(|(known, level)| known.store(*level, Relaxed));
        self.review_tables();
        self.update_lease();
    }

    /// Once asked to leave, hands every partition on. Returns only if that cannot be done.
    async fn leave(&self, mut is_leaving: Receiver<bool>) {
        // A dropped sender also means that the node should leave.
        let _ = is_leaving.wait_for(|is_leaving| *is_leaving).await;
        let declare = |state| {
            self.state.set(state);
            self.roster_due.notify_one();
        };
        let until = async |is_done: &dyn Fn() -> bool| {
            while !is_done() {
                sleep(BATCHING_DELAY).await;
            }
        };
        let settings = &self.context.settings;
        let leave = async {
            declare(MemberState { is_leaving: true, ..MemberState::default() });
            until(&|| self.partitions.borrow().is_empty()).await;
            // Another node goes on sending here until it has written a roster that says otherwise.
            let emptied = self.roster.borrow().clone();
            let is_forgotten = || self.roster.borrow().have_all_written_since(&emptied);
            let _ = timeout(settings.lease(), until(&is_forgotten)).await;
            // What it sent before may be as late as the operator expects a busy node to be.
            sleep((settings.lease() / 30).clamp(LINGER, 10 * LINGER)).await;
            let is_idle = || self.context.handle.status.unanswered.load(Relaxed) == 0;
            let _ = timeout(settings.timeout_secs.duration(), until(&is_idle)).await;
            sleep(LINGER).await;
            declare(MemberState { is_leaving: true, has_left: true, ..MemberState::default() });
            std::future::pending::<()>().await;
        };
        let is_out_of_touch = || !self.lease.is_live() && !self.context.nats.is_connected();
        let is_futile = async {
            // A first write to the roster may be on its way.
            sleep(2 * settings.beat()).await;
            until(&|| self.wrote_at.get().is_none() || is_out_of_touch()).await;
        };
        tokio::select! {
            _ = timeout(3 * settings.lease() + settings.timeout_secs.duration(), leave) => {}
            () = is_futile => {}
        }
        if self.partitions.borrow().is_empty() {
            return;
        }
        tracing::warn!(
            "this node could not hand its partitions on; the others will take them when its lease ends"
        );
    }
}
