//! Signaling for y-webrtc's client: topics that sockets subscribe and publish to.
//!
//! A topic's subscribers are counted in the partition of its name. Nothing is stored.

#[cfg(feature = "next-release")]
mod next_release;
mod routes;
mod settings;
mod socket;
mod state;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use self::settings::Settings;
use self::state::Topics;
use crate::api::text_socket::Acceptor;
use crate::api::{Limits, PerAddressBudget, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};
use crate::tokens::jwt::Verifier;

pub(crate) struct YWebrtc {
    settings: Settings,
    acceptor: Acceptor,
    issuer: Option<&'static Verifier>,
    subscriptions: PerAddressBudget,
}

impl YWebrtc {
    pub(crate) fn new(settings: &Settings, issuer: Option<&'static Verifier>, limits: &mut Limits) -> Self {
        let subscriptions =
            limits.cap("y_webrtc.max_subscriptions", "subscriptions", settings.max_subscriptions);
        Self {
            settings: settings.clone(),
            acceptor: Acceptor::new(&settings.socket, "y_webrtc.connects_per_min", limits),
            issuer,
            subscriptions: PerAddressBudget::new(subscriptions, limits),
        }
    }
}

impl Service for YWebrtc {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| Topics::new(&self.settings));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        include_str!("openapi.json")
    }

    fn report(&self, report: &mut Report) {
        report
            .gauge("y_webrtc_subscriptions", "Subscriptions of this server's sockets")
            .add(self.subscriptions.used());
    }
}
