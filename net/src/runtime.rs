//! Starts a monoio runtime on the calling thread, on io_uring or on epoll.

use std::mem::ManuallyDrop;
use std::{fmt, io};

use monoio::time::TimeDriver;
use monoio::{IoUringDriver, LegacyDriver, Runtime, RuntimeBuilder};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::{doorbell, flush, task, timer};

const RING_ENTRIES: u32 = 1024;

/// How a core talks to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Completions through io_uring.
    Uring,
    /// Readiness through epoll. File I/O blocks the core.
    Epoll,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "io_uring",
            Self::Epoll => "epoll",
        })
    }
}

/// Checks that this process can have `rings` rings at once, and says why if it cannot.
pub fn probe_uring(rings: usize) -> io::Result<()> {
    let _held = (0..rings).map(|_| io_uring::IoUring::new(RING_ENTRIES)).collect::<io::Result<Vec<_>>>()?;
    if monoio::utils::detect_uring() {
        Ok(())
    } else {
        Err(io::Error::other("the kernel lacks operations that are needed"))
    }
}

/// Runs `main` to its end on a new runtime.
///
/// The runtime is then leaked, with any tasks left on it: monoio cannot drop those from outside.
pub fn run<F: Future>(driver: Driver, main: F) -> io::Result<F::Output> {
    let main = async {
        task::start_yielding()?;
        task::spawn_vital(timer::serve());
        task::spawn_vital(flush::serve());
        task::spawn_vital(doorbell::ring_deferred());
        Ok(main.await)
    };
    match driver {
        Driver::Uring => ManuallyDrop::new(uring()?).block_on(main),
        Driver::Epoll => {
            ManuallyDrop::new(RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?).block_on(main)
        }
    }
}

fn uring() -> io::Result<Runtime<TimeDriver<IoUringDriver>>> {
    let plain = || RuntimeBuilder::<IoUringDriver>::new().with_entries(RING_ENTRIES);
    // These two flags have completions handled in one batch when the core asks for them, not by
    // interrupting it. Kernels before 6.1 refuse them.
    let mut deferred = io_uring::IoUring::builder();
    deferred.setup_single_issuer().setup_defer_taskrun();
    plain().uring_builder(deferred).enable_timer().build().or_else(|_| plain().enable_timer().build())
}

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// Keeps the calling thread on one CPU.
pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(None, &only)?)
}
