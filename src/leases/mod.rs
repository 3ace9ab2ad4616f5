//! Wavry Master: identities, a pool of relays, short-lived relay leases, and matchmaking.
//!
//! A user lives in the partition of their id, and a session in its server's, so a lease request
//! takes one hop. Relays and bans live in the control partition, which publishes them to all cores.

mod auth;
#[cfg(feature = "bench")]
pub(crate) mod bench;
pub(crate) mod client;
pub(crate) mod datagram;
mod directory;
mod error;
pub(crate) mod identity;
mod issuer;
pub mod lease;
mod records;
mod routes;
mod settings;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

pub(crate) use self::settings::Settings;
use self::state::{Master, Rules, TableChange};
use crate::api::accounts::Accounts;
use crate::api::{AddressLimiter, Limiter, Limits, Rate, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Protocol, Shard, TableUpdate};
use crate::time::Now;
use crate::tokens::Keys;

pub(crate) struct Leases {
    rules: Arc<Rules>,
    keys: Keys,
    challenges: AddressLimiter,
    verifications: AddressLimiter,
    requests: Arc<Limiter>,
    other_writes: Arc<Limiter>,
}

impl Leases {
    pub(crate) fn new(settings: &Settings, keys: &Keys, limits: &mut Limits) -> Self {
        Self {
            rules: Arc::new(Rules::new(settings, limits)),
            keys: keys.clone(),
            challenges: limits
                .by_address("leases.challenges_per_min", Rate::per_minute(settings.challenges_per_min)),
            verifications: limits
                .by_address("leases.verifications_per_min", Rate::per_minute(settings.verifications_per_min)),
            requests: limits.table("leases.requests_per_min", Rate::per_minute(settings.requests_per_min)),
            other_writes: limits
                .table("leases.other_writes_per_min", Rate::per_minute(settings.other_writes_per_min)),
        }
    }

    /// The master's users, for another protocol to admit.
    pub(crate) fn accounts(&self) -> Arc<dyn Accounts> {
        Arc::new(auth::Logins { rules: self.rules.clone(), keys: self.keys.clone() })
    }
}

impl Service for Leases {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| Master::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn apply_update(&self, update: &TableUpdate) {
        if let Some(change) = update.open::<TableChange>(Protocol::Leases) {
            self.rules.apply_update(change, Now::read());
        }
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        self.rules.report(report);
    }
}
