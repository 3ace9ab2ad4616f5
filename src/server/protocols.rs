//! Puts together the protocols that are turned on.

use std::sync::Arc;

use anyhow::Result;

use crate::api::gatekeeper::Gatekeeper;
use crate::api::{Limits, Service};
use crate::config::Config;
use crate::tokens::Keys;
use crate::tokens::jwt::{self, Verifier};
use crate::{gateway, leases, mailbox, parley, peerjs, signaling, turn, y_webrtc};

#[derive(Default)]
pub(super) struct ProtocolSet {
    pub(super) served: Vec<Box<dyn Service>>,
    /// Those that are turned off on a node of a cluster. They have no routes, but the node's partitions hold their
    /// data, since another node may serve them.
    pub(super) unserved: Vec<Box<dyn Service>>,
    pub(super) verifiers: Vec<&'static Verifier>,
    pub(super) gatekeeper: Option<Arc<Gatekeeper>>,
    pub(super) turn: Option<turn::Server>,
}

impl ProtocolSet {
    pub(super) fn new(config: &Config, keys: &Keys, has_udp: bool, limits: &mut Limits) -> Result<Self> {
        let (mut set, is_cluster) = (Self::default(), config.cluster.nats_url.is_some());
        let Config { signaling, turn, peerjs, y_webrtc, leases, gateway, parley, mailbox, .. } = config;
        let has_gatekeeper = signaling.enabled || turn.is_offered();
        let issuer =
            set.verifier(has_gatekeeper || peerjs.enabled || y_webrtc.enabled, "signaling", &signaling.jwt)?;
        if has_gatekeeper || is_cluster {
            let (gatekeeper, mut ice) = (Arc::new(Gatekeeper::new(issuer, &signaling.turnstile)?), None);
            set.gatekeeper = Some(gatekeeper.clone());
            if turn.is_offered() {
                let service = turn::Turn::new(turn, has_udp, keys, gatekeeper.clone(), limits);
                let server =
                    || service.server(config.core_count(), config.net.header_timeout_secs.duration(), limits);
                (set.turn, ice) = (turn.enabled.then(server).transpose()?, Some(service.provider()));
                set.add(true, service);
            }
            if signaling.enabled || is_cluster {
                set.add(signaling.enabled, signaling::Signaling::new(signaling, gatekeeper, ice, limits));
            }
        }
        if peerjs.enabled || is_cluster {
            set.add(peerjs.enabled, peerjs::PeerJs::new(peerjs, issuer, is_cluster, limits));
        }
        if y_webrtc.enabled || is_cluster {
            set.add(y_webrtc.enabled, y_webrtc::YWebrtc::new(y_webrtc, issuer, limits));
        }
        let mut accounts = None;
        if leases.enabled || is_cluster {
            let service = leases::Leases::new(leases, keys, limits);
            accounts = leases.enabled.then(|| service.accounts());
            set.add(leases.enabled, service);
        }
        if gateway.enabled || is_cluster {
            let issuer = set.verifier(gateway.enabled, "gateway", &gateway.jwt)?;
            set.add(gateway.enabled, gateway::Gateway::new(gateway, keys, issuer, accounts, limits));
        }
        if parley.enabled || is_cluster {
            set.add(parley.enabled, parley::Parley::new(parley, limits));
        }
        if mailbox.enabled || is_cluster {
            set.add(mailbox.enabled, mailbox::Mailbox::new(mailbox, limits)?);
        }
        Ok(set)
    }

    fn add(&mut self, is_enabled: bool, service: impl Service + 'static) {
        if is_enabled { &mut self.served } else { &mut self.unserved }.push(Box::new(service));
    }

    fn verifier(
        &mut self,
        is_needed: bool,
        protocol: &'static str,
        settings: &jwt::Settings,
    ) -> Result<Option<&'static Verifier>> {
        let verifier = if is_needed { Verifier::new(protocol, settings)? } else { None };
        self.verifiers.extend(verifier);
        Ok(verifier)
    }
}
