//! A rate limit, and how much of it one user, room or address has used.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::api::Refusal;
use crate::time::Monotonic;

/// How often something may happen.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rate {
    Unlimited,
    /// This many in a period that starts with the first.
    Window(u32, Duration),
    /// This many at once, and earned back evenly over the period.
    Bucket(u32, Duration),
}

impl Rate {
    pub(crate) fn per_minute(count: u32) -> Self {
        Self::Window(count, Duration::from_secs(60))
    }

    pub(crate) fn per_hour(count: u32) -> Self {
        Self::Window(count, Duration::from_hours(1))
    }
}

/// How many requests one limit has refused.
#[derive(Clone, Default)]
pub(crate) struct RefusalCount(pub(super) Arc<AtomicUsize>);

impl RefusalCount {
    pub(crate) fn count(&self, refusal: Refusal) -> Refusal {
        self.0.fetch_add(1, Relaxed);
        refusal
    }
}

/// One setting's rate.
pub(crate) struct RateLimit {
    pub(super) rate: Rate,
    pub(super) refusals: RefusalCount,
}

/// How much of a [`RateLimit`] has been used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Meter {
    /// When the meter is back at zero.
    clear_at: Monotonic,
    used: u32,
}

impl Meter {
    /// Counts one event, unless that would be too many.
    pub(crate) fn charge(&mut self, limit: &RateLimit, now: Monotonic) -> Result<(), Refusal> {
        let refuse = |wait| Err(limit.refusals.count(Refusal::RateLimited(wait)));
        let before = if self.clear_at > now { *self } else { Self { clear_at: now, used: 0 } };
        *self = match limit.rate {
            Rate::Unlimited => return Ok(()),
            Rate::Window(count, period) => {
                let clear_at = if before.used == 0 { now + period } else { before.clear_at };
                if before.used >= count {
                    return refuse(clear_at.since(now));
                }
                Self { clear_at, used: before.used + 1 }
            }
            Rate::Bucket(0, period) => return refuse(period),
            Rate::Bucket(count, period) => {
                let clear_at = before.clear_at + period / count;
                match clear_at.since(now + period) {
                    Duration::ZERO => Self { clear_at, used: 0 },
                    wait => return refuse(wait),
                }
            }
        };
        Ok(())
    }
}
