//! Token buckets for packets. They take no lock and allocate nothing.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::time::Monotonic;

const SECOND_NANOS: u64 = 1_000_000_000;
/// Sources are hashed onto this many buckets, so a flood of addresses limits another only by chance.
const SOURCE_BUCKETS: usize = 1 << 16;

/// How fast a bucket fills. It holds one second's worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PerSecond(pub(crate) u64);

impl PerSecond {
    pub(crate) const UNLIMITED: Self = Self(u64::MAX);

    /// Bytes, at this many kilobits a second.
    pub(crate) fn from_kbps(kbps: u64) -> Self {
        Self(kbps.saturating_mul(125))
    }

    /// When a bucket that would be full at `full_at` is full once `amount` is taken, if it holds that much.
    fn take(self, full_at: u64, amount: usize, now: Monotonic) -> Option<u64> {
        let full_at = full_at.max(now.0) + (amount as u64 * SECOND_NANOS).checked_div(self.0)?;
        (full_at <= now.0 + SECOND_NANOS).then_some(full_at)
    }
}

/// A bucket that one core owns. It starts full.
#[derive(Clone, Copy, Default)]
pub(crate) struct TokenBucket {
    full_at: u64,
}

impl TokenBucket {
    /// Takes `amount`, if that much is there.
    pub(crate) fn take(&mut self, amount: usize, rate: PerSecond, now: Monotonic) -> bool {
        rate.take(self.full_at, amount, now).map(|full_at| self.full_at = full_at).is_some()
    }

    /// Takes `amount` whether or not it is there, and says how long the bucket then takes to get out of debt.
    pub(crate) fn borrow(&mut self, amount: usize, rate: PerSecond, now: Monotonic) -> Duration {
        self.full_at = self.full_at.max(now.0) + amount as u64 * SECOND_NANOS / rate.0.max(1);
        Duration::from_nanos(self.full_at.saturating_sub(now.0 + SECOND_NANOS))
    }
}

/// A bucket that all cores draw on.
pub(crate) struct SharedBucket {
    rate: PerSecond,
    full_at: AtomicU64,
}

impl SharedBucket {
    pub(crate) fn new(rate: PerSecond) -> Self {
        Self { rate, full_at: 0.into() }
    }

    /// Takes `amount`, if that much is there.
    pub(crate) fn take(&self, amount: usize, now: Monotonic) -> bool {
        take_shared(&self.full_at, amount, self.rate, now)
    }
}

fn take_shared(full_at: &AtomicU64, amount: usize, rate: PerSecond, now: Monotonic) -> bool {
    // With no limit, the cores need not pass the bucket's cache line around.
    rate == PerSecond::UNLIMITED
        || full_at.fetch_update(Relaxed, Relaxed, |full_at| rate.take(full_at, amount, now)).is_ok()
}

/// A limit for each source of packets, in fixed memory: a source's address may be forged.
pub(crate) struct SourceBuckets {
    rate: PerSecond,
    hasher: RandomState,
    full_at: Box<[AtomicU64]>,
}

impl SourceBuckets {
    pub(crate) fn new(rate: PerSecond) -> Self {
        Self {
            rate,
            hasher: RandomState::default(),
            full_at: (0..SOURCE_BUCKETS).map(|_| 0.into()).collect(),
        }
    }

    /// Counts one event for `source`, unless that would be too many.
    pub(crate) fn take(&self, source: impl Hash, now: Monotonic) -> bool {
        take_shared(&self.full_at[self.hasher.hash_one(source) as usize % SOURCE_BUCKETS], 1, self.rate, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_holds_one_second_and_refills_evenly() {
        let (mut bucket, rate) = (TokenBucket::default(), PerSecond::from_kbps(8));
        let mut take = |bytes, millis: u64| bucket.take(bytes, rate, Monotonic(millis * 1_000_000));
        assert_eq!([take(1000, 5000), take(1, 5000)], [true, false]);
        assert_eq!([take(251, 5250), take(250, 5250)], [false, true]);
        assert_eq!([take(1001, 60_000), take(1000, 60_000)], [false, true]);
    }

    #[test]
    fn what_is_borrowed_past_one_second_is_waited_for() {
        let mut bucket = TokenBucket::default();
        let mut wait =
            |bytes, secs: u64| bucket.borrow(bytes, PerSecond(1000), Monotonic(secs * SECOND_NANOS));
        assert_eq!([wait(1000, 5), wait(2500, 5), wait(500, 8)].map(|wait| wait.as_millis()), [0, 2500, 0]);
    }

    #[test]
    fn a_rate_of_zero_lets_nothing_through() {
        assert!(!SharedBucket::new(PerSecond(0)).take(1, Monotonic(0)));
    }
}
