//! The backend of a single server: partitions stay on fixed cores, and each core writes one log.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use net::{LocalBoxFuture, Signal};
use storage::{Batch, BlockingDisk, Bulk, BulkReader, Error, Log, Payload, RingDisk, Store, block_on};

use super::backend::{Backend, Route};
use super::callbacks::{Countdown, promise};
use super::commit::CommitGate;
use super::partitions::Partitions;
use super::payloads::{LARGE_BYTES, PayloadStore};
use super::per_core::Shard;
use super::queues::Lane;
use super::rules::{
    AddressedFollowUp, Environment, Event, Listener, Partition, Protocol, StoreUse, TableUpdate, Topic,
    Unavailable,
};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// An open store, which all cores share.
pub(crate) struct LocalStore {
    pub(crate) store: Store,
    pub(crate) directory: PathBuf,
    /// The size of each core's cache of bulk data.
    pub(crate) cache_bytes: u64,
}

impl PayloadStore for LocalStore {
    /// Large data is written to a file of its own now, so that it does not hold up a commit.
    fn keep(&self, data: Bytes) -> Result<Payload, Unavailable> {
        if data.len() <= LARGE_BYTES {
            return Ok(Payload::Inline(data));
        }
        if self.store.is_full() {
            return Err(Unavailable::Full);
        }
        let staged = block_on(self.store.stage(&BlockingDisk::new(&self.directory), &data));
        staged.map(Payload::Staged).map_err(|error| match error {
            Error::Unsynced { .. } => error.stop_process(),
            _ if error.is_out_of_space() => Unavailable::Full,
            _ => {
                tracing::error!(%error, "cannot store bulk data");
                Unavailable::Overloaded
            }
        })
    }
}

struct LocalBackend {
    shard: &'static Shard,
    shared: Arc<LocalStore>,
    gate: Rc<CommitGate>,
    reader: BulkReader<RingDisk>,
    /// The log is to be tended when it is next free.
    is_tending_due: Cell<bool>,
    /// A batch has failed to be written, and is being tried again.
    is_stalled: Cell<bool>,
    is_finishing: Cell<bool>,
    finished: Signal,
}

/// Starts a shard on its share of the recovered partitions, and finishes what the last run left
/// undone. Every core must be doing the same.
pub(crate) async fn start(
    shard: &'static Shard,
    shared: Arc<LocalStore>,
    partitions: Partitions,
) -> anyhow::Result<()> {
    let disk = || RingDisk::new(&shared.directory);
    let log = Log::open(shared.store.clone(), disk(), shard.core).await?;
    let reader = BulkReader::new(shared.store.clone(), disk(), shared.cache_bytes);
    let (gate, is_tending_due, is_stalled, is_finishing, finished) = Default::default();
    let backend @ LocalBackend { gate, .. }: &LocalBackend = Box::leak(Box::new(LocalBackend {
        shard,
        shared,
        gate,
        reader,
        is_tending_due,
        is_stalled,
        is_finishing,
        finished,
    }));
    partitions.into_states().for_each(|(partition, state)| shard.install(partition, state, gate.clone()));
    shard.start(backend)?;
    net::spawn_vital(backend.write_log(log));

    // These are sent first, to stay ahead of any follow-ups that starting gives rise to.
    let (confirm, confirmed) = promise();
    shard.send_follow_ups(shard.take_unconfirmed(), || confirm(()));
    Partition::all().for_each(|partition| shard.each_machine(partition, |machine, cx| machine.start(cx)));
    confirmed.await;
    let committed_or_stalled = Rc::new(Signal::default());
    let signal = committed_or_stalled.clone();
    gate.watch(gate.open_batch() - u64::from(gate.is_empty()), move |_| signal.raise());
    committed_or_stalled.wait().await;
    Ok(())
}

impl LocalBackend {
    fn owner(&self, partition: Partition) -> usize {
        partition.core(self.shard.all.cores())
    }

    /// Writes batches until the shard stops. Records gather in the next while one is in flight.
    async fn write_log(&self, mut log: Log<RingDisk>) {
        let mut batch = Batch::default();
        loop {
            if self.is_tending_due.take() {
                // If a roll fails, compaction goes ahead without that segment.
                log.tend().await.unwrap_or_else(|error| stop_unless_retryable(&error));
            }
            if !self.gate.is_empty() {
                self.gate.seal(&mut batch);
                if !self.append(&mut log, &mut batch).await {
                    tracing::warn!("stopping without the last changes, which were never acknowledged");
                    break;
                }
                self.gate.open();
            } else if self.is_finishing.get() {
                break;
            } else {
                self.gate.work.wait().await;
            }
        }
        log.finish();
        self.finished.raise();
    }

    /// Tries until `batch` is durable or the server stops, and says which. Meanwhile nobody is kept waiting for it.
    async fn append(&self, log: &mut Log<RingDisk>, batch: &mut Batch) -> bool {
        let started = Instant::now();
        while let Err(error) = log.append(batch).await {
            stop_unless_retryable(&error);
            if !self.is_stalled.replace(true) {
                tracing::error!(%error, "the log cannot be written; refusing every change until it can");
            }
            self.gate.stall();
            if self.is_finishing.get() {
                return false;
            }
            net::sleep(RETRY_AFTER).await;
        }
        self.is_stalled.set(false);
        self.shard.record_commit(started.elapsed());
        true
    }

    async fn read_bulk(&self, bulk: Bulk) -> Result<Option<Bytes>, Unavailable> {
        let read = if bulk.size() <= LARGE_BYTES {
            self.reader.read(bulk).await
        } else {
            let (store, disk) = (self.shared.store.clone(), BlockingDisk::new(&self.shared.directory));
            self.shard.offload_bulk(move || block_on(BulkReader::new(store, disk, 0).read(bulk))).await?
        };
        read.map(Some).or_else(|error| match error {
            Error::Gone => Ok(None),
            _ => {
                tracing::error!(%error, "cannot read bulk data");
                Err(Unavailable::Unreadable)
            }
        })
    }
}

/// Returns only if the step can be tried again.
fn stop_unless_retryable(error: &Error) {
    if !matches!(error, Error::Io { .. }) {
        error.stop_process();
    }
}

impl Environment for LocalBackend {
    fn store_use(&self) -> StoreUse {
        StoreUse::from(&self.shared.store)
    }

    fn is_full(&self) -> bool {
        self.shared.store.is_full()
    }

    fn has_room_only_to_delete(&self) -> bool {
        self.shared.store.has_room_only_to_delete()
    }

    fn broadcast(&self, _: Partition, _: Box<dyn FnOnce() -> TableUpdate + '_>) -> bool {
        false
    }
}

impl Backend for LocalBackend {
    fn route(&self, partition: Partition, _: Protocol, _: u8) -> Route<'_> {
        Route::Core(self.owner(partition))
    }

    fn any_local(&self) -> Partition {
        let (core, cores) = (self.shard.core, self.shard.all.cores());
        let owned = (storage::PARTITIONS - core).div_ceil(cores);
        Partition((core + rand::random_range(0..owned) * cores) as u8)
    }

    fn admit(&self, partition: Partition, protocol: Protocol, adds_data: bool) -> Result<(), Unavailable> {
        let would_wait = || adds_data || !self.shard.is_committed(partition, protocol);
        if self.is_stalled.get() && would_wait() { Err(Unavailable::Full) } else { Ok(()) }
    }

    fn may_tick(&self, _: Partition) -> bool {
        !self.is_stalled.get()
    }

    /// If the receiver's log stalls, the sender replies all the same. Its own record of the follow-up is durable, and
    /// until the effect is too, the receiver shows nothing to anyone.
    fn send_follow_up(&'static self, follow_up: AddressedFollowUp, applied: Countdown) {
        let AddressedFollowUp { from, protocol, seq, .. } = follow_up;
        let sender = self.shard.expect(move |is_durable: bool| {
            self.shard.forget_follow_up(from, protocol, seq.filter(|_| is_durable));
            applied.count_down();
        });
        // It goes through the queue even to this core, so that a chain of follow-ups cannot overtake another.
        self.shard.all.send(self.owner(follow_up.to()), Lane::Requests, move |shard| {
            shard.apply_follow_up(&follow_up, move |commit| shard.all.reply(sender, commit.is_ok()));
        });
    }

    fn set_listener(&self, topic: Topic, listener: Listener, is_wanted: bool) {
        self.shard.on_core(self.owner(topic.partition), Lane::Requests, move |shard| {
            shard.set_listener(&topic, listener, is_wanted)
        });
    }

    fn send_events(&self, events: Vec<(Listener, Event)>) {
        for (listener, event) in events {
            self.shard.on_core(listener.core, Lane::Replies, move |shard| {
                shard.with_channel(listener, |channel| channel.deliver(&event))
            });
        }
    }

    fn read(&self, bulk: Bulk) -> LocalBoxFuture<'_, Result<Option<Bytes>, Unavailable>> {
        Box::pin(self.read_bulk(bulk))
    }

    fn payloads(&self) -> Arc<dyn PayloadStore> {
        self.shared.clone()
    }

    fn pending_bytes(&self) -> usize {
        self.gate.pending_bytes()
    }

    fn tend(&self) {
        self.reader.tend();
        self.is_tending_due.set(true);
        self.gate.work.raise();
    }

    fn finish(&self) -> LocalBoxFuture<'_, ()> {
        self.is_finishing.set(true);
        self.gate.work.raise();
        Box::pin(self.finished.wait())
    }
}
