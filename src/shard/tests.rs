//! The commit gate, ordering and follow-ups, on a fake backend whose disk the test runs by hand.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use net::LocalBoxFuture;
use rkyv::{Archive, Deserialize, Serialize};
use storage::{Batch, Bulk, Cursor, Record, Rejected};

use super::*;
use crate::time::Timestamp;

const A: Partition = Partition(1);
const B: Partition = Partition(2);

/// A machine that keeps a list of numbers.
#[derive(Default)]
struct List(Vec<u8>);

#[derive(Archive, Serialize, Deserialize)]
struct Item(u8);

stored!(Parley: Item = (200, 1));
catalogue!(Push, Read);

impl List {
    fn push(&mut self, item: &Item, cx: &mut Cx<'_>) {
        cx.put(&[self.0.len() as u8], item);
        cx.publish(b"items", || Arc::new(item.0));
        self.0.push(item.0);
    }
}

impl Machine for List {
    type Error = Unavailable;

    fn protocol() -> Protocol {
        Protocol::Parley
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        self.0.extend(record.decode()?.map(|Item(number)| number));
        Ok(())
    }

    fn next_due(&self) -> Option<Timestamp> {
        None
    }

    fn tick(&mut self, _: &mut Cx<'_>) {}

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        follow_up.open().map(|item| self.push(&item, cx))
    }
}

/// Adds a number, and perhaps has another partition add it too.
#[derive(Archive, Serialize, Deserialize)]
struct Push(u8, Option<Partition>);

impl Command for Push {
    type State = List;
    type Reply = Vec<u8>;
    const ADDS_DATA: bool = true;

    fn run(self, list: &mut List, cx: &mut Cx<'_>) -> Outcome<Self> {
        list.push(&Item(self.0), cx);
        self.1.into_iter().for_each(|other| cx.follow_up(other, &Item(self.0)));
        Ok(list.0.clone())
    }
}

#[derive(Archive, Serialize, Deserialize)]
struct Read;

impl Command for Read {
    type State = List;
    type Reply = Vec<u8>;
    const ADDS_DATA: bool = false;

    fn run(self, list: &mut List, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(list.0.clone())
    }
}

/// One core with every partition, and one log.
struct Fake {
    shard: &'static Shard,
    gate: Rc<CommitGate>,
    in_flight: RefCell<Batch>,
    durable: RefCell<Vec<Rc<Batch>>>,
    follow_ups: RefCell<VecDeque<(AddressedFollowUp, Countdown)>>,
    is_full: Cell<bool>,
    /// Commands travel as bytes, as they do between nodes.
    is_remote: Cell<bool>,
    /// The replies and events that have left, in order.
    output: RefCell<Vec<String>>,
}

impl Fake {
    /// Starts on the batches that an earlier run made durable.
    fn start(log: Vec<Rc<Batch>>) -> &'static Self {
        let (mut partitions, mut cursors) =
            (Partitions::new(), Vec::from_iter((0..=u8::MAX).map(Cursor::new)));
        partitions.host(List::default);
        for record in log.iter().flat_map(|batch| batch.records()) {
            cursors[usize::from(record.partition)] = Cursor::after(record.partition, record.seq);
            partitions.restore(record).unwrap();
        }
        let shard = Shard::new(0, Shards::new(1, 1, Placement([0; 32])).unwrap());
        let (gate, in_flight, follow_ups, is_full, is_remote, output) = Default::default();
        let fake: &Self = Box::leak(Box::new(Self {
            shard,
            gate,
            in_flight,
            durable: log.into(),
            follow_ups,
            is_full,
            is_remote,
            output,
        }));
        for (partition, state) in partitions.split(cursors, 1).remove(0).into_states() {
            shard.install(partition, state, fake.gate.clone());
        }
        shard.start(fake).unwrap();
        shard.send_follow_ups(shard.take_unconfirmed(), || ());
        fake
    }

    fn crash(&self) -> &'static Self {
        Self::start(self.durable.take())
    }

    fn submit(&'static self, partition: Partition, command: impl Command<State = List, Reply = Vec<u8>>) {
        self.shard.submit(partition, command, |outcome| {
            self.output
                .borrow_mut()
                .push(outcome.map_or_else(|error| format!("{error:?}"), |list| format!("{list:?}")));
        });
    }

    fn begin_write(&self) {
        self.gate.seal(&mut self.in_flight.borrow_mut());
    }

    fn finish_write(&self) {
        self.durable.borrow_mut().push(self.in_flight.take().into());
        self.gate.open();
    }

    fn commit(&self) {
        self.begin_write();
        self.finish_write();
    }

    /// Takes the follow-ups that have been sent to their receivers, and gives their number.
    fn deliver(&'static self) -> usize {
        let deliver = |(follow_up, applied): (AddressedFollowUp, Countdown)| {
            let AddressedFollowUp { from, protocol, seq, .. } = follow_up;
            self.shard.apply_follow_up(&follow_up, move |_| {
                self.shard.forget_follow_up(from, protocol, seq);
                applied.count_down();
            });
        };
        self.follow_ups.take().into_iter().map(deliver).count()
    }

    /// What has left since the last look.
    fn output(&self) -> String {
        self.output.take().join(" ")
    }
}

impl Environment for Fake {
    fn store_use(&self) -> StoreUse {
        StoreUse::EMPTY
    }

    fn is_full(&self) -> bool {
        self.is_full.get()
    }

    fn broadcast(&self, _: Partition, _: Box<dyn FnOnce() -> TableUpdate + '_>) -> bool {
        false
    }
}

impl Forwarder for Fake {
    fn forward(
        &self,
        partition: Partition,
        command: PackedCommand,
        done: Box<dyn FnOnce(Result<PackedOutcome, Unavailable>)>,
    ) {
        self.shard.execute_packed(partition, command, done);
    }
}

impl Backend for Fake {
    fn route(&self, _: Partition, _: Protocol, _: u8) -> Route<'_> {
        if self.is_remote.get() { Route::Node(self) } else { Route::Core(0) }
    }

    fn any_local(&self) -> Partition {
        A
    }

    fn send_follow_up(&'static self, follow_up: AddressedFollowUp, applied: Countdown) {
        self.follow_ups.borrow_mut().push_back((follow_up, applied));
    }

    fn set_listener(&self, topic: Topic, listener: Listener, is_wanted: bool) {
        self.shard.set_listener(&topic, listener, is_wanted);
    }

    fn send_events(&self, events: Vec<(Listener, Event)>) {
        events.iter().for_each(|(listener, event)| {
            self.shard.with_channel(*listener, |channel| channel.deliver(event))
        });
    }

    fn read(&self, _: Bulk) -> LocalBoxFuture<'_, Result<Option<Bytes>, Unavailable>> {
        Box::pin(async { Ok(None) })
    }

    fn payloads(&self) -> Arc<dyn PayloadStore> {
        Arc::new(InlinePayloads)
    }

    fn pending_bytes(&self) -> usize {
        self.gate.pending_bytes()
    }
}

impl Sink for &'static Fake {
    fn receive(self: Rc<Self>, event: &Event) {
        self.output.borrow_mut().push(format!("event-{}", event.downcast_ref::<u8>().unwrap()));
    }

    fn events_lost(self: Rc<Self>) {}
}

/// Runs `test` twice: with commands that stay as they are, and with commands that travel as bytes.
fn on_a_core(test: impl Fn(&'static Fake)) {
    let both = async {
        for is_remote in [false, true] {
            let fake = Fake::start(Vec::new());
            fake.is_remote.set(is_remote);
            test(fake);
        }
    };
    net::run(net::Driver::Epoll, both).unwrap();
}

#[test]
fn neither_a_reply_nor_an_event_leaves_before_its_batch_is_durable() {
    on_a_core(|fake| {
        let _subscription = fake.shard.subscribe::<List, u8>(A, b"items", Rc::new(fake));
        fake.submit(A, Push(1, None));
        assert_eq!(fake.output(), "");
        fake.begin_write();
        assert_eq!(fake.output(), "");
        fake.finish_write();
        assert_eq!(fake.output(), "[1] event-1");
    });
}

#[test]
fn a_write_during_a_commit_waits_for_the_next_and_replies_keep_their_order() {
    on_a_core(|fake| {
        fake.submit(A, Push(1, None));
        fake.begin_write();
        fake.submit(A, Read);
        fake.submit(A, Push(2, None));
        fake.submit(A, Read);
        fake.submit(A, Push(3, None));
        assert_eq!(fake.output(), "");
        fake.finish_write();
        assert_eq!(fake.output(), "[1] [1]");
        fake.commit();
        assert_eq!(fake.output(), "[1, 2] [1, 2] [1, 2, 3]");
    });
}

#[test]
fn a_read_waits_only_for_its_own_partitions_writes() {
    on_a_core(|fake| {
        fake.submit(A, Push(1, None));
        fake.submit(A, Read);
        fake.submit(B, Read);
        assert_eq!(fake.output(), "[]");
        fake.commit();
        fake.submit(A, Read);
        assert_eq!(fake.output(), "[1] [1] [1]");
    });
}

#[test]
fn a_follow_up_leaves_once_its_cause_is_durable_and_the_reply_once_its_effect_is() {
    on_a_core(|fake| {
        fake.submit(A, Push(1, Some(B)));
        fake.begin_write();
        assert_eq!(fake.deliver(), 0);
        fake.finish_write();
        assert_eq!((fake.deliver(), fake.output()), (1, String::new()));
        fake.commit();
        assert_eq!(fake.output(), "[1]");
    });
}

#[test]
fn follow_ups_take_effect_once_and_in_order_wherever_a_crash_comes() {
    // The three commits hold the causes, the effects, and the deletion of the follow-ups.
    for (commits, resent, expected) in
        [(0, 0, "[] []"), (1, 2, "[1, 2] [1, 2]"), (2, 2, "[1, 2] [1, 2]"), (3, 0, "[1, 2] [1, 2]")]
    {
        on_a_core(|fake| {
            [1, 2].into_iter().for_each(|number| fake.submit(A, Push(number, Some(B))));
            for _ in 0..commits {
                fake.commit();
                fake.deliver();
            }
            let fake = fake.crash();
            assert_eq!(fake.deliver(), resent);
            fake.commit();
            [A, B].into_iter().for_each(|partition| fake.submit(partition, Read));
            fake.commit();
            let mut replies = fake.output.take();
            replies.sort();
            assert_eq!(replies.join(" "), expected);
        });
    }
}

#[test]
fn a_call_finishes_in_place_only_when_it_has_nothing_to_wait_for() {
    on_a_core(|fake| {
        let (mut write, mut read) = (pin!(fake.shard.call(A, Push(1, None))), pin!(fake.shard.call(A, Read)));
        assert_eq!(fake.shard.call(B, Read).now_or_never(), Some(Ok(vec![])));
        fake.begin_write();
        assert_eq!([write.as_mut().now_or_never(), read.as_mut().now_or_never()], [None, None]);
        fake.finish_write();
        assert_eq!([write.now_or_never(), read.now_or_never()], [Some(Ok(vec![1])), Some(Ok(vec![1]))]);
    });
}

#[test]
fn a_full_store_refuses_writes_and_serves_reads() {
    on_a_core(|fake| {
        fake.is_full.set(true);
        fake.submit(A, Push(1, None));
        fake.submit(A, Read);
        assert_eq!((fake.output(), fake.gate.is_empty()), ("Full []".into(), true));
    });
}
