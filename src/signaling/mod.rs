//! WebRTC signaling: short-lived rooms in which two peers swap SDP and ICE candidates.
//!
//! Rooms live in memory. A graceful stop saves them, and a crash loses them.

#[cfg(feature = "bench")]
pub(crate) mod bench;
mod error;
mod records;
mod room;
mod routes;
mod settings;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::settings::Settings;
use self::state::{Rooms, Rules};
use crate::api::gatekeeper::Gatekeeper;
use crate::api::ice::IceProvider;
use crate::api::{AddressLimiter, Limits, Rate, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};

pub(crate) struct Signaling {
    rules: Arc<Rules>,
    gatekeeper: Arc<Gatekeeper>,
    ice: Option<Arc<dyn IceProvider>>,
    creates: AddressLimiter,
    joins: AddressLimiter,
    misses: AddressLimiter,
}

impl Signaling {
    pub(crate) fn new(
        settings: &Settings,
        gatekeeper: Arc<Gatekeeper>,
        ice: Option<Arc<dyn IceProvider>>,
        limits: &mut Limits,
    ) -> Self {
        Self {
            rules: Arc::new(Rules::new(settings, limits)),
            gatekeeper,
            ice,
            creates: limits.by_address(
                "signaling.creates_per_min",
                Rate::Bucket(settings.creates_per_min, Duration::from_secs(60)),
            ),
            joins: limits.by_address("signaling.joins_per_min", Rate::per_minute(settings.joins_per_min)),
            misses: limits.by_address("signaling.misses_per_min", Rate::per_minute(settings.misses_per_min)),
        }
    }
}

impl Service for Signaling {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| Rooms::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        report.gauge("signaling_rooms", "Rooms in memory").add(self.rules.rooms.used());
        report.gauge("signaling_bytes", "What rooms hold").add(self.rules.memory.used());
        routes::report(report);
    }
}
