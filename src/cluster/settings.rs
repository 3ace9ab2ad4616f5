//! The settings under `cluster`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::ServerAddr;
use serde::{Deserialize, Serialize};

use crate::settings::{Seconds, Secret};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    /// One or more URLs, with commas between them.
    pub(crate) nats_url: Option<String>,
    pub(crate) name: String,
    pub(crate) replicas: usize,
    pub(crate) lease_secs: Seconds,
    pub(crate) timeout_secs: Seconds,
    pub(crate) user: Option<String>,
    pub(crate) password: Option<Secret>,
    pub(crate) token: Option<Secret>,
    pub(crate) credentials_file: Option<PathBuf>,
    pub(crate) tls_ca: Option<PathBuf>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
}

/// All that a node needs of the server's configuration.
pub(crate) struct NodeConfig {
    pub(crate) settings: Settings,
    pub(crate) storage: crate::data::Settings,
    pub(crate) data_dir: PathBuf,
    pub(crate) port: u16,
    pub(crate) memory_limit: u64,
    /// The protocols that are turned on.
    pub(crate) protocols: Vec<&'static str>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            nats_url: None,
            name: "switchboard".into(),
            replicas: 3,
            lease_secs: Seconds(5),
            timeout_secs: Seconds(5),
            user: None,
            password: None,
            token: None,
            credentials_file: None,
            tls_ca: None,
            tls_cert: None,
            tls_key: None,
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<()> {
        let is_plain = |letter: u8| letter.is_ascii_alphanumeric() || b"-_".contains(&letter);
        ensure!(
            (1..=64).contains(&self.name.len()) && self.name.bytes().all(is_plain),
            "cluster.name must be 1 to 64 of A-Z, a-z, 0-9, _ and -"
        );
        ensure!((1..=5).contains(&self.replicas), "cluster.replicas must be from 1 to 5");
        ensure!(
            self.user.is_some() == self.password.is_some(),
            "cluster.user and cluster.password must be set together"
        );
        ensure!(
            self.tls_cert.is_some() == self.tls_key.is_some(),
            "cluster.tls_cert and cluster.tls_key must be set together"
        );
        self.servers().map(drop)
    }

    /// For a command that makes sense only in a cluster.
    pub(super) fn check_named(&self) -> Result<()> {
        ensure!(self.nats_url.is_some(), "cluster.nats_url must say which cluster");
        self.check_files()
    }

    /// Opens each file that is named, so that a wrong name is found before any connection.
    pub(crate) fn check_files(&self) -> Result<()> {
        for path in
            [&self.credentials_file, &self.tls_ca, &self.tls_cert, &self.tls_key].into_iter().flatten()
        {
            let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            // The NATS client reads these itself.
            ensure!(
                !matches!(bytes[..], [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
                "{} starts with a byte-order mark. Save it as UTF-8 without one",
                path.display()
            );
        }
        Ok(())
    }

    /// Errors never quote a URL, which may hold a password.
    pub(super) fn servers(&self) -> Result<Vec<ServerAddr>> {
        let parse = |url: &str| {
            ensure!(
                !url.contains('@'),
                "cluster.nats_url is printed, so put its credentials in cluster.user and cluster.password, or cluster.token"
            );
            let server = url
                .trim()
                .parse::<ServerAddr>()
                .ok()
                .filter(|server| !server.is_websocket() && !url.trim().is_empty());
            server.context("cluster.nats_url must be URLs such as nats://10.0.0.1:4222 or tls://…, with commas between them")
        };
        self.nats_url.iter().flat_map(|urls| urls.split(',')).map(parse).collect()
    }

    pub(super) fn lease(&self) -> Duration {
        self.lease_secs.duration()
    }

    /// How often a node renews its lease.
    pub(super) fn beat(&self) -> Duration {
        (self.lease() / 10).min(Duration::from_secs(1))
    }

    /// How long a request of this size waits for its reply. Each megabyte adds a second.
    pub(super) fn time_limit(&self, bytes: usize) -> Duration {
        self.timeout_secs.duration() + Duration::from_micros(bytes as u64)
    }
}
