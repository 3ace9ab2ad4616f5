//! The relay's place in the master's pool: registering, heartbeats and withdrawing.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hyper::Method;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::Options;
use super::transport::Shared;
use crate::leases::client::{Error, Master};
use crate::leases::identity::Identity;

#[derive(Serialize)]
struct Offer {
    relay_id: String,
    endpoints: Vec<Endpoint>,
    region: Option<String>,
    capacity: Capacity,
    features: &'static [&'static str],
}

#[derive(Serialize)]
struct Endpoint {
    ip: IpAddr,
    port: u16,
    proto: &'static str,
}

#[derive(Serialize)]
struct Capacity {
    max_sessions: u32,
    mbps: Option<u32>,
}

#[derive(Serialize)]
struct Heartbeat<'a> {
    relay_id: &'a str,
    active_sessions: usize,
    bandwidth_mbps: f64,
    uptime_secs: u64,
}

/// The master's reply to a relay. Its `heartbeat_url` is not followed: the token goes only to the master
/// that the operator named.
#[derive(Deserialize)]
struct Credentials {
    relay_token: String,
    heartbeat_secs: u32,
}

pub(super) struct Registration {
    master: Master,
    identity: Identity,
    offer: Offer,
    token: Option<String>,
    started: Instant,
    /// When the load was last measured, and the bytes forwarded by then.
    measured: (Instant, u64),
}

impl Registration {
    pub(super) fn new(
        master: Master,
        identity: Identity,
        addresses: &[SocketAddr],
        options: &Options,
    ) -> Self {
        let endpoint =
            |address: &SocketAddr| Endpoint { ip: address.ip(), port: address.port(), proto: "udp" };
        let offer = Offer {
            relay_id: identity.id(),
            endpoints: addresses.iter().map(endpoint).collect(),
            region: options.region.clone(),
            capacity: Capacity { max_sessions: options.max_sessions, mbps: options.max_mbps },
            features: if addresses.iter().any(SocketAddr::is_ipv6) { &["udp", "ipv6"] } else { &["udp"] },
        };
        Self { master, identity, offer, token: None, started: Instant::now(), measured: (Instant::now(), 0) }
    }

    /// Sends a heartbeat, or registers if the master does not know the relay. Returns the time until the
    /// next heartbeat.
    pub(super) fn renew(&mut self, shared: &Shared) -> Result<Duration, Error> {
        // This also forgets the keys that the master has withdrawn.
        shared.checker.fetch_keys()?;
        let credentials = match self.token.clone().map(|token| self.heartbeat(&token, shared)) {
            Some(Err(error)) if !matches!(error.status(), Some(401 | 404)) => return Err(error),
            Some(Ok(credentials)) => credentials,
            _ => self.master.prove(&self.identity, ("/v1/relays/register", "relay_id"), &self.offer)?,
        };
        self.token = Some(credentials.relay_token);
        Ok(Duration::from_secs(credentials.heartbeat_secs.max(1).into()))
    }

    fn heartbeat(&mut self, token: &str, shared: &Shared) -> Result<Credentials, Error> {
        let bytes = shared.counts.iter().map(|counts| counts.lock().traffic.bytes).sum();
        let (since, before) = std::mem::replace(&mut self.measured, (Instant::now(), bytes));
        let heartbeat = Heartbeat {
            relay_id: &self.offer.relay_id,
            active_sessions: shared.rules.sessions.used(),
            bandwidth_mbps: (bytes - before) as f64 * 8e-6 / since.elapsed().as_secs_f64().max(1e-3),
            uptime_secs: self.started.elapsed().as_secs(),
        };
        self.master.call(Method::POST, "/v1/relays/heartbeat").bearer(token).json(&heartbeat).data()
    }

    pub(super) fn withdraw(&self) -> Result<(), Error> {
        let Some(token) = &self.token else { return Ok(()) };
        let call = self.master.call(Method::DELETE, &format!("/v1/relays/{}", self.offer.relay_id));
        call.bearer(token).data().map(|IgnoredAny| ())
    }
}
