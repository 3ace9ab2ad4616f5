//! The `turn` settings.

use anyhow::ensure;
use hyper::http::uri::Authority;
use serde::{Deserialize, Serialize};

use crate::settings::{Seconds, Secret};

/// There are only so many relayed addresses, and most must be free for a random draw to find a free one.
const MOST_ALLOCATIONS: usize = 2_000_000;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    /// Only `--dev` turned TURN on, so the server starts even if the UDP port is taken.
    #[serde(skip)]
    pub(crate) is_implied: bool,
    pub(crate) urls: Vec<IceUrl>,
    pub(crate) secret: Option<Secret>,
    pub(crate) credential_ttl_secs: Seconds,
    pub(crate) nonce_ttl_secs: Seconds,
    /// The lifetime for a client that asks for less, or does not ask.
    pub(crate) allocation_ttl_secs: Seconds,
    pub(crate) max_allocation_ttl_secs: Seconds,
    pub(crate) permission_ttl_secs: Seconds,
    pub(crate) channel_ttl_secs: Seconds,
    pub(crate) max_kbps: u32,
    pub(crate) max_total_kbps: Option<u32>,
    pub(crate) max_allocations: usize,
    pub(crate) max_allocations_per_credential: usize,
    pub(crate) max_allocations_per_address: usize,
    pub(crate) max_permissions: usize,
    pub(crate) max_channels: usize,
    pub(crate) unauthenticated_per_sec: u32,
    pub(crate) credentials_per_min: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: false,
            is_implied: false,
            urls: Vec::new(),
            secret: None,
            credential_ttl_secs: Seconds(3600),
            nonce_ttl_secs: Seconds(3600),
            allocation_ttl_secs: Seconds(600),
            max_allocation_ttl_secs: Seconds(3600),
            permission_ttl_secs: Seconds(300),
            channel_ttl_secs: Seconds(600),
            max_kbps: 20_000,
            max_total_kbps: None,
            max_allocations: 50_000,
            max_allocations_per_credential: 128,
            max_allocations_per_address: 512,
            max_permissions: 32,
            max_channels: 32,
            unauthenticated_per_sec: 100,
            credentials_per_min: 30,
        }
    }
}

impl Settings {
    /// Whether clients are told of any server, this one or another.
    pub(crate) fn is_offered(&self) -> bool {
        self.enabled || !self.urls.is_empty()
    }

    pub(crate) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.enabled || self.secret.is_some() || !self.urls.iter().any(IceUrl::is_turn),
            "turn.urls names a TURN server, so set turn.enabled if it is this one, or else turn.secret"
        );
        ensure!(
            (1..=MOST_ALLOCATIONS).contains(&self.max_allocations),
            "turn.max_allocations must be from 1 to {MOST_ALLOCATIONS}"
        );
        ensure!(
            self.allocation_ttl_secs.0 <= self.max_allocation_ttl_secs.0,
            "turn.allocation_ttl_secs must not be more than turn.max_allocation_ttl_secs"
        );
        ensure!(self.max_kbps > 0, "turn.max_kbps must be at least 1");
        ensure!(self.max_total_kbps != Some(0), "turn.max_total_kbps must be at least 1, or unset");
        Ok(())
    }
}

/// A STUN or TURN URL (RFC 7064, RFC 7065). A browser refuses a whole configuration for one bad URL.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct IceUrl(pub(super) String);

impl IceUrl {
    pub(super) fn is_turn(&self) -> bool {
        self.0.starts_with("turn")
    }
}

impl TryFrom<String> for IceUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = text.trim().to_ascii_lowercase();
        let (scheme, rest) = url.split_once(':').unwrap_or_default();
        let (address, query) =
            rest.split_once('?').map_or((rest, None), |(address, query)| (address, Some(query)));
        let is_address = address.parse::<Authority>().is_ok_and(|parsed| {
            let has_port = parsed.port_u16().is_some_and(|port| port > 0);
            !parsed.host().is_empty() && !address.contains('@') && (has_port || parsed.host() == address)
        });
        match (scheme, query) {
            ("stun" | "stuns", None) | ("turn" | "turns", None | Some("transport=udp" | "transport=tcp"))
                if is_address =>
            {
                Ok(Self(url))
            }
            _ => Err(
                "expected a URL such as \"stun:example.com:3478\" or \"turn:example.com:443?transport=tcp\"",
            ),
        }
    }
}
