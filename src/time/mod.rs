//! Points in time. Rules are handed one, and never read a clock.

mod leap;

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};

pub(crate) use self::leap::{LeapChange, LeapWatch, MAX_UNNOTICED_LEAP};

/// Milliseconds since the Unix epoch.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
)]
pub(crate) struct Timestamp(pub(crate) u64);

impl Timestamp {
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn now() -> Self {
        Self::default() + net::clock::wall().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    pub(crate) fn from_secs(secs: u64) -> Self {
        Self(secs.saturating_mul(1000))
    }

    pub(crate) fn secs(self) -> u64 {
        self.0 / 1000
    }

    /// How long after `earlier` this is, or zero.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// Nanoseconds on a clock that never steps, for rates and lifetimes that are not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Monotonic(pub(crate) u64);

impl Monotonic {
    pub(crate) fn now() -> Self {
        /// An `Instant` does not give its number, so readings are counted from one that is known.
        static ORIGIN: LazyLock<(Instant, Monotonic)> = LazyLock::new(|| {
            let time = clock_gettime(ClockId::Monotonic);
            (Instant::now(), Monotonic(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64))
        });
        let (instant, origin) = *ORIGIN;
        origin + net::clock::now().saturating_duration_since(instant)
    }

    pub(crate) fn secs(self) -> u32 {
        (self.0 / 1_000_000_000) as u32
    }

    /// How long after `earlier` this is, or zero.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Monotonic {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) monotonic: Monotonic,
    pub(crate) wall: Timestamp,
}

impl Now {
    pub(crate) fn read() -> Self {
        Self { monotonic: Monotonic::now(), wall: Timestamp::now() }
    }

    /// How many milliseconds the wall clock is ahead of the monotonic one. Only a step changes that.
    pub(crate) fn offset(self) -> i64 {
        self.wall.0 as i64 - (self.monotonic.0 / 1_000_000) as i64
    }
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self { monotonic: self.monotonic + duration, wall: self.wall + duration }
    }
}

/// How many milliseconds the wall clock has been stepped by.
#[derive(Clone, Copy)]
pub(crate) struct ClockStep(pub(crate) i64);

impl ClockStep {
    /// The step between two values of [`Now::offset`]. Less than a second is left to add up.
    pub(crate) fn between(before: i64, after: i64) -> Option<Self> {
        (before.abs_diff(after) >= 1000).then_some(Self(after - before))
    }

    /// Moves a time with the clock, so that it stays as far from now as it was.
    pub(crate) fn apply(self, time: &mut Timestamp) {
        time.0 = time.0.saturating_add_signed(self.0);
    }
}
