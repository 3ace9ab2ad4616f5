//! Runs one protocol's machines for a test or a benchmark: no core, no disk, and a clock that the caller moves.

#![cfg_attr(not(test), allow(dead_code, reason = "the benchmarks use a part of it"))]

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use storage::{Batch, Cursor, Tag};

use super::{
    AddressedFollowUp, Command, Cx, Effects, Environment, Event, Listener, Listeners, Machine, Outcome,
    Partition, Placement, Protocol, StoreUse, TableUpdate,
};
use crate::time::{ClockStep, Monotonic, Timestamp};

pub(crate) struct Rig<M> {
    pub(crate) now: Timestamp,
    pub(crate) store_use: StoreUse,
    /// How many milliseconds the wall clock is out by.
    clock_error: i64,
    /// What was published to the topics given to [`Rig::listen`].
    pub(crate) events: Vec<Event>,
    make: Box<dyn Fn() -> M>,
    machines: BTreeMap<u8, M>,
    cursors: Vec<Cursor>,
    log: Batch,
    rng: StdRng,
    listeners: Listeners,
}

const PLACEMENT: Placement = Placement([7; 32]);

/// A single server whose store is never quite full.
struct OneServer(StoreUse);

impl Environment for OneServer {
    fn store_use(&self) -> StoreUse {
        self.0
    }

    fn is_full(&self) -> bool {
        false
    }

    fn broadcast(&self, _: Partition, _: Box<dyn FnOnce() -> TableUpdate + '_>) -> bool {
        false
    }
}

impl<M: Machine> Rig<M> {
    pub(crate) fn new(make: impl Fn() -> M + 'static) -> Self {
        Self {
            now: Timestamp(1_800_000_000_000),
            store_use: StoreUse::EMPTY,
            clock_error: 0,
            events: Vec::new(),
            make: Box::new(make),
            machines: BTreeMap::new(),
            cursors: (0..=u8::MAX).map(Cursor::new).collect(),
            log: Batch::default(),
            rng: StdRng::seed_from_u64(1),
            listeners: Listeners::default(),
        }
    }

    pub(crate) fn place(&self, key: &[u8]) -> Partition {
        PLACEMENT.of(key)
    }

    pub(crate) fn listen(&mut self, topic: &[u8]) {
        self.listeners.insert(topic.into(), vec![Listener { remote: None, core: 0, channel: 0 }]);
    }

    /// How many records have been logged.
    pub(crate) fn records(&self) -> usize {
        self.log.records().count()
    }

    /// The tag of each of the protocol's values that has not been deleted or replaced.
    pub(crate) fn stored(&self) -> Vec<Tag> {
        let own = self.log.records().filter(|record| record.tag.protocol == M::protocol() as u8);
        let latest = own.map(|record| {
            ((record.partition, record.tag.kind, record.key), record.value.and(Some(record.tag)))
        });
        let mut values = BTreeMap::new();
        values.extend(latest);
        values.into_values().flatten().collect()
    }

    /// Runs a command, and every follow-up that comes of it.
    pub(crate) fn call<C: Command<State = M>>(&mut self, partition: Partition, command: C) -> Outcome<C> {
        self.run(partition, |machine, cx| command.run(machine, cx))
    }

    /// Moves the clock on, and fires the timers that are then due.
    pub(crate) fn advance(&mut self, by: Duration) {
        self.now = self.now + by;
        let due = |rig: &Self| {
            let is_due =
                |machine: &M| machine.next_due().is_some_and(|due| due <= rig.now.min(rig.true_time()));
            rig.machines.iter().find(|(_, machine)| is_due(machine)).map(|(&number, _)| Partition(number))
        };
        while let Some(partition) = due(self) {
            self.run(partition, |machine, cx| machine.tick(cx));
        }
    }

    pub(crate) fn advance_secs(&mut self, secs: u64) {
        self.advance(Duration::from_secs(secs));
    }

    /// Steps the wall clock alone, and has every machine tick. A step ahead stays distrusted.
    pub(crate) fn step_clock(&mut self, secs: i64) {
        let step = ClockStep(secs * 1000);
        step.apply(&mut self.now);
        self.clock_error += step.0;
        self.each(|machine, cx| machine.clock_stepped(step, cx));
        self.each(M::tick);
    }

    fn true_time(&self) -> Timestamp {
        Timestamp(self.now.0.saturating_add_signed(-self.clock_error))
    }

    /// Takes what has been logged, after which the rig cannot be restarted.
    pub(crate) fn take_log(&mut self) -> Batch {
        std::mem::take(&mut self.log)
    }

    pub(crate) fn start(&mut self) {
        self.each(M::start);
    }

    pub(crate) fn stop(&mut self) {
        self.each(M::stop);
    }

    /// Forgets all state, and recovers from the log.
    pub(crate) fn restart(&mut self) {
        self.machines.clear();
        for record in self.log.records().filter(|record| record.tag.protocol != Protocol::Shard as u8) {
            self.machines
                .entry(record.partition)
                .or_insert_with(&self.make)
                .restore(&record)
                .expect("a record is understood");
        }
        self.start();
    }

    fn each(&mut self, rule: impl Fn(&mut M, &mut Cx<'_>)) {
        let partitions: Vec<_> = self.machines.keys().copied().collect();
        partitions.into_iter().for_each(|number| self.run(Partition(number), &rule));
    }

    fn run<T>(&mut self, partition: Partition, rule: impl FnOnce(&mut M, &mut Cx<'_>) -> T) -> T {
        let mut follow_ups = VecDeque::new();
        let value = self.step(partition, &mut follow_ups, rule);
        while let Some(next) = follow_ups.pop_front() {
            self.step(next.to(), &mut follow_ups, |machine, cx| machine.follow(&next.follow_up, cx))
                .expect("a follow-up is understood");
        }
        value
    }

    fn step<T>(
        &mut self,
        partition: Partition,
        follow_ups: &mut VecDeque<AddressedFollowUp>,
        rule: impl FnOnce(&mut M, &mut Cx<'_>) -> T,
    ) -> T {
        let true_time = self.true_time();
        let mut cx = Cx {
            now: self.now,
            trusted_now: self.now.min(true_time),
            monotonic: Monotonic(true_time.0 * 1_000_000),
            partition,
            environment: &OneServer(self.store_use),
            rng: &mut self.rng,
            protocol: M::protocol(),
            placement: &PLACEMENT,
            batch: &mut self.log,
            cursor: &mut self.cursors[usize::from(partition.0)],
            listeners: &self.listeners,
            has_broadcast: false,
            effects: Effects::default(),
        };
        let value = rule(self.machines.entry(partition.0).or_insert_with(&self.make), &mut cx);
        cx.effects.hooks.into_iter().for_each(|hook| hook());
        follow_ups.extend(
            cx.effects
                .follow_ups
                .into_iter()
                .filter(|sent| sent.follow_up.tag.protocol == M::protocol() as u8),
        );
        self.events.extend(cx.effects.events.into_iter().map(|(_, event)| event));
        value
    }
}
