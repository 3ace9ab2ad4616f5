//! The [`Shard`]. Each file here has its methods for one job.

mod bulk;
mod dispatch;
mod follow_ups;
mod lifecycle;
mod long_poll;
mod metrics;
mod topics;

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use rand::rngs::StdRng;

pub(crate) use self::long_poll::Wait;
pub(crate) use self::topics::Subscription;
use super::backend::Backend;
use super::callbacks::{Callbacks, ReturnAddress};
use super::commit::CommitGate;
use super::partitions::Partitions;
use super::queues::{CoreQueues, Lane};
use super::rules::{Command, Partition, Placement, Unavailable};
use super::subscribers::Subscribers;
use super::workers::Workers;
use crate::metrics::{Histogram, Report};

/// Tasks that may wait for a bulk worker.
const BULK_QUEUE: usize = 1024;

/// What all shards share. It is also the way to them from any other thread.
pub(crate) struct Shards {
    queues: CoreQueues<Shard>,
    placement: Placement,
    bulk_workers: Workers,
}

pub(crate) type ShardHandle = Arc<Shards>;

impl Shards {
    /// Each of the `cores` has room for `queue_length` commands from the others.
    pub(crate) fn new(cores: usize, queue_length: usize, placement: Placement) -> io::Result<ShardHandle> {
        let bulk_workers = Workers::start("bulk", cores.div_ceil(2).max(2), BULK_QUEUE)?;
        Ok(Arc::new(Self { queues: CoreQueues::new(cores, queue_length)?, placement, bulk_workers }))
    }

    pub(crate) fn cores(&self) -> usize {
        self.queues.cores()
    }

    /// Whether `core` has room for another command.
    pub(crate) fn has_room(&self, core: usize) -> bool {
        self.queues.has_room(core)
    }

    /// Queues `job` for `core`.
    pub(crate) fn send(&self, core: usize, lane: Lane, job: impl FnOnce(&'static Shard) + Send + 'static) {
        self.queues.send(core, lane, job);
    }

    /// Calls the callback that waits at `address`.
    pub(crate) fn reply<T: Send + 'static>(&self, address: ReturnAddress, value: T) {
        self.send(address.core, Lane::Replies, move |shard| {
            shard.callbacks.remove(address.key)(&mut Some(value))
        });
    }

    /// Runs `command` in the partition of `key`, if there is room. Nobody learns the outcome.
    pub(crate) fn submit<C: Command>(&self, key: &[u8], command: C) {
        let partition = self.placement.of(key);
        let owner = partition.core(self.cores());
        if self.has_room(owner) {
            self.send(owner, Lane::Requests, move |shard| shard.submit(partition, command, drop));
        }
    }
}

/// One core's partitions, and its way to everyone else's.
pub(crate) struct Shard {
    pub(crate) core: usize,
    pub(crate) all: ShardHandle,
    backend: OnceCell<&'static dyn Backend>,
    /// Borrowed while a rule runs, and never while a callback does.
    owned: RefCell<Owned>,
    callbacks: Callbacks,
    subscribers: RefCell<Subscribers>,
    stage: Cell<Stage>,
    /// How many commands have been let in to run here.
    commands: Cell<usize>,
    commit_times: RefCell<Histogram>,
    reporters: RefCell<Vec<Reporter>>,
}

type Reporter = Box<dyn Fn(&mut Report)>;

/// What rules run against.
struct Owned {
    partitions: Partitions,
    /// The gate of each partition that is here, by its number.
    gates: Vec<Option<Rc<CommitGate>>>,
    rng: StdRng,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Serving,
    /// Commands run, but no long poll is held.
    Draining,
    /// Commands are refused.
    Stopping,
}

impl Shard {
    /// Makes the calling core's shard, which lives as long as the process. A backend then starts it.
    pub(crate) fn new(core: usize, all: ShardHandle) -> &'static Self {
        let (partitions, gates) = (Partitions::blank(|_| false), vec![None; storage::PARTITIONS]);
        Box::leak(Box::new(Self {
            core,
            all,
            backend: OnceCell::new(),
            owned: RefCell::new(Owned { partitions, gates, rng: rand::make_rng() }),
            callbacks: Callbacks::default(),
            subscribers: RefCell::default(),
            stage: Stage::Serving.into(),
            commands: 0.into(),
            commit_times: RefCell::default(),
            reporters: RefCell::default(),
        }))
    }

    fn backend(&self) -> &'static dyn Backend {
        *self.backend.get().expect("a shard is started before it is used")
    }

    /// The backend, for a job that its own kind has sent to this core.
    pub(crate) fn backend_as<B: Backend>(&self) -> &'static B {
        (self.backend() as &dyn Any).downcast_ref().expect("all cores have one kind of backend")
    }

    /// The partition of a key that a client chose.
    pub(crate) fn place(&self, key: &[u8]) -> Partition {
        self.all.placement.of(key)
    }

    /// One of this core's partitions, or this node's, for something new that is best kept near its maker.
    pub(crate) fn any_local(&self) -> Partition {
        self.backend().any_local()
    }

    /// Whether this is a node of a cluster that cannot serve for now.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.backend().is_cut_off()
    }

    /// Fails if a ban or a revocation of the user with this `key` could be missing from the shared tables, because a
    /// partition of the cluster is damaged.
    pub(crate) fn check_tables(&self, key: &[u8]) -> Result<(), Unavailable> {
        match self.backend().missing_tables() {
            Some(missing) if missing.contains(&Partition::CONTROL) || missing.contains(&self.place(key)) => {
                Err(Unavailable::Damaged)
            }
            _ => Ok(()),
        }
    }

    /// Keeps `done` on this core until [`Shards::reply`] is given the address.
    pub(crate) fn expect<T: 'static>(&self, done: impl FnOnce(T) + 'static) -> ReturnAddress {
        ReturnAddress { core: self.core, key: self.callbacks.insert(done) }
    }

    /// Runs `job` on `core`: at once if that is this one.
    pub(super) fn on_core(
        &'static self,
        core: usize,
        lane: Lane,
        job: impl FnOnce(&'static Self) + Send + 'static,
    ) {
        if core == self.core { job(self) } else { self.all.send(core, lane, job) }
    }
}
