//! STUN (RFC 8489), and a TURN relay (RFC 8656) between this server's own clients.
//!
//! The relay is closed: a relayed address is only a name, and reaches only other allocations. So no
//! packet ever goes to anyone who has not authenticated. Allocations are in memory, and in no partition.

mod credentials;
mod ice;
mod routes;
mod settings;
mod state;
mod stream;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use self::credentials::Credentials;
use self::ice::Ice;
pub(crate) use self::settings::Settings;
use self::state::Rules;
pub(crate) use self::transport::Server;
use crate::api::gatekeeper::Gatekeeper;
use crate::api::ice::IceProvider;
use crate::api::{AddressLimiter, Limits, Rate, Router, Service};
use crate::shard::Shard;
use crate::tokens::Keys;

/// What TLS clients may ask for by ALPN (RFC 7443).
pub(crate) const ALPN: &[&str] = &["stun.turn", "stun.nat-discovery"];

/// Hands out ICE servers: this one, or those of `turn.urls`.
pub(crate) struct Turn {
    settings: Settings,
    credentials: Arc<Credentials>,
    ice: Arc<Ice>,
    gatekeeper: Arc<Gatekeeper>,
    requests: AddressLimiter,
}

impl Turn {
    pub(crate) fn new(
        settings: &Settings,
        has_udp: bool,
        keys: &Keys,
        gatekeeper: Arc<Gatekeeper>,
        limits: &mut Limits,
    ) -> Self {
        let credentials = Arc::new(Credentials::new(settings, keys));
        let ice = Arc::new(Ice::new(settings, has_udp, credentials.clone()));
        let requests =
            limits.by_address("turn.credentials_per_min", Rate::per_minute(settings.credentials_per_min));
        Self { settings: settings.clone(), credentials, ice, gatekeeper, requests }
    }

    pub(crate) fn provider(&self) -> Arc<dyn IceProvider> {
        self.ice.clone()
    }

    /// The relay that honours these credentials. A stream with no allocation is closed after `idle_timeout`.
    pub(crate) fn server(
        &self,
        cores: usize,
        idle_timeout: Duration,
        limits: &mut Limits,
    ) -> std::io::Result<Server> {
        Server::new(Rules::new(&self.settings, self.credentials.clone(), limits), cores, idle_timeout)
    }
}

impl Service for Turn {
    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }
}
