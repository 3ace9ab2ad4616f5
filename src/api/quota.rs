//! A cap on how many things each owner may hold at a time.

use std::hash::Hash;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;

/// Counts that all cores share. Taking and giving back take a short lock.
pub(crate) struct Quota<K> {
    counts: Arc<DashMap<K, usize, RandomState>>,
}

impl<K: Copy + Eq + Hash> Quota<K> {
    pub(crate) fn new() -> Self {
        Self { counts: Arc::default() }
    }

    pub(crate) fn held_by(&self, owner: K) -> usize {
        self.counts.get(&owner).map_or(0, |count| *count)
    }

    /// Counts one more for `owner` until the result is dropped, unless it is at `cap`.
    pub(crate) fn take(&self, owner: K, cap: usize) -> Option<QuotaSlot<K>> {
        match self.counts.entry(owner) {
            Entry::Occupied(mut count) if *count.get() < cap => *count.get_mut() += 1,
            Entry::Vacant(count) if cap > 0 => drop(count.insert(1)),
            _ => return None,
        }
        Some(QuotaSlot { counts: self.counts.clone(), owner })
    }
}

/// One of an owner's things.
pub(crate) struct QuotaSlot<K: Copy + Eq + Hash> {
    counts: Arc<DashMap<K, usize, RandomState>>,
    owner: K,
}

impl<K: Copy + Eq + Hash> Drop for QuotaSlot<K> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.counts.entry(self.owner) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
