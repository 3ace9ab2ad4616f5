//! A shard's start, the coming and going of its partitions, its timers and its stop.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::{Shard, Stage};
use crate::shard::backend::Backend;
use crate::shard::commit::CommitGate;
use crate::shard::partitions::PartitionState;
use crate::shard::rules::{Cx, Event, Machine, Partition};
use crate::time::{ClockStep, Now};

/// How often timers are looked at. Rules check expiry themselves, so this only frees memory and
/// wakes waiters.
const TICK: Duration = Duration::from_millis(100);
/// Slots that are ticked before the core looks at its sockets again.
const SLOTS_PER_TURN: usize = 8;

impl Shard {
    /// Gives the shard its backend. From the caller's next pause on, it serves other cores and fires timers.
    pub(crate) fn start(&'static self, backend: &'static dyn Backend) -> io::Result<()> {
        assert!(self.backend.set(backend).is_ok(), "a shard is started once");
        net::spawn_vital(self.all.queues.serve(self.core, self)?);
        net::spawn_vital(self.serve_timers());
        Ok(())
    }

    /// Takes on a partition, whose records go through `gate`.
    pub(crate) fn install(&self, partition: Partition, state: Box<PartitionState>, gate: Rc<CommitGate>) {
        let mut owned = self.owned.borrow_mut();
        owned.partitions.replace(partition, Some(state));
        owned.gates[usize::from(partition.0)] = Some(gate);
    }

    /// Drops a partition's state.
    pub(crate) fn uninstall(&self, partition: Partition) {
        let mut owned = self.owned.borrow_mut();
        owned.partitions.replace(partition, None);
        let gate = owned.gates[usize::from(partition.0)].take();
        // Dropping the gate drops the callbacks that wait at it, which may use the shard.
        drop(owned);
        drop(gate);
    }

    /// Ends the long polls, and holds no new ones.
    pub(crate) fn drain(&self) {
        self.stage.set(Stage::Draining);
        let look_again: Event = Arc::new(());
        self.each_channel(|_, channel| channel.deliver(&look_again));
    }

    /// Whether the server is on its way down.
    pub(crate) fn is_draining(&self) -> bool {
        self.stage.get() != Stage::Serving
    }

    /// Refuses further commands, saves what is otherwise only in memory, and waits for the last commit.
    pub(crate) async fn stop(&'static self) {
        self.stage.set(Stage::Stopping);
        Partition::all().for_each(|partition| self.each_machine(partition, |machine, cx| machine.stop(cx)));
        self.backend().finish().await;
    }

    /// Runs `rule` on each machine of a partition, if this core has it.
    pub(crate) fn each_machine(&'static self, partition: Partition, rule: fn(&mut dyn Machine, &mut Cx<'_>)) {
        let protocols = self.owned.borrow().partitions.protocols(partition);
        protocols.into_iter().for_each(|protocol| self.run(partition, protocol, rule, drop));
    }

    async fn serve_timers(&'static self) {
        while self.stage.get() != Stage::Stopping {
            let now = Now::read();
            let due = self.owned.borrow().partitions.select(|slot| {
                slot.machine.next_due().is_some_and(|due| {
                    due <= now.wall || ClockStep::between(slot.clock_offset, now.offset()).is_some()
                })
            });
            for turn in due.chunks(SLOTS_PER_TURN) {
                for &(partition, protocol) in
                    turn.iter().filter(|(partition, _)| self.backend().may_tick(*partition))
                {
                    self.run(partition, protocol, |machine, cx| machine.tick(cx), drop);
                }
                net::yield_now().await;
            }
            self.backend().tend();
            net::sleep(TICK).await;
        }
    }
}
