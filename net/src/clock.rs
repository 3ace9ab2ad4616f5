//! Shares one reading of the clock among all that a connection does in one go.
//!
//! A request needs the time for its rules, its rate limits, its metrics and its connection's time-outs.
//! Outside a connection's task, these functions simply read the clock.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

/// The wall clock is worked out from the monotonic one, and so notices a step up to this late.
const WALL_CLOCK_EVERY: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
enum Reading {
    Unshared,
    NotYet,
    Shared(Instant),
}

thread_local! {
    static READING: Cell<Reading> = const { Cell::new(Reading::Unshared) };
    /// One moment on both clocks.
    static ANCHOR: Cell<Option<(Instant, SystemTime)>> = const { Cell::new(None) };
}

/// Readings are shared until this is dropped. It must not be held across a pause.
pub(crate) struct Sharing {
    is_nested: bool,
}

impl Sharing {
    pub(crate) fn begin() -> Self {
        Self { is_nested: !matches!(READING.replace(Reading::NotYet), Reading::Unshared) }
    }
}

impl Drop for Sharing {
    fn drop(&mut self) {
        if !self.is_nested {
            READING.set(Reading::Unshared);
        }
    }
}

/// The monotonic time.
pub fn now() -> Instant {
    if let Reading::Shared(now) = READING.get() { now } else { refresh() }
}

/// Reads the monotonic clock again, to see how long something took.
pub fn refresh() -> Instant {
    let now = Instant::now();
    if !matches!(READING.get(), Reading::Unshared) {
        READING.set(Reading::Shared(now));
        if ANCHOR.get().is_none_or(|(then, _)| now - then > WALL_CLOCK_EVERY) {
            ANCHOR.set(Some((now, SystemTime::now())));
        }
    }
    now
}

/// The time of day.
pub fn wall() -> SystemTime {
    if let Reading::Unshared = READING.get() {
        return SystemTime::now();
    }
    let now = now();
    ANCHOR.get().map_or_else(SystemTime::now, |(then, wall)| wall + (now - then))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readings_are_shared_until_the_outermost_sharing_ends() {
        let outer = Sharing::begin();
        let inner = Sharing::begin();
        let reading = now();
        drop(inner);
        while Instant::now() == reading {}
        assert_eq!(now(), reading);
        drop(outer);
        assert!(now() > reading);
    }
}
