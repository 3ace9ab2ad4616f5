//! Keeps a wall clock that leaps ahead from destroying data.
//!
//! The *trusted* time is the wall clock's, except for an hour after a leap. It then runs on from where
//! the clock was before. Stored data is destroyed by the trusted time, and only hidden by the wall clock's.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use super::{Monotonic, Now, Timestamp};

/// A step ahead is a leap if it is longer than this while the server runs, or than a day between two runs.
pub(crate) const MAX_UNNOTICED_LEAP: Duration = Duration::from_secs(60);
const MAX_UNNOTICED_DOWNTIME: Duration = Duration::from_hours(24);
const DISTRUSTED_FOR: Duration = Duration::from_hours(1);

/// The last [`Now::offset`] that was trusted. Until a watch publishes one, any is.
static TRUSTED_OFFSET: AtomicI64 = AtomicI64::new(i64::MAX);

impl Now {
    /// The time by which stored data may be destroyed. It shows a leap at once, before any watch has seen it.
    pub(crate) fn trusted(self) -> Timestamp {
        self.wall - self.leap_over(TRUSTED_OFFSET.load(Relaxed))
    }

    fn leap_over(self, offset: i64) -> Duration {
        let lead = Duration::from_millis(self.offset().saturating_sub(offset).max(0) as u64);
        if lead > MAX_UNNOTICED_LEAP { lead } else { Duration::ZERO }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum LeapChange {
    /// The clock is this far ahead.
    Leapt(Duration),
    Returned,
    /// It has stayed ahead for an hour, and is taken to be right.
    Accepted,
}

/// Decides which steps of the wall clock are trusted.
pub(crate) struct LeapWatch {
    trusted_offset: i64,
    /// When the latest leap was seen, and how far ahead it left the clock.
    latest_leap: Option<(Monotonic, Duration)>,
}

impl LeapWatch {
    /// `stored` is the trusted time that the last run stored.
    pub(crate) fn new(now: Now, stored: Option<Timestamp>) -> Self {
        let gap = stored.map(|stored| now.wall.since(stored)).filter(|gap| *gap > MAX_UNNOTICED_DOWNTIME);
        Self { trusted_offset: now.offset() - gap.unwrap_or_default().as_millis() as i64, latest_leap: None }
    }

    /// Looks at the clocks. It is called about twice a second.
    pub(crate) fn observe(&mut self, now: Now) -> Option<LeapChange> {
        let leap = now.leap_over(self.trusted_offset);
        // A leap on top of another has an hour of its own.
        if leap > self.latest_leap.map_or(Duration::ZERO, |(_, lead)| lead + MAX_UNNOTICED_LEAP) {
            self.latest_leap = Some((now.monotonic, leap));
            return Some(LeapChange::Leapt(leap));
        }
        let change = match &mut self.latest_leap {
            None => None,
            Some(_) if leap.is_zero() => Some(LeapChange::Returned),
            Some((since, _)) if now.monotonic.since(*since) >= DISTRUSTED_FOR => Some(LeapChange::Accepted),
            Some((_, lead)) => {
                *lead = leap;
                return None;
            }
        };
        (self.trusted_offset, self.latest_leap) = (now.offset(), None);
        change
    }

    /// Has [`Now::trusted`] go by this watch, on every thread.
    pub(crate) fn publish(&self) {
        TRUSTED_OFFSET.store(self.trusted_offset, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    /// This long after the start, with the wall clock this far out.
    fn at(secs: u64, error: i64) -> Now {
        Now {
            monotonic: Monotonic(secs * 1_000_000_000),
            wall: Timestamp::from_secs((START + secs).saturating_add_signed(error)),
        }
    }

    fn leapt(secs: u64) -> Option<LeapChange> {
        Some(LeapChange::Leapt(Duration::from_secs(secs)))
    }

    #[test]
    fn a_leap_is_distrusted_until_it_is_undone_or_an_hour_has_passed() {
        let mut watch = LeapWatch::new(at(0, 0), None);
        let changes = [at(1, 60), at(2, -500), at(3, -439), at(4, -500), at(5, 9000), at(3604, 9000)]
            .map(|now| watch.observe(now));
        assert_eq!(changes, [None, None, leapt(61), Some(LeapChange::Returned), leapt(9500), None]);
        assert_eq!(at(3604, 9000).leap_over(watch.trusted_offset).as_secs(), 9500);
        assert_eq!(watch.observe(at(3605, 9000)), Some(LeapChange::Accepted));
        assert!(at(3606, 9000).leap_over(watch.trusted_offset).is_zero());
    }

    #[test]
    fn a_second_leap_has_an_hour_of_its_own() {
        let mut watch = LeapWatch::new(at(0, 0), None);
        let changes =
            [at(1, 500), at(3500, 9000), at(3510, 500), at(3520, 9000), at(7119, 9000), at(7120, 9000)]
                .map(|now| watch.observe(now));
        assert_eq!(changes, [leapt(500), leapt(9000), None, leapt(9000), None, Some(LeapChange::Accepted)]);
    }

    #[test]
    fn a_start_over_a_day_after_the_stored_time_is_a_leap() {
        let first =
            |error| LeapWatch::new(at(0, error), Some(Timestamp::from_secs(START))).observe(at(1, error));
        assert_eq!([-100_000, 86_400, 86_401].map(first), [None, None, leapt(86_401)]);
    }
}
