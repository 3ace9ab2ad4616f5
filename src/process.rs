//! What the server and the relay both ask of their process: signals, an I/O driver, and core threads.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::Receiver;
use net::Driver;
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Each SIGTERM, SIGINT and SIGHUP, none of which then ends the process.
pub(crate) fn signals() -> Result<Receiver<i32>> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let (sender, receiver) = crossbeam_channel::bounded(8);
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

/// Waits this long for a signal to stop, and says whether one came.
pub(crate) fn is_stopped_within(signals: &Receiver<i32>, wait: Duration) -> bool {
    let deadline = Instant::now() + wait;
    std::iter::from_fn(|| signals.recv_deadline(deadline).ok()).any(|signal| signal != SIGHUP)
}

/// Which driver is asked for.
#[derive(Clone, Copy, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Io {
    Auto,
    Uring,
    Epoll,
}

impl Io {
    pub(crate) fn driver(self, cores: usize) -> Result<Driver> {
        match self {
            Self::Epoll => Ok(Driver::Epoll),
            Self::Uring => net::probe_uring(cores).map(|()| Driver::Uring).context("io_uring is not available"),
            Self::Auto => Ok(net::probe_uring(cores).map(|()| Driver::Uring).unwrap_or_else(|error| {
                tracing::warn!(%error, "io_uring is not available (a seccomp profile or a low memlock limit can forbid it); using epoll");
                Driver::Epoll
            })),
        }
    }
}

/// One for each CPU that the process may use.
pub(crate) fn default_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(storage::PARTITIONS)
}

/// Runs `main` on a thread and a runtime of its own, as core `number` of `count`. Its failure ends
/// the process, which never runs on without one of its cores.
pub(crate) fn spawn_core<F: Future<Output = Result<()>>>(
    (number, count): (usize, usize),
    driver: Driver,
    main: impl FnOnce() -> F + Send + 'static,
) -> Result<JoinHandle<()>> {
    let cpu = cpu_for(number, count, &net::allowed_cpus()?);
    let live = move || {
        if let Some(Err(error)) = cpu.map(net::pin_to) {
            tracing::warn!(%error, cpu, "cannot pin a core to its CPU");
        }
        let run = std::panic::AssertUnwindSafe(|| net::run(driver, main())?);
        if let Err(error) = std::panic::catch_unwind(run).unwrap_or_else(|_| std::process::abort()) {
            tracing::error!("a core cannot run: {error:#}");
            std::process::exit(1);
        }
    };
    Ok(std::thread::Builder::new().name(format!("core-{number}")).spawn(live)?)
}

/// Cores are pinned only if they use every allowed CPU. Otherwise all the servers and relays on a
/// machine would crowd onto its first few.
fn cpu_for(number: usize, count: usize, allowed: &[usize]) -> Option<usize> {
    (count >= allowed.len()).then(|| allowed[number % allowed.len()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_are_pinned_only_when_they_use_every_cpu() {
        assert_eq!([1, 2, 3].map(|count| cpu_for(count - 1, count, &[4, 6])), [None, Some(6), Some(4)]);
    }
}
