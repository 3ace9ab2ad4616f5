//! An MLS delivery service: ordered, durable chat over WebSocket and SSE, KeyPackages and presence.
//!
//! A conversation, with its members, log and cursors, lives in the partition of its id. A user's
//! sessions, KeyPackages and presence live in the partition of theirs.

mod auth;
#[cfg(feature = "bench")]
pub(crate) mod bench;
mod error;
mod feed;
mod frames;
mod records;
mod routes;
mod settings;
mod socket;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

use self::auth::Authenticator;
pub(crate) use self::auth::mint_token;
pub(crate) use self::settings::{Auth, Settings};
use self::state::{Rules, Tables};
pub(crate) use self::state::{describe, note_loss, note_salvage};
use crate::api::accounts::Accounts;
use crate::api::{AddressLimiter, Limiter, Limits, Rate, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};
use crate::tokens::Keys;
use crate::tokens::jwt::Verifier;

pub(crate) struct Gateway {
    rules: Arc<Rules>,
    epoch: String,
    authenticator: Authenticator,
    session_starts: AddressLimiter,
    /// Rate limits by user and kind of action.
    actions: Arc<Limiter>,
    fetches: Arc<Limiter>,
}

impl Gateway {
    pub(crate) fn new(
        settings: &Settings,
        keys: &Keys,
        issuer: Option<&'static Verifier>,
        accounts: Option<Arc<dyn Accounts>>,
        limits: &mut Limits,
    ) -> Self {
        let authenticator = Authenticator::new(settings, keys, issuer, accounts);
        let mut rules = Rules::new(settings, authenticator.accounts(), limits);
        rules.is_restored = keys.load().is_restored;
        Self {
            rules: Arc::new(rules),
            epoch: keys.load().epoch.clone(),
            authenticator,
            session_starts: limits.by_address(
                "gateway.session_starts_per_min",
                Rate::per_minute(settings.session_starts_per_min),
            ),
            actions: limits.table("gateway.actions_per_min", Rate::per_minute(settings.actions_per_min)),
            fetches: limits.table("gateway.fetches_per_min", Rate::per_minute(settings.fetches_per_min)),
        }
    }
}

impl Service for Gateway {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| Tables::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        self.rules.report(report);
    }
}
