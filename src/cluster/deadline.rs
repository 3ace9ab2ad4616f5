//! The clock that a node's lease runs on.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Time since the machine started. It goes on while the process or the machine is suspended.
pub(super) fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().expect("the clock is past zero")
}

/// An [`uptime`] that one thread moves and others check. A new one has already passed.
#[derive(Default)]
pub(super) struct Deadline(AtomicU64);

impl Deadline {
    pub(super) fn get(&self) -> Duration {
        Duration::from_micros(self.0.load(SeqCst))
    }

    pub(super) fn set(&self, uptime: Duration) {
        self.0.store(uptime.as_micros() as u64, SeqCst);
    }

    pub(super) fn is_live(&self) -> bool {
        uptime() < self.get()
    }
}
