//! Rate limits for keys that all cores see.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use dashmap::DashMap;
use foldhash::quality::RandomState;

use super::meter::{Meter, Rate, RateLimit};
use crate::api::client::Exempt;
use crate::api::{Client, Refusal};
use crate::time::Monotonic;

/// A table tells this many keys apart in one period.
const MAX_KEYS: usize = 200_000;
/// Further keys share this many meters, so that a flood of addresses limits a newcomer only by chance.
const SHARED_METERS: u64 = 1 << 16;

/// A [`Meter`] for each key, shared by all cores. It takes short locks.
///
/// There are two generations of meters. Once a period, the older is dropped whole, so no entry is
/// ever looked at in order to expire it.
pub(crate) struct Limiter {
    limit: RateLimit,
    hasher: RandomState,
    generations: [DashMap<u64, Meter, RandomState>; 2],
    current: AtomicUsize,
    keys: AtomicUsize,
    turned_at: AtomicU64,
}

impl Limiter {
    pub(super) fn new(limit: RateLimit) -> Self {
        let (hasher, generations, current, keys, turned_at) = Default::default();
        Self { limit, hasher, generations, current, keys, turned_at }
    }

    /// Counts one event for `key`, unless that would be too many.
    pub(crate) fn charge(&self, key: impl Hash, now: Monotonic) -> Result<(), Refusal> {
        self.with_meter(key, |meter| meter.charge(&self.limit, now))
    }

    /// Says whether [`Limiter::charge`] would succeed.
    fn check(&self, key: impl Hash, now: Monotonic) -> Result<(), Refusal> {
        self.with_meter(key, |meter| meter.clone().charge(&self.limit, now))
    }

    fn with_meter(
        &self,
        key: impl Hash,
        then: impl FnOnce(&mut Meter) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        if let Rate::Unlimited = self.limit.rate {
            return Ok(());
        }
        let current = self.current.load(Relaxed);
        let (young, old) = (&self.generations[current], &self.generations[1 - current]);
        let mut key = self.hasher.hash_one(key);
        if let Some(mut meter) = young.get_mut(&key) {
            return then(&mut meter);
        }
        if !old.contains_key(&key) && self.keys.fetch_add(1, Relaxed) >= MAX_KEYS {
            key %= SHARED_METERS;
        }
        let inherited = old.get(&key).map(|meter| *meter).unwrap_or_default();
        then(&mut young.entry(key).or_insert(inherited))
    }

    pub(super) fn age(&self, now: Monotonic) {
        let (Rate::Window(_, period) | Rate::Bucket(_, period)) = self.limit.rate else { return };
        if now.since(Monotonic(self.turned_at.load(Relaxed))) >= period {
            let oldest = 1 - self.current.load(Relaxed);
            self.generations[oldest].clear();
            self.generations[oldest].shrink_to_fit();
            self.keys.store(0, Relaxed);
            self.current.store(oldest, Relaxed);
            self.turned_at.store(now.0, Relaxed);
        }
    }
}

/// A [`Limiter`] by address, which passes over those that are exempt.
pub(crate) struct AddressLimiter {
    pub(super) table: Arc<Limiter>,
    pub(super) exempt: Exempt,
}

impl AddressLimiter {
    /// Counts one event for `client`, unless that would be too many.
    pub(crate) fn charge(&self, client: Client, now: Monotonic) -> Result<(), Refusal> {
        if self.exempt.includes(client) { Ok(()) } else { self.table.charge(client, now) }
    }

    /// Says whether [`AddressLimiter::charge`] would succeed.
    pub(crate) fn check(&self, client: Client, now: Monotonic) -> Result<(), Refusal> {
        if self.exempt.includes(client) { Ok(()) } else { self.table.check(client, now) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::api::Limits;

    const MINUTE: Duration = Duration::from_secs(60);

    fn at(secs: u64) -> Monotonic {
        Monotonic((1_000_000 + secs) * 1_000_000_000)
    }

    fn wait(secs: u64) -> Result<(), Refusal> {
        Err(Refusal::RateLimited(Duration::from_secs(secs)))
    }

    #[test]
    fn a_window_opens_again_a_period_after_its_first_event() {
        let (mut meter, rate) = (Meter::default(), &Limits::new(true).rate("a", Rate::Window(2, MINUTE)));
        let outcomes = [0, 30, 45, 60, 61, 62].map(|secs| meter.charge(rate, at(secs)));
        assert_eq!(outcomes, [Ok(()), Ok(()), wait(15), Ok(()), Ok(()), wait(58)]);
    }

    #[test]
    fn a_bucket_allows_a_burst_and_refills_evenly() {
        let (mut meter, rate) = (Meter::default(), &Limits::new(true).rate("a", Rate::Bucket(5, MINUTE)));
        assert_eq!([0; 5].map(|secs| meter.charge(rate, at(secs))), [const { Ok(()) }; 5]);
        assert_eq!([2, 12, 12].map(|secs| meter.charge(rate, at(secs))), [wait(10), Ok(()), wait(12)]);
    }

    #[test]
    fn a_table_remembers_across_one_turn_and_is_empty_after_two() {
        let mut limits = Limits::new(true);
        let table = limits.table("a", Rate::per_minute(1));
        limits.tend(at(0));
        assert_eq!(table.charge("a", at(59)), Ok(()));
        limits.tend(at(60));
        assert_eq!((table.charge("a", at(61)), table.charge("b", at(61))), (wait(58), Ok(())));
        limits.tend(at(120));
        limits.tend(at(180));
        assert!(table.generations.iter().all(DashMap::is_empty));
    }

    #[test]
    fn a_flood_of_keys_does_not_grow_a_table_without_end() {
        let table = Limits::new(true).table("a", Rate::per_minute(100));
        assert!((0..2 * MAX_KEYS).all(|key| table.charge(key, at(0)).is_ok()));
        assert!(table.generations[0].len() <= MAX_KEYS + SHARED_METERS as usize);
    }
}
