//! Makes every rate limit and cap. One setting can thus lift them, and each is reported under its own name.

mod caps;
mod limiter;
mod meter;
mod user_storage;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;

pub(crate) use self::caps::{AddressCap, CapWarning};
pub(crate) use self::limiter::{AddressLimiter, Limiter};
use self::meter::RefusalCount;
pub(crate) use self::meter::{Meter, Rate, RateLimit};
pub(crate) use self::user_storage::{Holding, UserStorage};
use super::client::Exempt;
use crate::metrics::Report;
use crate::shard::Budget;
use crate::throttle::PerSecond;
use crate::time::Monotonic;

pub(crate) struct Limits {
    enabled: bool,
    pub(crate) exempt: Exempt,
    pub(crate) user_storage: Arc<UserStorage>,
    tables: Vec<Arc<Limiter>>,
    refusals: Vec<(&'static str, RefusalCount)>,
    caps: Vec<(&'static str, Budget, CapWarning)>,
}

impl Limits {
    /// With no address exempt, and no quota for users.
    #[cfg(any(test, feature = "bench"))]
    pub(crate) fn new(enabled: bool) -> Self {
        Self::with(enabled, Vec::new(), None)
    }

    pub(crate) fn with(enabled: bool, exempt: Vec<IpNet>, user_quota: Option<u64>) -> Self {
        let user_storage = Arc::new(UserStorage { quota: user_quota, ..UserStorage::default() });
        let refusals = vec![
            ("storage.user_quota_bytes", user_storage.over_quota.clone()),
            ("share of the store", user_storage.over_share.clone()),
        ];
        Self {
            enabled,
            exempt: Exempt(exempt.into()),
            user_storage,
            tables: Vec::new(),
            refusals,
            caps: Vec::new(),
        }
    }

    fn refusal_count(&mut self, name: &'static str) -> RefusalCount {
        self.refusals.push_mut((name, RefusalCount::default())).1.clone()
    }

    /// A rate for the [`Meter`]s of one partition's state.
    pub(crate) fn rate(&mut self, setting: &'static str, rate: Rate) -> RateLimit {
        RateLimit {
            rate: if self.enabled { rate } else { Rate::Unlimited },
            refusals: self.refusal_count(setting),
        }
    }

    /// A rate for each of many keys.
    pub(crate) fn table(&mut self, setting: &'static str, rate: Rate) -> Arc<Limiter> {
        let table = Arc::new(Limiter::new(self.rate(setting, rate)));
        self.tables.push_mut(table).clone()
    }

    /// A rate for each address.
    pub(crate) fn by_address(&mut self, setting: &'static str, rate: Rate) -> AddressLimiter {
        AddressLimiter { table: self.table(setting, rate), exempt: self.exempt.clone() }
    }

    /// `rate`, for use with a token bucket.
    pub(crate) fn per_second(&self, rate: PerSecond) -> PerSecond {
        if self.enabled { rate } else { PerSecond::UNLIMITED }
    }

    /// `most`, unless limits are lifted.
    pub(crate) fn unless_lifted(&self, most: usize) -> usize {
        if self.enabled { most } else { usize::MAX }
    }

    pub(crate) fn address_cap(&mut self, setting: &'static str, most: usize) -> AddressCap {
        AddressCap {
            most: self.unless_lifted(most),
            exempt: self.exempt.clone(),
            refusals: self.refusal_count(setting),
        }
    }

    /// A cap on `things` in all, which is never lifted.
    pub(crate) fn cap(&mut self, setting: &'static str, things: &'static str, limit: usize) -> Budget {
        self.caps.push_mut((setting, Budget::of(things, limit), CapWarning::default())).1.clone()
    }

    /// Frees the meters that have run out, and warns of caps that are near. One thread calls it, about twice a second.
    pub(crate) fn tend(&self, now: Monotonic) {
        self.tables.iter().for_each(|table| table.age(now));
        for (setting, budget, warning) in &self.caps {
            warning.observe(
                setting,
                budget.used() as u64,
                budget.limit() as u64,
                budget.was_nearly_used_up(),
            );
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        for (setting, budget, _) in &self.caps {
            report.add_cap(setting, budget.used() as u64, budget.limit() as u64);
        }
        for (name, refusals) in &self.refusals {
            let counter =
                report.counter("rate_limited_total", "Requests that a limit on one client has refused");
            counter.add_to(&[("limit", name)], refusals.0.load(Relaxed) as f64);
        }
    }
}
