//! Benchmarks of the hop between cores and of a commit, on two real cores with real logs.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use futures_util::future::join_all;
use storage::{BlockingDisk, Options, Record, Rejected, block_on};

use super::local::{self, LocalStore};
use super::*;
use crate::time::Timestamp;
use crate::workload::Workload;

struct Blank;

catalogue!(Put);

impl Machine for Blank {
    type Error = Unavailable;

    fn protocol() -> Protocol {
        Protocol::Signaling
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, _: &Record<'_>) -> Result<(), Rejected> {
        Err(Rejected::Unknown)
    }

    fn next_due(&self) -> Option<Timestamp> {
        None
    }

    fn tick(&mut self, _: &mut Cx<'_>) {}
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Filler([u8; 256]);

stored!(Signaling: Filler = (1, 1));

/// Stores its value, if it has one.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Put(Option<Box<Filler>>);

impl Command for Put {
    type State = Blank;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(self, _: &mut Blank, cx: &mut Cx<'_>) -> Outcome<Self> {
        self.0.iter().for_each(|filler| cx.put(b"key", &**filler));
        Ok(())
    }
}

/// Rounds of commands from core 0: to its own partition to be stored, or else to the other core's.
#[derive(Clone, Copy)]
struct Order {
    is_stored: bool,
    in_flight: usize,
    rounds: u64,
}

async fn carry_out(shard: &'static Shard, Order { is_stored, in_flight, rounds }: Order) -> Duration {
    let call =
        |_| shard.call(Partition((!is_stored).into()), Put(is_stored.then(|| Box::new(Filler([7; 256])))));
    let started = Instant::now();
    for _ in 0..rounds {
        assert!(join_all((0..in_flight).map(call)).await.iter().all(Result::is_ok));
    }
    started.elapsed()
}

/// Starts the cores, which last as long as the process. Gives a way to have an order carried out.
fn start(directory: &Path) -> impl Fn(Order) -> Duration + use<> {
    let options = Options {
        logs: 2,
        segment_bytes: 16 << 20,
        quota_bytes: None,
        min_free_bytes: 0,
        compaction_memory: 0,
        entropy: [0; 32],
    };
    let opened = block_on(storage::open(&BlockingDisk::new(directory), options, |_| Ok(()))).unwrap();
    let store =
        Arc::new(LocalStore { store: opened.store, directory: directory.into(), cache_bytes: 1 << 20 });
    let (shards, (order, orders), (report, reports)) =
        (Shards::new(2, 1024, Placement([0; 32])).unwrap(), bounded(0), bounded(0));
    let mut partitions = Partitions::new();
    partitions.host(|| Blank);
    for (core, partitions) in partitions.split(opened.cursors, 2).into_iter().enumerate() {
        let (shards, store, orders, report) = (shards.clone(), store.clone(), orders.clone(), report.clone());
        let serve = async move || {
            let shard = Shard::new(core, shards);
            local::start(shard, store, partitions).await.unwrap();
            if core > 0 {
                return std::future::pending().await;
            }
            for order in orders {
                report.send(carry_out(shard, order).await).unwrap();
            }
        };
        let driver = net::probe_uring(2).map_or(net::Driver::Epoll, |()| net::Driver::Uring);
        std::thread::spawn(move || net::run(driver, serve()));
    }
    move |next| order.send(next).map(|()| reports.recv().unwrap()).unwrap()
}

pub(crate) fn workloads(directory: &Path) -> [Workload; 4] {
    let carry_out = Rc::new(start(directory));
    [("hop/1", false, 1), ("hop/16", false, 16), ("commit/1", true, 1), ("commit/64", true, 64)].map(
        |(name, is_stored, in_flight)| {
            let carry_out = carry_out.clone();
            Workload { name, time: Box::new(move |rounds| carry_out(Order { is_stored, in_flight, rounds })) }
        },
    )
}
