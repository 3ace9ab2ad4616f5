//! Takes a command to its partition, runs it, and brings its reply back through the commit gate.

use std::future::ready;
use std::rc::Rc;

use futures_util::future::Either;

use super::{Owned, Shard, Stage};
use crate::memory;
use crate::shard::backend::{PackedCommand, Route};
use crate::shard::callbacks::promise;
use crate::shard::commit::{Commit, CommitGate};
use crate::shard::queues::Lane;
use crate::shard::rules::{
    Command, Cx, Effects, Machine, Outcome, PackedOutcome, Partition, Protocol, Unavailable, Wire,
};
use crate::time::{ClockStep, Now};

/// Commands that add data are refused while this much waits for the disk.
const MAX_BATCH_BYTES: usize = 32 * 1024 * 1024;

/// A rule that panics may have changed half of what it meant to. Recovery is the only way on.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}

/// What is left to do for a rule that has run.
struct Pending {
    effects: Effects,
    /// The batch that must be durable first, unless it already is.
    awaited: Option<(Rc<CommitGate>, u64)>,
}

impl Pending {
    fn has_to_wait(&self) -> bool {
        self.awaited.is_some() || !self.effects.follow_ups.is_empty()
    }
}

impl Shard {
    /// Sends `command` now, and resolves once all that it read or wrote is durable.
    pub(crate) fn call<C: Command>(
        &'static self,
        partition: Partition,
        command: C,
    ) -> impl Future<Output = Outcome<C>> + use<C> {
        self.call_with(partition, command, |outcome| outcome)
    }

    /// As [`Shard::call`], with `then` applied to the reply on this core. A whole batch's replies go through it one
    /// after another, before any task resumes, which keeps long work in the CPU's caches.
    pub(crate) fn call_then<C: Command, T: 'static, F: FnOnce(C::Reply) -> T + 'static>(
        &'static self,
        partition: Partition,
        command: C,
        then: F,
    ) -> impl Future<Output = Result<T, <C::State as Machine>::Error>> + use<C, T, F> {
        self.call_with(partition, command, |outcome| outcome.map(then))
    }

    /// A command for a partition of this core that has nothing to wait for is finished on return, with no allocation.
    fn call_with<C: Command, T: 'static, F: FnOnce(Outcome<C>) -> T + 'static>(
        &'static self,
        partition: Partition,
        command: C,
        then: F,
    ) -> impl Future<Output = T> + use<C, T, F> {
        let is_here = matches!(self.backend().route(partition, C::State::protocol(), C::NUMBER), Route::Core(owner) if owner == self.core);
        let ran = match is_here && self.admit(partition, C::State::protocol(), C::ADDS_DATA).is_ok() {
            true => Ok(self.apply(partition, C::State::protocol(), |machine, cx| machine.run(command, cx))),
            false => Err(command),
        };
        match ran {
            Ok((outcome, pending)) if !pending.has_to_wait() => {
                self.release(pending.effects, || ());
                Either::Left(ready(then(outcome)))
            }
            ran => {
                let (fulfil, value) = promise();
                let done = |outcome| fulfil(then(outcome));
                match ran {
                    Ok((outcome, pending)) => self
                        .reply_when_durable(pending, |commit| done(commit.map_err(Into::into).and(outcome))),
                    Err(command) => self.submit(partition, command, done),
                }
                Either::Right(value)
            }
        }
    }

    /// Sends a command to every partition.
    pub(crate) async fn gather<C: Command + Clone>(
        &'static self,
        command: C,
    ) -> Result<Vec<C::Reply>, <C::State as Machine>::Error> {
        let calls: Vec<_> = Partition::all().map(|partition| self.call(partition, command.clone())).collect();
        let mut replies = Vec::with_capacity(calls.len());
        for call in calls {
            replies.push(call.await?);
        }
        Ok(replies)
    }

    /// As [`Shard::call`], with a callback, which may run before this returns. Commands from one
    /// core to one partition run in the order sent.
    pub(crate) fn submit<C: Command>(
        &'static self,
        partition: Partition,
        command: C,
        done: impl FnOnce(Outcome<C>) + 'static,
    ) {
        match self.backend().route(partition, C::State::protocol(), C::NUMBER) {
            Route::Core(owner) if owner == self.core => self.execute(partition, command, done),
            Route::Core(owner) if self.all.has_room(owner) => {
                let caller = self.expect(done);
                self.all.send(owner, Lane::Requests, move |shard| {
                    shard.execute(partition, command, move |outcome| shard.all.reply(caller, outcome));
                });
            }
            Route::Core(_) => done(Err(Unavailable::Overloaded.into())),
            Route::Node(forwarder) => {
                let packed =
                    PackedCommand { protocol: C::State::protocol(), number: C::NUMBER, body: command.pack() };
                forwarder.forward(partition, packed, Box::new(|outcome| done(unpack::<C>(outcome))));
            }
        }
    }

    fn execute<C: Command>(
        &'static self,
        partition: Partition,
        command: C,
        done: impl FnOnce(Outcome<C>) + 'static,
    ) {
        match self.admit(partition, C::State::protocol(), C::ADDS_DATA) {
            Ok(()) => {
                let done =
                    |outcome: Result<_, Unavailable>| done(outcome.unwrap_or_else(|stall| Err(stall.into())));
                self.run_command(
                    partition,
                    C::State::protocol(),
                    |machine, cx| machine.run(command, cx),
                    done,
                )
            }
            Err(unavailable) => done(Err(unavailable.into())),
        }
    }

    /// Runs a command that a [`Forwarder`](crate::shard::Forwarder) has brought to its partition.
    pub(crate) fn execute_packed(
        &'static self,
        partition: Partition,
        PackedCommand { protocol, number, body }: PackedCommand,
        done: impl FnOnce(Result<PackedOutcome, Unavailable>) + 'static,
    ) {
        let catalogue =
            self.owned.borrow_mut().partitions.hosted(partition, protocol as u8).map(|slot| slot.catalogue);
        let admitted = catalogue
            .and_then(|catalogue| catalogue.get(usize::from(number)))
            .ok_or(Unavailable::Unreachable)
            .and_then(|unpack| unpack(&body).ok_or(Unavailable::Unreadable))
            .and_then(|command| self.admit(partition, protocol, command.adds_data).map(|()| command));
        match admitted {
            Ok(command) => self.run_command(partition, protocol, command.run, done),
            Err(unavailable) => done(Err(unavailable)),
        }
    }

    fn admit(&self, partition: Partition, protocol: Protocol, adds_data: bool) -> Result<(), Unavailable> {
        self.backend().admit(partition, protocol, adds_data)?;
        match self.stage.get() {
            Stage::Stopping => Err(Unavailable::Stopping),
            _ if !adds_data => Ok(()),
            _ if self.is_full() => Err(Unavailable::Full),
            _ if memory::is_short() => Err(Unavailable::NoMemory),
            _ if self.gate(partition).pending_bytes() > MAX_BATCH_BYTES => Err(Unavailable::Overloaded),
            _ => Ok(()),
        }
        .inspect(|()| self.commands.update(|count| count + 1))
    }

    fn gate(&self, partition: Partition) -> Rc<CommitGate> {
        self.owned.borrow().gates[usize::from(partition.0)]
            .clone()
            .expect("work is sent to the partition's own core")
    }

    /// Whether all that a protocol has written in a partition is durable, so that a read need not wait.
    pub(crate) fn is_committed(&self, partition: Partition, protocol: Protocol) -> bool {
        let last_batch = self.owned.borrow_mut().partitions.slot(partition, protocol).0.last_batch;
        self.gate(partition).is_durable(last_batch)
    }

    /// Runs `rule`, and passes what comes of it through the gate. If the log stalls, `done` gets an error, and the
    /// rule still takes effect once the log can be written.
    pub(super) fn run<T: 'static>(
        &'static self,
        partition: Partition,
        protocol: Protocol,
        rule: impl FnOnce(&mut dyn Machine, &mut Cx<'_>) -> T,
        done: impl FnOnce(Result<T, Unavailable>) + 'static,
    ) {
        let (value, pending) = self.apply(partition, protocol, rule);
        self.release_when_durable(pending, |commit| done(commit.map(|()| value)));
    }

    /// As [`Shard::run`], for a caller who waits only as long as the backend's time limit.
    fn run_command<T: 'static>(
        &'static self,
        partition: Partition,
        protocol: Protocol,
        rule: impl FnOnce(&mut dyn Machine, &mut Cx<'_>) -> T,
        done: impl FnOnce(Result<T, Unavailable>) + 'static,
    ) {
        let (value, pending) = self.apply(partition, protocol, rule);
        self.reply_when_durable(pending, |commit| done(commit.map(|()| value)));
    }

    fn reply_when_durable(
        &'static self,
        pending: Pending,
        reply: impl FnOnce(Result<(), Unavailable>) + 'static,
    ) {
        match self.backend().time_limit().filter(|_| pending.has_to_wait()) {
            Some(limit) => {
                let bytes = pending.awaited.as_ref().map_or(0, |(gate, _)| gate.pending_bytes());
                self.release_when_durable(pending, limit.watch(bytes, reply));
            }
            None => self.release_when_durable(pending, reply),
        }
    }

    /// The one way into a machine.
    fn apply<T>(
        &self,
        partition: Partition,
        protocol: Protocol,
        rule: impl FnOnce(&mut dyn Machine, &mut Cx<'_>) -> T,
    ) -> (T, Pending) {
        let _guard = AbortOnPanic;
        let Owned { partitions, gates, rng } = &mut *self.owned.borrow_mut();
        let gate =
            gates[usize::from(partition.0)].as_ref().expect("work is sent to the partition's own core");
        let (slot, cursor) = partitions.slot(partition, protocol);
        let (seq_before, now) = (cursor.seq(), Now::read());
        let mut cx = Cx {
            now: now.wall,
            trusted_now: now.trusted(),
            monotonic: now.monotonic,
            partition,
            rng,
            protocol,
            environment: self.backend(),
            placement: &self.all.placement,
            batch: &mut gate.batch.borrow_mut(),
            cursor,
            listeners: &slot.listeners,
            has_broadcast: false,
            effects: Effects::default(),
        };
        if let Some(step) = ClockStep::between(slot.clock_offset, now.offset()) {
            slot.clock_offset = now.offset();
            slot.machine.clock_stepped(step, &mut cx);
        }
        let value = rule(&mut *slot.machine, &mut cx);
        if cx.cursor.seq() != seq_before || cx.has_broadcast {
            slot.last_batch = gate.open_batch();
            gate.work.raise();
        }
        let awaited = (!gate.is_durable(slot.last_batch)).then(|| (gate.clone(), slot.last_batch));
        (value, Pending { effects: cx.effects, awaited })
    }

    fn release_when_durable(
        &'static self,
        Pending { effects, awaited }: Pending,
        reply: impl FnOnce(Result<(), Unavailable>) + 'static,
    ) {
        let Some((gate, batch)) = awaited else { return self.release(effects, || reply(Ok(()))) };
        let (mut effects, mut reply) = (effects, Some(reply));
        gate.watch(batch, move |commit| {
            let reply = reply.take();
            let answer = |outcome| reply.map_or((), |reply| reply(outcome));
            match commit {
                Commit::Stalled => answer(Err(Unavailable::Unknown)),
                Commit::Durable => self.release(std::mem::take(&mut effects), || answer(Ok(()))),
            }
        });
    }

    /// Carries out a rule's effects. A reply goes ahead of the events that its command caused,
    /// unless it has follow-ups to wait for.
    fn release(&'static self, effects: Effects, reply: impl FnOnce() + 'static) {
        effects.hooks.into_iter().for_each(|hook| hook());
        self.send_follow_ups(effects.follow_ups, reply);
        if !effects.events.is_empty() {
            self.backend().send_events(effects.events);
        }
    }
}

fn unpack<C: Command>(outcome: Result<PackedOutcome, Unavailable>) -> Outcome<C> {
    let unreadable = || Unavailable::Unreadable.into();
    match outcome? {
        Ok(reply) => Wire::unpack(&reply).ok_or_else(unreadable),
        Err(error) => Err(Wire::unpack(&error).unwrap_or_else(unreadable)),
    }
}
