//! Runs the real store through life after life, each ended by a crash at a random step.
//!
//! In a life, several logs, the janitor's work, a reader and a backup run interleaved at every disk
//! operation. After it, recovery must give every acknowledged batch, and of a batch that was in
//! flight, all or nothing.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Waker};

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use switchboard_storage::{
    Batch, Bulk, BulkReader, Cursor, Effort, Error, Log, Payload, Store, backup, open,
};

use crate::disk::{FakeDisk, pause};
use crate::model::{Contents, Key, Recovered, Stored, Text, apply, options, read_all, unexpired};
use crate::salvage::salvage;

const PARTITIONS: [u8; 6] = [0, 1, 2, 127, 128, 255];

/// A batch that has been handed to a log in this life.
struct Sent {
    changes: Vec<(Key, Option<Stored>)>,
    /// Its last record's partition and sequence number, which show whether a store has it.
    last: (u8, u64),
    sent_at: u64,
    acknowledged_at: Option<u64>,
}

pub(crate) struct World {
    pub(crate) disk: FakeDisk,
    rng: RefCell<StdRng>,
    clock: Cell<u64>,
    /// What the last complete recovery found.
    settled: RefCell<Contents>,
    sent: RefCell<Vec<Sent>>,
    /// The acknowledged bulk data.
    live_bulk: RefCell<BTreeMap<Key, (Bulk, Vec<u8>)>>,
    /// A failed sync has stopped the process.
    stopped: Cell<bool>,
    /// Stands for the file lock: a backup excludes the removal of files.
    removers: Cell<u32>,
    pinned: Cell<bool>,
    crash_at: Cell<u64>,
    pub(crate) tally: RefCell<BTreeMap<&'static str, u64>>,
}

type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        let (clock, settled, sent, live_bulk, stopped, removers, pinned, crash_at, tally) =
            Default::default();
        let (disk, rng) = (FakeDisk::new(seed), StdRng::seed_from_u64(!seed).into());
        Self { disk, rng, clock, settled, sent, live_bulk, stopped, removers, pinned, crash_at, tally }
    }

    fn below(&self, bound: usize) -> usize {
        self.rng.borrow_mut().random_range(0..bound)
    }

    fn bytes(&self, most: usize) -> Vec<u8> {
        let length = self.below(most);
        (&mut *self.rng.borrow_mut()).random_iter().take(length).collect()
    }

    fn count(&self, what: &'static str) {
        *self.tally.borrow_mut().entry(what).or_default() += 1;
    }

    /// One life, from recovery to a crash.
    pub(crate) fn live(&self) {
        {
            let mut disk = self.disk.0.borrow_mut();
            self.crash_at.set(disk.steps + 1 + self.below([100, 400, 1500][self.below(3)]) as u64);
            disk.error_rate = [0.0, 0.0, 0.001, 0.02][self.below(4)];
            disk.capacity =
                if self.below(4) == 0 { disk.used() + self.below(12_000) as u64 } else { u64::MAX };
        }
        if self.below(8) == 0 {
            self.salvage();
        }
        let logs = 1 + self.below(3);
        match self.recover(logs) {
            Some((store, cursors)) => self.serve(&store, cursors, logs),
            None => self.count("crashes in recovery"),
        }
        self.count("crashes");
        self.stopped.set(false);
        self.pinned.set(false);
        self.removers.set(0);
        if self.below(3) > 0 {
            self.disk.lose_power();
        }
    }

    /// A salvage of a store that is not damaged, however it ended, has every acknowledged batch.
    fn salvage(&self) {
        let copy = FakeDisk::with_files(self.disk.files());
        let (_, recovered) = read_all(&FakeDisk::with_files(self.disk.files())).unwrap();
        if copy.files().contains_key("manifest") {
            let (found, _) = salvage(&copy);
            // It may also keep a batch whose bulk data was torn, and report that as lost.
            let in_flight = |key: &Key| {
                let sent = self.sent.borrow();
                sent.iter().any(|batch| {
                    batch.acknowledged_at.is_none() && batch.changes.iter().any(|(changed, _)| changed == key)
                })
            };
            let settled = |contents| {
                Vec::from_iter(
                    unexpired(contents, self.clock.get()).into_iter().filter(|(key, _)| !in_flight(key)),
                )
            };
            assert_eq!(settled(&found), settled(&recovered));
            self.count("salvages");
        }
    }

    /// Polls tasks at random until the `needed` first have finished, or the process dies.
    fn schedule(&self, mut tasks: Vec<Task<'_>>, mut needed: usize) -> bool {
        while needed > 0 && !self.stopped.get() && self.disk.0.borrow().steps < self.crash_at.get() {
            let chosen = self.below(tasks.len());
            for _ in 0..1 + self.below(4) {
                self.clock.set(self.clock.get() + 1);
                if tasks[chosen].as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                    drop(tasks.remove(chosen));
                    needed -= usize::from(chosen < needed);
                    break;
                }
                if self.stopped.get() {
                    break;
                }
            }
        }
        needed == 0 && !self.stopped.get()
    }

    /// Sorts an outcome as the server does. Only the disk's own faults may show.
    fn survive<T>(&self, outcome: Result<T, Error>) -> Option<T> {
        match outcome {
            Ok(value) => return Some(value),
            Err(error) if error.is_out_of_space() => self.count("full disks"),
            Err(Error::Io { .. } | Error::Interrupted) => self.count("other errors"),
            Err(Error::Unsynced { .. }) => {
                self.count("failed syncs");
                self.stopped.set(true);
            }
            Err(error) => panic!("{error}"),
        }
        None
    }

    fn recover(&self, logs: usize) -> Option<(Store, Vec<Cursor>)> {
        let (mut recovered, mut opened) = (Recovered::default(), None);
        let options = options(logs, self.rng.borrow_mut().random());
        let recovery = async {
            opened = self.survive(open(&self.disk, options, |record| recovered.apply(record)).await)
        };
        self.schedule(vec![Box::pin(recovery)], 1);
        let opened = opened?;

        let found = self.disk.faultless(|| recovered.contents(&opened, &self.disk)).unwrap();
        self.check(&found, &opened.cursors, u64::MAX);
        let bulk = |(key, handle): (Key, Bulk)| (key, (handle, found[&key].bulk.clone().unwrap()));
        self.live_bulk.replace(recovered.handles().into_iter().map(bulk).collect());
        self.settled.replace(found);
        self.sent.take();
        Some((opened.store, opened.cursors))
    }

    /// A store must hold whole batches and nothing else: all that were acknowledged before
    /// `as_of`, and all that were acknowledged before one that it holds was sent.
    fn check(&self, found: &Contents, cursors: &[Cursor], as_of: u64) {
        let sent = self.sent.borrow();
        let is_held = |batch: &&Sent| cursors[usize::from(batch.last.0)].seq() >= batch.last.1;
        let as_of = sent.iter().filter(is_held).map(|batch| batch.sent_at).fold(as_of, u64::max);
        let mut expected = self.settled.borrow().clone();
        for batch in sent.iter() {
            assert!(
                is_held(&batch) || batch.acknowledged_at.is_none_or(|at| at >= as_of),
                "an acknowledged batch is lost"
            );
            is_held(&batch).then(|| apply(&mut expected, &batch.changes));
        }
        assert_eq!(unexpired(found, self.clock.get()), unexpired(&expected, self.clock.get()));
    }

    fn serve(&self, store: &Store, cursors: Vec<Cursor>, logs: usize) {
        let mut hands: Vec<BTreeMap<u8, Cursor>> = (0..logs).map(|_| BTreeMap::new()).collect();
        let used = (0..=u8::MAX).zip(cursors).filter(|(partition, _)| PARTITIONS.contains(partition));
        used.enumerate()
            .for_each(|(at, (partition, cursor))| drop(hands[at % logs].insert(partition, cursor)));
        let mut tasks: Vec<Task<'_>> = Vec::new();
        tasks.extend(
            hands
                .into_iter()
                .enumerate()
                .map(|(log, hand)| Box::pin(self.write(store, log, hand)) as Task<'_>),
        );
        tasks.extend([
            Box::pin(self.keep(store)) as Task<'_>,
            Box::pin(self.compact(store)),
            Box::pin(self.read(store)),
        ]);
        tasks.extend((self.below(3) == 0).then(|| Box::pin(self.back_up()) as Task<'_>));
        // The server finishes a compaction or abandons it cleanly before it closes the store.
        if self.schedule(tasks, logs) && self.removers.get() == 0 {
            self.schedule(
                vec![Box::pin(async {
                    self.survive(store.close(&self.disk).await)
                        .into_iter()
                        .for_each(|()| self.count("clean stops"))
                })],
                1,
            );
        }
    }

    async fn write(&self, store: &Store, number: usize, mut cursors: BTreeMap<u8, Cursor>) {
        let Some(mut log) = self.survive(Log::open(store.clone(), self.disk.clone(), number).await) else {
            return self.stopped.set(true);
        };
        let mut batch = Batch::default();
        for _ in 0..self.below(40) {
            let (mut changes, mut handles, mut last) = (Vec::new(), Vec::new(), (0, 0));
            for _ in 0..1 + self.below(4) {
                let (&partition, cursor) = cursors.iter_mut().choose(&mut *self.rng.borrow_mut()).unwrap();
                let key = self.below(5) as u8;
                let (stored, handle) = self.change(store, &mut batch, cursor, key).await;
                handles.push((
                    (partition, key),
                    handle.zip(stored.as_ref().and_then(|stored| stored.bulk.clone())),
                ));
                changes.push(((partition, key), stored));
                last = (partition, cursor.seq());
            }
            let at = self.sent.borrow().len();
            self.sent.borrow_mut().push(Sent {
                changes,
                last,
                sent_at: self.clock.get(),
                acknowledged_at: None,
            });
            handles.iter().for_each(|(key, _)| drop(self.live_bulk.borrow_mut().remove(key)));
            while self.survive(log.append(&mut batch).await).is_none() {
                pause().await;
            }
            self.sent.borrow_mut()[at].acknowledged_at = Some(self.clock.get());
            self.count("acknowledged batches");
            for (key, handle) in handles {
                self.live_bulk.borrow_mut().remove(&key);
                self.live_bulk.borrow_mut().extend(handle.map(|handle| (key, handle)));
            }
            for _ in 0..self.below(3) {
                self.survive(log.tend().await);
                pause().await;
            }
        }
        log.finish();
    }

    async fn change(
        &self,
        store: &Store,
        batch: &mut Batch,
        cursor: &mut Cursor,
        key: u8,
    ) -> (Option<Stored>, Option<Bulk>) {
        let mut stored = Stored { value: self.bytes(40), expires: None, bulk: None };
        let (text, data) = (Text(stored.value.clone()), self.bytes([100, 100, 1500][self.below(3)]));
        let payload = match self.below(10) {
            0 | 1 => {
                batch.delete::<Text>(cursor, &[key]);
                return (None, None);
            }
            2 | 3 => Some(Payload::Inline(data.clone().into())),
            4 => self.survive(store.stage(&self.disk, &data).await).map(Payload::Staged),
            5 => {
                stored.expires = Some(self.clock.get() + self.below(3000) as u64);
                None
            }
            _ => None,
        };
        let Some(payload) = payload else {
            batch.put(cursor, &[key], &text, stored.expires);
            return (Some(stored), None);
        };
        (Some(Stored { bulk: Some(data), ..stored }), Some(batch.attach(cursor, &[key], &text, payload)))
    }

    async fn idle(&self, most: usize) {
        for _ in 0..1 + self.below(most) {
            pause().await;
        }
    }

    async fn unpinned<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Option<T> {
        if self.pinned.get() {
            return None;
        }
        self.removers.set(self.removers.get() + 1);
        let outcome = work.await;
        self.removers.set(self.removers.get() - 1);
        self.survive(outcome)
    }

    async fn keep(&self, store: &Store) {
        loop {
            self.idle(60).await;
            self.unpinned(store.sweep(&self.disk)).await;
            pause().await;
            self.survive(store.provision(&self.disk).await);
        }
    }

    async fn compact(&self, store: &Store) {
        loop {
            self.idle(100).await;
            self.survive(store.replenish(&self.disk).await);
            store.request_rolls();
            self.idle(30).await;
            let effort = [Effort::Routine, Effort::Purge][self.below(2)];
            self.unpinned(store.compact(&self.disk, self.clock.get(), effort))
                .await
                .into_iter()
                .for_each(|()| self.count("compactions"));
        }
    }

    /// Live bulk data can be read at any moment, wherever compaction is moving it.
    async fn read(&self, store: &Store) {
        let reader = BulkReader::new(store.clone(), self.disk.clone(), 0);
        loop {
            self.idle(10).await;
            // Keeps time moving when every other task is idle.
            self.disk.0.borrow_mut().steps += 1;
            reader.tend();
            let chosen = self
                .live_bulk
                .borrow()
                .iter()
                .choose(&mut *self.rng.borrow_mut())
                .map(|(key, bulk)| (*key, bulk.clone()));
            let Some((key, (handle, data))) = chosen else { continue };
            match reader.read(handle).await {
                Err(Error::Gone) => {
                    assert!(self.live_bulk.borrow().get(&key).is_none_or(|(live, _)| *live != handle))
                }
                outcome => assert!(self.survive(outcome).is_none_or(|read| read == data)),
            }
        }
    }

    async fn back_up(&self) {
        self.idle(100).await;
        self.pinned.set(true);
        while self.removers.get() > 0 {
            pause().await;
        }
        let (began, copy) = (self.clock.get(), FakeDisk::new(self.clock.get()));
        if self.survive(backup(&self.disk, &copy, drop).await).is_some() {
            copy.lose_power();
            let (opened, found) = read_all(&copy).unwrap();
            self.check(&found, &opened.cursors, began);
            self.count("backups");
        }
        self.pinned.set(false);
    }
}
