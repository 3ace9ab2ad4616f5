//! What all cores share: the protocols, the limits, the certificate and the pages.

use std::net::UdpSocket;
use std::sync::Arc;

use anyhow::Result;
use rustix::process::{Resource, getrlimit};

use super::certificate::Certificate;
use super::protocols::ProtocolSet;
use crate::api::gatekeeper::Gatekeeper;
use crate::api::{
    Admission, CoreAdmission, Edge, LargeBodyQueue, Limits, Origins, PARTIAL_BODIES, PerAddressBudget,
    Proxies, Router, Service,
};
use crate::cluster::Protocols;
use crate::config::Config;
use crate::metrics::Report;
use crate::shard::{Budget, Partition, Partitions, Shard, TableUpdate};
use crate::time::{Monotonic, Now};
use crate::tokens::Keys;
use crate::tokens::jwt::Verifier;
use crate::{admin, memory, turn, web};

pub(super) struct Services {
    limits: Limits,
    memory_limit: u64,
    /// Each core's cap on long polls.
    long_polls: Vec<Budget>,
    verifiers: Vec<&'static Verifier>,
    pub(super) edge: Edge,
    pub(super) certificate: Option<Certificate>,
    gatekeeper: Option<Arc<Gatekeeper>>,
    all: Vec<Box<dyn Service>>,
    unserved: Vec<Box<dyn Service>>,
    turn: Option<turn::Server>,
    web: web::Web,
}

impl Services {
    pub(super) fn new(config: &Config, keys: &Keys, has_udp: bool) -> Result<Self> {
        let exempt = config.rate_limits.exempt.iter().map(|network| network.0).collect();
        let mut limits = Limits::with(config.rate_limits.enabled, exempt, config.storage.user_quota_bytes);
        let ProtocolSet { served: all, unserved, verifiers, gatekeeper, turn } =
            ProtocolSet::new(config, keys, has_udp, &mut limits)?;
        let net = &config.net;
        let descriptors = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let edge = Edge {
            admission: Admission::new(
                net.max_connections,
                net.max_connections_per_address,
                descriptors,
                &mut limits,
            ),
            origins: Origins {
                allowed: net.allowed_origins.clone(),
                allowed_headers: net.allowed_headers.clone(),
                public_url: net.public_url.clone(),
                dev: config.dev,
            },
            proxies: Proxies(net.trusted_proxies.iter().map(|network| network.0).collect()),
            admin_token: config.admin.token.as_ref().map(|token| token.trimmed()),
            body_timeout: net.body_timeout_secs.duration(),
            max_wait: net.max_wait_secs.duration(),
            buffered: PerAddressBudget::new(
                limits.cap("net.max_buffered_bytes", PARTIAL_BODIES, net.max_buffered_bytes),
                &limits,
            ),
            large: LargeBodyQueue::new(net.max_large_bytes, &mut limits),
            access_log: config
                .log
                .access
                .then(|| blake3::derive_key("switchboard access log", &keys.load().placement.0)),
        };
        let described: Vec<_> = all.iter().map(|service| service.openapi()).chain([admin::OPENAPI]).collect();
        let enabled = [config.protocols(), Vec::from_iter(config.turn.enabled.then_some("turn"))].concat();
        let web =
            web::Web::new(&enabled, &config.signaling.demo_stun_urls, &described, net.public_url.as_ref());
        let long_polls = (0..config.core_count())
            .map(|_| limits.cap("net.max_waiters", "long polls", net.max_waiters))
            .collect();
        Ok(Self {
            limits,
            memory_limit: config.memory_limit(),
            long_polls,
            verifiers,
            edge,
            certificate: Certificate::new(config)?,
            gatekeeper,
            all,
            unserved,
            turn,
            web,
        })
    }

    /// Puts each protocol in `partitions`.
    pub(super) fn fill(&self, mut partitions: Partitions) -> Partitions {
        self.all.iter().chain(&self.unserved).for_each(|service| service.host(&mut partitions));
        partitions
    }

    /// Starts TURN on the calling core, and gives that core's routes. Both live as long as the process.
    pub(super) fn start(
        &'static self,
        core: usize,
        shard: &'static Shard,
        udp: Option<UdpSocket>,
    ) -> Result<&'static Router> {
        let mut router = Router::new(
            &self.edge,
            CoreAdmission { drain: Default::default(), long_polls: self.long_polls[core].clone() },
        );
        if let Some(turn) = &self.turn {
            let transport = turn.start(core, udp)?;
            router.binary_protocol = Some(Box::new(|stream| Box::pin(transport.serve_stream(stream))));
            shard.add_reporter(|report| transport.report(report));
        }
        self.all.iter().for_each(|service| service.mount(shard, &mut router));
        admin::mount(shard, &mut router, |report| self.report(report));
        self.web.mount(&mut router);
        Ok(Box::leak(Box::new(router)))
    }

    /// The main thread calls this about twice a second.
    pub(super) fn tend(&self) {
        self.limits.tend(Monotonic::now());
        self.verifiers.iter().for_each(|verifier| verifier.tend());
    }

    /// Reads the certificate and the issuers' keys again.
    pub(super) fn reload(&self) {
        self.certificate.iter().for_each(Certificate::reload);
        self.verifiers.iter().for_each(|verifier| verifier.reload());
    }

    fn report(&self, report: &mut Report) {
        let now = Now::read();
        report
            .gauge("clock_leap_seconds", "How far the clock has leapt ahead, while nothing is deleted by it")
            .add(now.wall.since(now.trusted()).as_secs() as usize);
        report.add_cap(memory::SETTING, memory::used(), memory::threshold(self.memory_limit));
        report
            .gauge("memory_short", "1 while new data and connections are refused for lack of memory")
            .add(memory::is_short().into());
        report
            .counter("log_dropped_lines_total", "Log lines that could not be written in time")
            .add(super::logging::dropped_lines());
        self.certificate.iter().for_each(|certificate| certificate.report(report));
        self.gatekeeper.iter().for_each(|gatekeeper| gatekeeper.report(report));
        self.limits.report(report);
        self.verifiers.iter().for_each(|verifier| verifier.report(report));
        self.edge.admission.report(report);
        report
            .gauge("buffered_bytes", "Bodies and messages that have come in part")
            .add(self.edge.buffered.used());
        report.gauge("large_bytes", "Large bodies and replies under way").add(self.edge.large.used());
        report
            .gauge("large_queued", "Large bodies and replies that await their turn")
            .add(self.edge.large.queued());
        self.all.iter().for_each(|service| service.report(report));
        self.turn.iter().for_each(|turn| turn.report(report));
    }
}

impl Protocols for Services {
    fn blank(&self, partition: Partition) -> Partitions {
        self.fill(Partitions::blank(|other| other == partition))
    }

    fn apply_update(&self, update: &TableUpdate) {
        self.all.iter().chain(&self.unserved).for_each(|service| service.apply_update(update));
    }
}
