//! Caps: on what the server holds in all, and on what one address may hold at a time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::meter::RefusalCount;
use crate::api::client::Exempt;
use crate::api::{Client, Refusal};

/// Logs once each time that a cap is neared.
#[derive(Default)]
pub(crate) struct CapWarning {
    is_given: AtomicBool,
}

impl CapWarning {
    /// `was_near` says that the use has been over four fifths since the last call, whatever it is now.
    pub(crate) fn observe(&self, setting: &str, used: u64, limit: u64, was_near: bool) {
        if was_near || used >= limit - limit / 5 {
            if !self.is_given.swap(true, Relaxed) {
                tracing::warn!(used, limit, "{setting} is 80% used; at the limit, newcomers are refused");
            }
        } else if used < limit - limit / 4 {
            self.is_given.store(false, Relaxed);
        }
    }
}

/// A cap on what one address may hold at a time.
pub(crate) struct AddressCap {
    pub(super) most: usize,
    pub(super) exempt: Exempt,
    pub(super) refusals: RefusalCount,
}

impl AddressCap {
    /// The cap that applies to `client`.
    pub(crate) fn of(&self, client: Client) -> usize {
        if self.exempt.includes(client) { usize::MAX } else { self.most }
    }

    /// The refusal of a client that is at the cap, and may have room again after `wait`.
    pub(crate) fn refuse(&self, wait: Duration) -> Refusal {
        self.refusals.count(Refusal::RateLimited(wait))
    }
}
