//! Puts together the protocols that are turned on.

use std::sync::Arc;

use anyhow::{Context, Result};
use net::Tls;
use rustix::process::{Resource, getrlimit};

use crate::api::{Admission, Edge, Limits, Origins, Proxies, Rations, Router, Service, Turns};
use crate::cluster::Host;
use crate::config::Config;
use crate::metrics::Report;
use crate::shard::{Bulletin, Partition, Partitions, Shard};
use crate::tokens::Keys;
use crate::{admin, gateway, leases, mailbox, parley, signaling, web};

pub(super) struct Services {
    pub(super) limits: Limits,
    pub(super) edge: Edge,
    pub(super) tls: Option<Arc<Tls>>,
    all: Vec<Box<dyn Service>>,
    web: web::Web,
}

impl Services {
    pub(super) fn new(config: &Config, keys: &Keys) -> Result<Self> {
        let mut limits = Limits::new(config.rate_limits.enabled);
        let mut all: Vec<Box<dyn Service>> = Vec::new();
        if config.signaling.enabled {
            all.push(Box::new(signaling::Signaling::new(&config.signaling, &mut limits)?));
        }
        let mut accounts = None;
        if config.leases.enabled {
            let leases = leases::Leases::new(&config.leases, keys, &mut limits);
            accounts = Some(leases.accounts());
            all.push(Box::new(leases));
        }
        if config.gateway.enabled {
            all.push(Box::new(gateway::Gateway::new(&config.gateway, keys, accounts, &mut limits)?));
        }
        if config.parley.enabled {
            all.push(Box::new(parley::Parley::new(&config.parley, &mut limits)));
        }
        if config.mailbox.enabled {
            all.push(Box::new(mailbox::Mailbox::new(&config.mailbox, &mut limits)?));
        }
        let net = &config.net;
        let descriptors = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let edge = Edge {
            admission: Admission::new(
                net.max_connections,
                limits.cap(net.max_connections_per_address),
                descriptors,
            ),
            origins: Origins {
                allowed: net.allowed_origins.clone(),
                public_url: net.public_url.clone(),
                dev: config.dev,
            },
            proxies: Proxies(net.trusted_proxies.iter().map(|network| network.0).collect()),
            admin_token: config.admin.token.clone(),
            body_timeout: net.body_timeout_secs.duration(),
            max_wait: net.max_wait_secs.duration(),
            buffered: Rations::new(net.max_buffered_bytes, &limits),
            large: Turns::new(net.max_large_bytes, &limits),
            access_log: config
                .log
                .access
                .then(|| blake3::derive_key("switchboard access log", &keys.load().placement.0)),
        };
        let files = config.tls.cert.as_ref().zip(config.tls.key.as_ref());
        let tls = files
            .map(|(cert, key)| Tls::load(cert, key).map(Arc::new))
            .transpose()
            .context("tls.cert or tls.key")?;
        let described: Vec<_> = all.iter().map(|service| service.openapi()).chain([admin::OPENAPI]).collect();
        Ok(Self { limits, edge, tls, all, web: web::Web::new(config, &described) })
    }

    /// Puts each protocol in `partitions`.
    pub(super) fn fill(&self, mut partitions: Partitions) -> Partitions {
        self.all.iter().for_each(|service| service.host(&mut partitions));
        partitions
    }

    /// One core's routes, which live as long as the process.
    pub(super) fn router(&'static self, shard: &'static Shard) -> &'static Router {
        let mut router = Router::new(&self.edge);
        self.all.iter().for_each(|service| service.mount(shard, &mut router));
        admin::mount(shard, &mut router, |report| self.report(report));
        self.web.mount(&mut router);
        Box::leak(Box::new(router))
    }

    fn report(&self, report: &mut Report) {
        self.edge.admission.report(report);
        report
            .gauge("buffered_bytes", "Bodies and messages that have come in part")
            .add(self.edge.buffered.used());
        report.gauge("large_bytes", "Large bodies and replies under way").add(self.edge.large.used());
        report
            .gauge("large_queued", "Large bodies and replies that await their turn")
            .add(self.edge.large.queued());
        self.all.iter().for_each(|service| service.report(report));
    }
}

impl Host for Services {
    fn blank(&self, partition: Partition) -> Partitions {
        self.fill(Partitions::blank(|other| other == partition))
    }

    fn hear(&self, bulletin: &Bulletin) {
        self.all.iter().for_each(|service| service.hear(bulletin));
    }
}
