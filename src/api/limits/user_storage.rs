//! How much bulk data each user has in the store, so that no one user can fill it.

use std::hash::BuildHasher;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use foldhash::quality::RandomState;

use super::meter::RefusalCount;
use crate::api::Refusal;
use crate::shard::{Protocol, StoreUse, Unavailable};

/// From this percentage of the store's capacity, a user who has over a tenth of what is stored is refused.
const SHARES_APPLY_FROM: u8 = 75;
/// From this one all bulk data is, which leaves the rest for small writes.
const BULK_ENDS_AT: u8 = 90;

/// Totals that all partitions add to. It takes short locks.
#[derive(Default)]
pub(crate) struct UserStorage {
    pub(super) quota: Option<u64>,
    pub(super) over_quota: RefusalCount,
    pub(super) over_share: RefusalCount,
    pub(super) hasher: RandomState,
    pub(super) totals: DashMap<u64, u64, RandomState>,
}

impl UserStorage {
    fn key(&self, protocol: Protocol, user: &[u8]) -> u64 {
        self.hasher.hash_one((protocol as u8, user))
    }

    /// Says whether a user may add this many bytes.
    pub(crate) fn admit(
        &self,
        protocol: Protocol,
        user: &[u8],
        bytes: usize,
        store: StoreUse,
    ) -> Result<(), Refusal> {
        let shares_apply = store.reaches_percent(SHARES_APPLY_FROM);
        if self.quota.is_none() && !shares_apply {
            return Ok(());
        }
        let held = self.totals.get(&self.key(protocol, user)).map_or(0, |total| *total);
        match () {
            _ if self.quota.is_some_and(|quota| held + bytes as u64 > quota) => {
                Err(self.over_quota.count(Refusal::OverQuota))
            }
            _ if shares_apply && held > store.used / 10 => Err(self.over_share.count(Refusal::OverShare)),
            _ if store.reaches_percent(BULK_ENDS_AT) => Err(Unavailable::Full.into()),
            _ => Ok(()),
        }
    }

    /// A part of a user's total, which starts at nothing.
    pub(crate) fn holding(self: &Arc<Self>, protocol: Protocol, user: &[u8]) -> Holding {
        Holding { all: self.clone(), key: self.key(protocol, user), bytes: 0 }
    }
}

/// What a user has stored in one place. It counts towards their total until it is dropped.
pub(crate) struct Holding {
    all: Arc<UserStorage>,
    key: u64,
    bytes: u64,
}

impl Holding {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn set(&mut self, bytes: u64) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if before != bytes {
            match self.all.totals.entry(self.key) {
                Entry::Occupied(total) if *total.get() - before + bytes == 0 => drop(total.remove()),
                total => {
                    let mut total = total.or_insert(0);
                    *total = *total - before + bytes;
                }
            }
        }
    }

    pub(crate) fn add(&mut self, bytes: usize) {
        self.set(self.bytes + bytes as u64);
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.set(0);
    }
}
