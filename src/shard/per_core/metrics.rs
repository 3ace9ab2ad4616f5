//! Collects the metrics of every core.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Shard;
use crate::metrics::Report;
use crate::shard::callbacks::promise;
use crate::shard::queues::Lane;
use crate::shard::rules::StoreUse;

impl Shard {
    /// Has `reporter` add to this core's part of every report.
    pub(crate) fn add_reporter(&self, reporter: impl Fn(&mut Report) + 'static) {
        self.reporters.borrow_mut().push(Box::new(reporter));
    }

    /// Notes how long a batch took to become durable.
    pub(crate) fn record_commit(&self, time: Duration) {
        self.commit_times.borrow_mut().record(time);
    }

    /// The metrics of all cores. They are asked for on the lane for replies, so that a full queue can be seen.
    pub(crate) async fn collect_metrics(&'static self) -> Report {
        let ask = |core| {
            let (fulfil, part) = promise();
            let back = self.expect(fulfil);
            self.on_core(core, Lane::Replies, move |shard| shard.all.reply(back, shard.own_metrics()));
            part
        };
        let (parts, mut report): (Vec<_>, _) = ((0..self.all.cores()).map(ask).collect(), Report::default());
        for part in parts {
            report.merge(part.await);
        }
        let StoreUse { used, capacity } = self.store_use();
        report.gauge("disk_bytes", "The size of the store's files").add(used as usize);
        if capacity < u64::MAX {
            report.add_cap(StoreUse::SETTING, used, capacity);
        }
        report
            .gauge("disk_full", "1 while writes are refused for lack of room, or because of damage")
            .add(self.is_full().into());
        self.backend().report(&mut report);
        report
    }

    fn own_metrics(&self) -> Report {
        let (mut report, core) = (Report::default(), [("core", &self.core as _)]);
        let (cpu, owned) = (clock_gettime(ClockId::ThreadCPUTime), self.owned.borrow());
        report
            .counter("core_cpu_seconds_total", "CPU time of a core's thread")
            .add_to(&core, cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
        report.counter("commands_total", "Commands that partitions have run").add(self.commands.get());
        report
            .gauge("queue_depth", "Commands from other cores that wait for this one")
            .add_to(&core, self.all.queues.depth(self.core) as f64);
        report
            .gauge("log_pending_bytes", "Records that wait for the next batch")
            .add_to(&core, self.backend().pending_bytes() as f64);
        report
            .histogram("fsync_duration_seconds", "Writing and syncing one batch of a log")
            .observe(&[], &self.commit_times.borrow());
        owned.partitions.machines().for_each(|machine| machine.report(&mut report));
        self.reporters.borrow().iter().for_each(|reporter| reporter(&mut report));
        report
    }
}
