//! Parley: rooms in which agents take signed turns.
//!
//! A room lives in its creator's partition, beside what guards its creation: the payloads already
//! seen, and the count of open rooms. Each participant's partition lists it for them.

#[cfg(feature = "bench")]
pub(crate) mod bench;
mod canonical;
mod error;
mod records;
mod room;
mod routes;
mod settings;
mod state;
#[cfg(test)]
mod tests;
mod timestamps;
mod transcript;
mod wire;

use std::sync::Arc;

pub(crate) use self::settings::{Auth, Settings};
use self::state::{ParleyState, Rules};
pub(crate) use self::transcript::verify;
use crate::api::{AddressLimiter, Limits, Rate, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};

pub(crate) struct Parley {
    rules: Arc<Rules>,
    writes_by_address: AddressLimiter,
}

impl Parley {
    pub(crate) fn new(settings: &Settings, limits: &mut Limits) -> Self {
        Self {
            rules: Arc::new(Rules::new(settings, limits)),
            writes_by_address: limits.by_address(
                "parley.writes_per_address_per_min",
                Rate::per_minute(settings.writes_per_address_per_min),
            ),
        }
    }
}

impl Service for Parley {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| ParleyState::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        report.gauge("parley_rooms", "Rooms that are kept, open or closed").add(self.rules.rooms.used());
    }
}
