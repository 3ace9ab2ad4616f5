//! Signaling for PeerJS's client: peers that hold ids, and the offers, answers and candidates between them.
//!
//! An id, and the messages that wait for it, live in the partition of the id. Nothing is stored.

mod routes;
mod settings;
mod socket;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

pub(crate) use self::settings::Settings;
use self::state::{Peers, Rules};
use crate::api::text_socket::Acceptor;
use crate::api::{Limits, Router, Service};
use crate::metrics::Report;
use crate::shard::{Partitions, Shard};
use crate::tokens::jwt::Verifier;

pub(crate) struct PeerJs {
    settings: Settings,
    rules: Arc<Rules>,
    acceptor: Acceptor,
    issuer: Option<&'static Verifier>,
}

impl PeerJs {
    pub(crate) fn new(
        settings: &Settings,
        issuer: Option<&'static Verifier>,
        is_cluster: bool,
        limits: &mut Limits,
    ) -> Self {
        Self {
            settings: settings.clone(),
            rules: Arc::new(Rules::new(settings, is_cluster, limits)),
            acceptor: Acceptor::new(&settings.socket, "peerjs.connects_per_min", limits),
            issuer,
        }
    }
}

impl Service for PeerJs {
    fn host(&self, partitions: &mut Partitions) {
        partitions.host(|| Peers::new(self.rules.clone()));
    }

    fn mount(&'static self, shard: &'static Shard, router: &mut Router) {
        routes::mount(self, shard, router);
    }

    fn openapi(&self) -> &'static str {
        let [socket, id, peers] = self.settings.paths();
        let template = include_str!("openapi.json");
        template.replace("{socket}", socket).replace("{id}", id).replace("{peers}", peers).leak()
    }

    fn report(&self, report: &mut Report) {
        report.gauge("peerjs_peers", "PeerJS ids that are held").add(self.rules.peers.used());
        report
            .gauge("peerjs_queued_bytes", "Messages that wait for an absent peer")
            .add(self.rules.queued.used());
    }
}
