//! The two background threads that look after a real store, off the cores.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use pollster::block_on;

use crate::error::{Error, Result};
use crate::priority::{lower_priority, use_idle_time_only};
use crate::{BlockingDisk, Effort, Lock, Store};

const PERIOD: Duration = Duration::from_millis(100);
/// After a failure or a run that gained nothing, the pause doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// While the store is full, deletions are turned into space this often.
const PURGE_WHEN_FULL: Duration = Duration::from_secs(2);
/// A purge makes do with idle time for `purge_every`, or this if it is longer.
const LEAST_PURGE_PATIENCE: Duration = Duration::from_secs(5);
/// How long compaction waits for the logs to close their segments.
const ROLL_TIMEOUT: Duration = Duration::from_secs(1);

/// Keeps spare segments ready, watches free space, compacts and removes dead files.
pub struct Janitor {
    store: Store,
    threads: Vec<JoinHandle<()>>,
}

impl Janitor {
    /// Starts looking after the store at `directory`. Deleted data leaves within `purge_every`.
    pub fn start(store: &Store, directory: &Path, purge_every: Duration) -> std::io::Result<Self> {
        let clock = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self::start_with_clock(store, directory, purge_every, clock)
    }

    /// As [`Janitor::start`], with values expiring by `clock`, which gives Unix milliseconds.
    pub fn start_with_clock(
        store: &Store,
        directory: &Path,
        purge_every: Duration,
        clock: fn() -> u64,
    ) -> std::io::Result<Self> {
        let worker = || Worker {
            store: store.clone(),
            directory: directory.to_owned(),
            disk: BlockingDisk::new(directory),
            clock,
            purge_deadline: Cell::default(),
        };
        let (keeper, compactor) = (worker(), worker());
        let threads = vec![
            thread::Builder::new().name("store-keeper".into()).spawn(move || {
                lower_priority();
                let mut was_full = false;
                keeper.repeat("keeping the store", || keeper.keep(&mut was_full).map(|()| true));
            })?,
            thread::Builder::new().name("store-compactor".into()).spawn(move || {
                let mut purged = Instant::now();
                compactor.repeat("compaction", || compactor.compact(&mut purged, purge_every));
            })?,
        ];
        Ok(Self { store: store.clone(), threads })
    }

    /// Abandons any compaction, and waits for the threads.
    pub fn stop(self) {
        self.store.0.closing.store(true, Relaxed);
        for thread in self.threads {
            thread.thread().unpark();
            thread.join().expect("a janitor's panic aborts the process");
        }
    }
}

struct Worker {
    store: Store,
    directory: PathBuf,
    disk: BlockingDisk,
    clock: fn() -> u64,
    /// When a purge that is due can no longer wait for idle time.
    purge_deadline: Cell<Option<Instant>>,
}

impl Worker {
    /// `task` says whether it has got anywhere, or had nothing to do.
    fn repeat(&self, what: &str, mut task: impl FnMut() -> Result<bool>) {
        let mut pause = PERIOD;
        while !self.store.0.closing.load(Relaxed) {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&mut task));
            let longer = (2 * pause).clamp(10 * PERIOD, LONGEST_PAUSE);
            pause = match outcome.unwrap_or_else(|_| std::process::abort()) {
                Ok(true) | Err(Error::Interrupted) => PERIOD,
                Ok(false) => longer,
                Err(error @ Error::Unsynced { .. }) => error.stop_process(),
                Err(error) => {
                    tracing::error!(%error, "{what} failed; it will be tried again");
                    longer
                }
            };
            // A run's own thread may have left a wake-up behind.
            let until = Instant::now() + pause;
            while Instant::now() < until && !self.store.0.closing.load(Relaxed) {
                thread::park_timeout(until.saturating_duration_since(Instant::now()));
            }
        }
    }

    fn keep(&self, was_full: &mut bool) -> Result<()> {
        if let Some(_unpinned) = Lock::unpinned(&self.directory) {
            block_on(self.store.sweep(&self.disk))?;
        }
        block_on(self.store.measure(&self.disk))?;
        match (std::mem::replace(was_full, self.store.is_full()), *was_full) {
            (false, true) if self.store.0.is_damaged.load(Relaxed) => {
                tracing::error!("the store is damaged, and could not be started again; refusing new data")
            }
            (false, true) => {
                tracing::warn!(bytes = self.store.size(), "storage is nearly full; refusing new data")
            }
            (true, false) => tracing::info!(bytes = self.store.size(), "storage has room again"),
            _ => {}
        }
        match block_on(self.store.provision(&self.disk)) {
            // Pausing now would keep us from noticing that there is room again.
            Err(error) if error.is_out_of_space() => Ok(()),
            outcome => outcome,
        }
    }

    fn compact(&self, purged: &mut Instant, purge_every: Duration) -> Result<bool> {
        let now = (self.clock)();
        let interval = if self.store.is_full() { PURGE_WHEN_FULL.min(purge_every) } else { purge_every };
        let purge = purged.elapsed() >= interval && self.store.may_hold_garbage(now);
        let patience = purge_every.max(LEAST_PURGE_PATIENCE);
        let deadline = self.purge_deadline.get().or(Instant::now().checked_add(patience));
        self.purge_deadline.set(deadline.filter(|_| purge));
        if !purge && !self.store.needs_compaction() {
            return block_on(self.store.replenish(&self.disk)).map(|()| true);
        }
        let Some(_unpinned) = Lock::unpinned(&self.directory) else { return Ok(true) };
        self.store.request_rolls();
        let asked = Instant::now();
        while self.store.awaits_rolls() && asked.elapsed() < ROLL_TIMEOUT {
            thread::sleep(Duration::from_millis(5));
        }
        let effort = if purge { Effort::Purge } else { Effort::Routine };
        let absorbs = self.store.0.streams.lock().iter().any(|stream| !stream.closed.is_empty());
        let mut has_gained = self.shrinks(now, effort)? || absorbs;
        // Which files hold dead data is known only after a run, so it takes another to drop it.
        let files = self.store.0.manifest.lock().bulk_files.len();
        for _ in (0..files).take_while(|_| purge && self.store.has_dead_bulk()) {
            if !self.shrinks(now, effort)? {
                break;
            }
            has_gained = true;
        }
        if purge {
            *purged = Instant::now();
            self.purge_deadline.set(None);
        }
        Ok(has_gained || !(self.store.needs_compaction() || self.store.has_dead_bulk()))
    }

    /// Compacts once, and says whether that got rid of the garbage in any file.
    fn shrinks(&self, now: u64, effort: Effort) -> Result<bool> {
        let wasteful = || {
            Vec::from_iter(
                self.store
                    .0
                    .manifest
                    .lock()
                    .bulk_files
                    .iter()
                    .filter(|file| file.has_garbage())
                    .map(|file| file.name),
            )
        };
        let before = wasteful();
        self.run_compaction(now, effort)?;
        let after = wasteful();
        Ok(before.iter().any(|name| after.binary_search(name).is_err()))
    }

    fn is_overdue(&self) -> bool {
        self.store.is_overdue()
            || self.purge_deadline.get().is_some_and(|deadline| deadline <= Instant::now())
    }

    /// Compacts in the time that the cores leave idle. If they leave too little, that run is
    /// abandoned, and the next competes with them: only a privileged thread can get its priority back.
    fn run_compaction(&self, now: u64, effort: Effort) -> Result<()> {
        let (Self { store, disk, .. }, shared, can_wait) = (self, &self.store.0, !self.is_overdue());
        shared.abandon_compaction.store(false, Relaxed);
        let (started, watcher) = (Instant::now(), thread::current());
        thread::scope(|scope| {
            let run = scope.spawn(|| {
                if can_wait {
                    use_idle_time_only();
                }
                let outcome = block_on(store.compact(disk, now, effort));
                match outcome {
                    Ok(()) => shared.is_damaged.store(false, Relaxed),
                    Err(Error::Damaged { .. } | Error::Missing { .. }) => {
                        shared.is_damaged.store(true, Relaxed)
                    }
                    Err(_) => {}
                }
                watcher.unpark();
                outcome
            });
            while !run.is_finished() {
                let is_late = can_wait && started.elapsed() > PERIOD && self.is_overdue();
                shared.abandon_compaction.fetch_or(is_late || shared.closing.load(Relaxed), Relaxed);
                thread::park_timeout(PERIOD / 4);
            }
            run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
