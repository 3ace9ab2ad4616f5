//! The threads that carry requests, replies and events between nodes.
//!
//! A node has one for each core, up to a limit, and each has a connection to NATS of its own. All of a
//! partition's traffic goes through one thread at either end, which keeps its order.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::Client;
use async_nats::connection::State;
use futures_util::StreamExt;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};

use super::backend::Cores;
use super::channel::{Caller, ClusterHandle, ClusterTask, ForwardingTask, thread_of};
use super::deadline::uptime;
use super::link::{Address, Links};
use super::messages::{Frame, RemoteRequest};
use super::nats;
use super::roster::Roster;
use super::router::{Owner, Router, Step};
use super::settings::Settings;
use super::tasks::{runtime, vital};
use crate::shard::{Listener, Partition, RemoteListener};

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_BEAT: u32 = 10;
/// Moving to another NATS server takes far less, so after this no request waits for its time-out.
pub(super) const RECONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// What a thread keeps for as long as the process runs.
pub(super) struct ForwardingThread {
    pub(super) number: u8,
    pub(super) settings: Settings,
    pub(super) handle: ClusterHandle,
    pub(super) cores: Cores,
}

impl ForwardingThread {
    pub(super) fn start(self, tasks: UnboundedReceiver<ForwardingTask>) -> std::io::Result<()> {
        let (runtime, name) = (runtime()?, format!("forward-{}", self.number));
        std::thread::Builder::new()
            .name(name)
            .spawn(move || runtime.block_on(vital(self.run(tasks))))
            .map(drop)
    }

    async fn run(self, mut tasks: UnboundedReceiver<ForwardingTask>) {
        let client = loop {
            match nats::connect(&self.settings).await {
                Ok(client) => break client,
                Err(error) => tracing::warn!("a forwarding thread is waiting for NATS: {error:#}"),
            }
            sleep(RECONNECT_TIMEOUT).await;
        };
        let mut node = 0;
        loop {
            let links = Links::new(Address { node, thread: self.number });
            let (router, roster) = Default::default();
            node = Session { thread: &self, client: &client, links, router, roster }.run(&mut tasks).await;
        }
    }
}

/// A thread's work for one membership of the cluster.
struct Session<'a> {
    thread: &'a ForwardingThread,
    client: &'a Client,
    links: Links<Frame>,
    router: RefCell<Router<Caller>>,
    roster: RefCell<Arc<Roster>>,
}

impl Session<'_> {
    /// Gives the node's next id. Requests that are still open are dropped, which tells their callers.
    async fn run(&self, tasks: &mut UnboundedReceiver<ForwardingTask>) -> u64 {
        let (cluster, own) = (&self.thread.settings.name, self.links.own);
        let mut inbox = self.client.subscribe(own.subject(cluster)).await.expect("the client lives on");
        let receive = async {
            while let Some(message) = inbox.next().await {
                self.receive(&message.payload);
            }
        };
        let run_tasks = async {
            loop {
                if let Some(next) = self.run_task(tasks.recv().await.expect("the thread has a handle")) {
                    return next;
                }
            }
        };
        // Each has a waker of its own, so that one that is busy does not have the others polled.
        let others: [std::pin::Pin<Box<dyn Future<Output = ()>>>; 3] = [
            Box::pin(receive),
            Box::pin(self.links.transmit(self.client, cluster, |frame| self.take(own, frame))),
            Box::pin(self.tick()),
        ];
        let mut others = futures_util::stream::FuturesUnordered::from_iter(others);
        tokio::select! {
            next = run_tasks => next,
            _ = others.next() => unreachable!("the client lives on"),
        }
    }

    fn is_member(&self, node: u64) -> bool {
        self.roster.borrow().members.contains_key(&node)
    }

    /// The thread of `node` that has `partition`.
    fn address(&self, node: u64, partition: Partition) -> Option<Address> {
        let threads = self.roster.borrow().members.get(&node)?.build.forwarding_threads;
        Some(Address { node, thread: thread_of(partition, threads) })
    }

    fn attached_to(&self, partition: Partition) -> Option<Address> {
        self.address(self.router.borrow_mut().attached_to(partition)?, partition)
    }

    fn run_task(&self, task: ForwardingTask) -> Option<u64> {
        match task {
            ForwardingTask::Join(node) => return Some(node),
            ForwardingTask::Roster(revision, roster) => self.adopt(revision, roster),
            ForwardingTask::Request(partition, request, caller) => {
                let deadline = uptime() + self.thread.settings.time_limit(request.size());
                self.route(|router| router.request(partition, request, deadline, caller));
            }
            ForwardingTask::Reply { to, id, reply } => self.links.send(to, Frame::Reply { id, reply }),
            // With no owner there is nobody to tell. The cores listen again when there is one. A core
            // listens to its own partitions directly.
            ForwardingTask::Listen(topic, listener, is_wanted) => {
                let is_own_core = listener.core == self.thread.cores.of(topic.partition);
                let is_remote = |owner: &Address| !is_own_core || owner.node != self.links.own.node;
                if let Some(owner) = self.attached_to(topic.partition).filter(is_remote) {
                    self.links.send(owner, Frame::Listen { topic, listener, is_wanted });
                }
            }
            ForwardingTask::Deliver(to, listener, event) => {
                self.links.send(to, Frame::Event { listener, event })
            }
        }
        None
    }

    fn adopt(&self, revision: u64, roster: Arc<Roster>) {
        self.roster.replace(roster.clone());
        self.links
            .prune(revision, |node| self.is_member(node))
            .into_iter()
            .for_each(|gone| self.forget(gone));
        let owner_of = |partition: Partition| {
            let assignment = roster.assignments[usize::from(partition.0)];
            let is_ours = self.thread.handle.thread_of(partition) == self.thread.number;
            let node = assignment.node.filter(|_| is_ours && assignment.is_serving)?;
            Some(Owner { node, term: assignment.term })
        };
        self.route(|router| router.follow(owner_of, |node| self.is_member(node)));
    }

    /// Gives the router some input, and carries out the steps that it produces.
    fn route(&self, input: impl FnOnce(&mut Router<Caller>)) {
        input(&mut self.router.borrow_mut());
        let (steps, mut attached) = (std::mem::take(&mut self.router.borrow_mut().steps), Vec::new());
        for step in steps {
            match step {
                Step::Send { id, owner, partition, request } => {
                    let to =
                        self.address(owner.node, partition).expect("the roster names only members as owners");
                    self.links.send(to, Frame::Request { id, partition, term: owner.term, request });
                }
                Step::Attach(partition) => attached.push(partition),
                Step::Finish(caller, reply) => caller(reply),
            }
        }
        if !attached.is_empty() {
            self.thread.cores.resubscribe(attached.into());
        }
    }

    fn receive(&self, payload: &[u8]) {
        let Some((from, arrival)) = self.links.receive(payload, |node| self.is_member(node)) else { return };
        if arrival.follows_loss {
            self.links.send(from, Frame::Forget);
            let theirs = Partition::all().filter(|partition| self.attached_to(*partition) == Some(from));
            self.thread.cores.resubscribe(theirs.collect());
        }
        arrival.frames.into_iter().for_each(|frame| self.take(from, frame));
    }

    fn remote(&self, Address { node, thread }: Address) -> RemoteListener {
        RemoteListener { node, their_thread: thread, own_thread: self.thread.number }
    }

    fn forget(&self, address: Address) {
        self.thread.cores.forget(self.remote(address));
    }

    fn take(&self, from: Address, frame: Frame) {
        let ForwardingThread { number, handle, cores, .. } = self.thread;
        match frame {
            Frame::Request { id, partition, term, request } => {
                let requester = handle.requester(*number, from, id);
                match request {
                    RemoteRequest::Locate(bulk) => handle.send(ClusterTask::Locate { bulk, term, requester }),
                    request => cores.serve(partition, term, request, requester),
                }
            }
            Frame::Reply { id, reply } => self.route(|router| router.replied(from.node, id, reply)),
            Frame::Listen { topic, listener, is_wanted } => {
                cores.listen(topic, Listener { remote: Some(self.remote(from)), ..listener }, is_wanted)
            }
            Frame::Forget => self.forget(from),
            Frame::Event { listener, event } => cores.deliver(listener, event),
        }
    }

    /// Ends requests that are late, sends the links' heartbeats, and watches the connection.
    async fn tick(&self) {
        let ForwardingThread { number, settings, handle, .. } = self.thread;
        let (mut connected_at, mut reconnected_at) = (uptime(), uptime());
        loop {
            for _ in 0..TICKS_PER_BEAT {
                let is_connected = self.client.connection_state() == State::Connected;
                handle.status.are_connected[usize::from(*number)].store(is_connected, Relaxed);
                connected_at = if is_connected { uptime() } else { connected_at };
                let is_cut_off = uptime() - connected_at > RECONNECT_TIMEOUT;
                self.route(|router| router.expire(if is_cut_off { Duration::MAX } else { uptime() }));
                sleep(TICK).await;
            }
            self.links.beat([]);
            // A node that had died would have been evicted by now, so it is this NATS server that is cut off from the others.
            if self.last_heard().is_some_and(|at| uptime() - at.max(reconnected_at) > 2 * settings.lease()) {
                let _ = timeout(settings.beat(), self.client.force_reconnect()).await;
                reconnected_at = uptime();
            }
        }
    }

    /// When any other node was last heard from, if there is a link to one.
    fn last_heard(&self) -> Option<Duration> {
        let all = self.links.all.borrow();
        all.iter()
            .filter(|(address, _)| address.node != self.links.own.node)
            .map(|(_, link)| link.heard_at)
            .max()
    }
}
