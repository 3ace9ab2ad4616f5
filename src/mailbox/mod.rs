//! The Buds relay: encrypted messages, kept for devices until they collect them.
//!
//! A DID's devices, mailboxes and Circle live in its partition. A device id and a message id are
//! unique across the server, so each has a partition of its own: the first records the device's DID, and the
//! second holds the one stored payload that the copies in mailboxes refer to.

#[cfg(feature = "bench")]
pub(crate) mod bench;
mod error;
mod push;
mod records;
mod routes;
mod settings;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

use self::push::Pusher;
pub(crate) use self::settings::{Auth, Settings};
use self::state::{MailboxState, Rules};
use crate::api::{AddressLimiter, Limiter, Limits, Rate, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};

pub(crate) struct Mailbox {
    rules: Arc<Rules>,
    pusher: Option<Arc<Pusher>>,
    requests: AddressLimiter,
    registrations: AddressLimiter,
    fetches: Arc<Limiter>,
}

impl Mailbox {
    pub(crate) fn new(settings: &Settings, limits: &mut Limits) -> anyhow::Result<Self> {
        Ok(Self {
            rules: Arc::new(Rules::new(settings, limits)),
            pusher: if settings.enabled { Pusher::start(&settings.fcm, limits)? } else { None },
            requests: limits.by_address(
                "mailbox.requests_per_address_per_min",
                Rate::per_minute(settings.requests_per_address_per_min),
            ),
            registrations: limits.by_address(
                "mailbox.registrations_per_address_per_hour",
                Rate::per_hour(settings.registrations_per_address_per_hour),
            ),
            fetches: limits.table("mailbox.fetches_per_hour", Rate::per_hour(settings.fetches_per_hour)),
        })
    }
}

impl Service for Mailbox {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| MailboxState::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        self.rules.report(report);
        self.pusher.iter().for_each(|pusher| pusher.report(report));
    }
}
