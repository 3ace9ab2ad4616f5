//! Sends logs to standard error, as text or as JSON.
//!
//! A thread of its own does the writing, so a reader that stalls costs lines, and holds up no request.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::{Condvar, Mutex};
use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::config::{Log, LogFormat, LogLevel};

const MAX_QUEUED_LINES: usize = 16_384;
/// A line that is not of the access log is waited for, so that it is out before any exit that it explains. But no longer than this.
const PATIENCE: Duration = Duration::from_millis(100);

static OUTPUT: LazyLock<Output> = LazyLock::new(Output::start);

#[derive(Default)]
struct Counts {
    queued: u64,
    written: u64,
    dropped: usize,
    /// A wait has timed out, and the queue has not been empty since. Nobody waits meanwhile.
    is_stalled: bool,
}

struct Output {
    lines: Sender<Vec<u8>>,
    counts: Mutex<Counts>,
    progress: Condvar,
}

impl Output {
    fn start() -> Self {
        let (lines, queue) = crossbeam_channel::bounded::<Vec<u8>>(MAX_QUEUED_LINES);
        let write = move || {
            for line in queue {
                let is_lost = io::stderr().write_all(&line).is_err();
                let counts = &mut *OUTPUT.counts.lock();
                counts.written += 1;
                counts.dropped += usize::from(is_lost);
                counts.is_stalled &= counts.written < counts.queued;
                OUTPUT.progress.notify_all();
            }
        };
        std::thread::Builder::new()
            .name("log".into())
            .spawn(write)
            .expect("a process can start its first threads");
        Self { lines, counts: Mutex::default(), progress: Condvar::new() }
    }

    fn queue(&self, line: &[u8]) {
        let mut counts = self.counts.lock();
        match self.lines.try_send(line.into()) {
            Ok(()) => counts.queued += 1,
            Err(_) => counts.dropped += 1,
        }
    }
}

/// Waits a short while for the lines so far to be written.
pub(crate) fn flush() {
    let mut counts = OUTPUT.counts.lock();
    let last = counts.queued;
    let is_pending = |counts: &mut Counts| counts.written < last && !counts.is_stalled;
    counts.is_stalled |= OUTPUT.progress.wait_while_for(&mut counts, is_pending, PATIENCE).timed_out();
}

pub(super) fn dropped_lines() -> usize {
    OUTPUT.counts.lock().dropped
}

/// Takes one whole line at each write.
struct Lines {
    waits: bool,
}

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        OUTPUT.queue(line);
        if self.waits {
            flush();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl MakeWriter<'_> for Lines {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self { waits: self.waits }
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self { waits: event.target() != "access" && *event.level() <= Level::INFO }
    }
}

pub(crate) fn start(settings: &Log) {
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries stay silent: nothing checks what their messages hold.
    let ours = Targets::new().with_target("switchboard", level).with_target("access", Level::INFO);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(Lines { waits: true })
        .with_target(false)
        .log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // A process that runs two commands, as a fuzzer does, logs as the first has set up.
    if tracing_subscriber::registry().with(lines.with_filter(ours)).try_init().is_err() {
        return;
    }
    // The usual report goes straight to standard error. A hook that is already there, such as a fuzzer's, comes after.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("{panic}");
        if !OUTPUT.counts.lock().is_stalled {
            usual(panic);
        }
    }));
}
