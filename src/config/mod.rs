//! The whole configuration, with its defaults. Only `server` and `cli` import it.

mod layers;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

pub(crate) use self::layers::Sources;
use crate::api::{AllowedHeader, Origin, PublicUrl};
use crate::process::{self, Io};
use crate::settings::{MIB, Network, Seconds, Secret, listen_address};
use crate::{
    acme, cluster, data, gateway, leases, mailbox, memory, parley, peerjs, signaling, turn, y_webrtc,
};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Config {
    pub(crate) dev: bool,
    #[serde(deserialize_with = "listen_address")]
    pub(crate) listen: SocketAddr,
    pub(crate) data_dir: PathBuf,
    /// Unset: one for each CPU that the process may use.
    pub(crate) cores: Option<usize>,
    pub(crate) io: Io,
    pub(crate) admin: Admin,
    pub(crate) cluster: cluster::Settings,
    pub(crate) log: Log,
    pub(crate) memory: Memory,
    pub(crate) net: Net,
    pub(crate) rate_limits: RateLimits,
    pub(crate) storage: data::Settings,
    pub(crate) tls: Tls,
    pub(crate) signaling: signaling::Settings,
    pub(crate) turn: turn::Settings,
    pub(crate) peerjs: peerjs::Settings,
    pub(crate) y_webrtc: y_webrtc::Settings,
    pub(crate) leases: leases::Settings,
    pub(crate) gateway: gateway::Settings,
    pub(crate) parley: parley::Settings,
    pub(crate) mailbox: mailbox::Settings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dev: false,
            listen: ([127, 0, 0, 1], 8787).into(),
            data_dir: "./data".into(),
            cores: None,
            io: Io::Auto,
            admin: Admin { token: None },
            cluster: cluster::Settings::default(),
            log: Log { access: false, format: LogFormat::Text, level: LogLevel::Info },
            memory: Memory { limit_bytes: None },
            net: Net::default(),
            rate_limits: RateLimits { enabled: true, exempt: Vec::new() },
            storage: data::Settings::default(),
            tls: Tls { cert: None, key: None, http2: true, acme: acme::Settings::default() },
            signaling: signaling::Settings::default(),
            turn: turn::Settings::default(),
            peerjs: peerjs::Settings::default(),
            y_webrtc: y_webrtc::Settings::default(),
            leases: leases::Settings::default(),
            gateway: gateway::Settings::default(),
            parley: parley::Settings::default(),
            mailbox: mailbox::Settings::default(),
        }
    }
}

impl Config {
    /// How many threads serve.
    pub(crate) fn core_count(&self) -> usize {
        self.cores.unwrap_or_else(process::default_cores)
    }

    pub(crate) fn memory_limit(&self) -> u64 {
        self.memory.limit_bytes.unwrap_or_else(memory::available)
    }

    /// What this server is as a node of a cluster.
    pub(crate) fn node(&self) -> cluster::NodeConfig {
        cluster::NodeConfig {
            settings: self.cluster.clone(),
            storage: self.storage.clone(),
            data_dir: self.data_dir.clone(),
            port: self.listen.port(),
            memory_limit: self.memory_limit(),
            protocols: self.protocols(),
        }
    }

    /// The protocols with partitions that are turned on.
    pub(crate) fn protocols(&self) -> Vec<&'static str> {
        let all = [
            ("signaling", self.signaling.enabled),
            ("leases", self.leases.enabled),
            ("gateway", self.gateway.enabled),
            ("parley", self.parley.enabled),
            ("mailbox", self.mailbox.enabled),
            ("peerjs", self.peerjs.enabled),
            ("y_webrtc", self.y_webrtc.enabled),
        ];
        all.into_iter().filter_map(|(name, is_enabled)| is_enabled.then_some(name)).collect()
    }

    /// What is allowed, and probably not meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let is_strict = !self.dev;
        let known = [
            (
                self.tls.acme.is_on() && self.cluster.nats_url.is_some(),
                "each node gets a certificate by itself: every name in tls.acme.domains must lead to this node alone",
            ),
            (
                self.net.allowed_origins.iter().any(Origin::is_opaque),
                "net.allowed_origins lets in pages opened from files, and so also a sandboxed frame of any site",
            ),
            (
                self.turn.enabled && self.turn.urls.is_empty() && self.cluster.nats_url.is_some(),
                "each node relays by itself: list two or three in turn.urls, so that peers have one in common",
            ),
            (
                is_strict && self.gateway.enabled && self.gateway.auth == gateway::Auth::Open,
                "gateway.auth is \"open\": anyone can chat as anyone",
            ),
            (
                is_strict && self.mailbox.enabled && self.mailbox.auth == mailbox::Auth::Open,
                "mailbox.auth is \"open\": a device's id is enough to read and delete its mail",
            ),
        ];
        let known = known.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned());
        known
            .chain(self.signaling.jwt.warning("signaling"))
            .chain(self.gateway.jwt.warning("gateway"))
            .collect()
    }

    /// Checks what a setting's type cannot.
    fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.cores.is_none_or(|cores| (1..=storage::PARTITIONS).contains(&cores)),
            "cores must be from 1 to 256"
        );
        ensure!(
            !self.dev || self.listen.ip().is_loopback(),
            "--dev turns authentication off, so it listens only on loopback, not on {}",
            self.listen
        );
        ensure!(
            (MIB / 16..=1024 * MIB).contains(&self.storage.segment_bytes),
            "storage.segment_bytes must be from 65536 to 1073741824"
        );
        ensure!(
            self.memory.limit_bytes.is_none_or(|limit| limit >= 32 * MIB),
            "memory.limit_bytes must be at least 33554432"
        );
        ensure!(self.net.queue_length > 0, "net.queue_length must be at least 1");
        ensure!(self.net.max_connections > 0, "net.max_connections must be at least 1");
        ensure!(
            self.net.max_connections_per_address > 0,
            "net.max_connections_per_address must be at least 1"
        );
        ensure!(
            self.tls.cert.is_some() == self.tls.key.is_some(),
            "tls.cert and tls.key must be set together"
        );
        ensure!(
            self.tls.cert.is_none() || !self.tls.acme.is_on(),
            "tls.acme.domains and tls.cert cannot both be set"
        );
        ensure!(
            !self.net.proxy_protocol || !self.net.trusted_proxies.is_empty(),
            "net.proxy_protocol needs net.trusted_proxies to say whose header to believe"
        );
        self.tls.acme.validate()?;
        ensure!(!self.gateway.id.is_empty(), "gateway.id must not be empty");
        self.signaling.jwt.validate("signaling")?;
        self.gateway.jwt.validate("gateway")?;
        self.cluster.validate()?;
        self.turn.validate()?;
        self.peerjs.validate()?;
        self.y_webrtc.socket.validate("y_webrtc")?;
        self.leases.validate()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Admin {
    pub(crate) token: Option<Secret>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// Unset: what the cgroup, the resource limits and the machine allow.
    pub(crate) limit_bytes: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Tls {
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) http2: bool,
    pub(crate) acme: acme::Settings,
}

impl Tls {
    pub(crate) fn is_on(&self) -> bool {
        self.cert.is_some() || self.acme.is_on()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Log {
    pub(crate) access: bool,
    pub(crate) format: LogFormat,
    pub(crate) level: LogLevel,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    #[serde(alias = "warning")]
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RateLimits {
    pub(crate) enabled: bool,
    pub(crate) exempt: Vec<Network>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Net {
    pub(crate) allowed_origins: Vec<Origin>,
    pub(crate) allowed_headers: Vec<AllowedHeader>,
    pub(crate) public_url: Option<PublicUrl>,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) proxy_protocol: bool,
    pub(crate) header_timeout_secs: Seconds,
    pub(crate) body_timeout_secs: Seconds,
    pub(crate) idle_timeout_secs: Seconds,
    pub(crate) send_timeout_secs: Seconds,
    pub(crate) max_wait_secs: Seconds,
    pub(crate) max_connections: usize,
    #[serde(skip)]
    pub(crate) is_max_connections_given: bool,
    pub(crate) max_connections_per_address: usize,
    /// Bodies and WebSocket messages that have come in part.
    pub(crate) max_buffered_bytes: usize,
    /// Large bodies being received or handled, and large replies being made.
    pub(crate) max_large_bytes: usize,
    /// Long polls held on each core.
    pub(crate) max_waiters: usize,
    /// Commands that may wait for each core.
    pub(crate) queue_length: usize,
    /// How long `/readyz` says 503 before the listener closes, at the least.
    pub(crate) drain_delay_secs: u32,
    pub(crate) drain_timeout_secs: Seconds,
}

impl Default for Net {
    fn default() -> Self {
        Self {
            allowed_origins: Vec::new(),
            allowed_headers: Vec::new(),
            public_url: None,
            trusted_proxies: Vec::new(),
            proxy_protocol: false,
            header_timeout_secs: Seconds(10),
            body_timeout_secs: Seconds(10),
            idle_timeout_secs: Seconds(75),
            send_timeout_secs: Seconds(30),
            max_wait_secs: Seconds(25),
            max_connections: 16_384,
            is_max_connections_given: false,
            max_connections_per_address: 1000,
            max_buffered_bytes: 128 << 20,
            max_large_bytes: 64 << 20,
            max_waiters: 20_000,
            queue_length: 16_384,
            drain_delay_secs: 0,
            drain_timeout_secs: Seconds(10),
        }
    }
}
