//! The `leases` settings.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::wire::{Endpoint, WavryId};
use crate::settings::Seconds;
use crate::tokens::MAX_TOKEN_SECS;

/// The specification's bound on a lease's life.
pub(crate) const MAX_LEASE_SECS: u32 = 900;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) admins: Vec<WavryId>,
    pub(crate) token_ttl_secs: Seconds,
    pub(crate) relay_token_ttl_secs: Seconds,
    pub(crate) challenge_ttl_secs: Seconds,
    pub(crate) lease_ttl_secs: Seconds,
    pub(crate) renew_grace_secs: Seconds,
    pub(crate) session_ttl_secs: Seconds,
    pub(crate) heartbeat_secs: Seconds,
    pub(crate) time_claims: TimeClaims,
    pub(crate) withhold_server_lease: bool,
    pub(crate) soft_mbps: u32,
    pub(crate) hard_mbps: u32,
    pub(crate) seq_window: u32,
    /// If it is not empty, only these may be relays.
    pub(crate) allowed_relays: Vec<WavryId>,
    pub(crate) allow_private_endpoints: bool,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_bans: usize,
    pub(crate) max_challenges: usize,
    pub(crate) max_relays: usize,
    pub(crate) max_relays_per_address: usize,
    pub(crate) max_sessions: usize,
    pub(crate) max_sessions_per_pair: usize,
    pub(crate) sessions_per_address_per_hour: u32,
    pub(crate) challenges_per_min: u32,
    pub(crate) verifications_per_min: u32,
    pub(crate) requests_per_min: u32,
    pub(crate) other_writes_per_min: u32,
}

/// How a lease spells `iat`, `nbf` and `exp`.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum TimeClaims {
    Rfc3339,
    Unix,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            admins: Vec::new(),
            token_ttl_secs: Seconds(3600),
            relay_token_ttl_secs: Seconds(86_400),
            challenge_ttl_secs: Seconds(60),
            lease_ttl_secs: Seconds(300),
            renew_grace_secs: Seconds(30),
            session_ttl_secs: Seconds(86_400),
            heartbeat_secs: Seconds(30),
            time_claims: TimeClaims::Rfc3339,
            withhold_server_lease: false,
            soft_mbps: 50,
            hard_mbps: 100,
            seq_window: 1024,
            allowed_relays: Vec::new(),
            allow_private_endpoints: false,
            max_body_bytes: 65_536,
            max_bans: 100_000,
            max_challenges: 100_000,
            max_relays: 20_000,
            max_relays_per_address: 16,
            max_sessions: 1_000_000,
            max_sessions_per_pair: 1000,
            sessions_per_address_per_hour: 3600,
            challenges_per_min: 30,
            verifications_per_min: 120,
            requests_per_min: 60,
            other_writes_per_min: 120,
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.lease_ttl_secs.0 <= MAX_LEASE_SECS,
            "leases.lease_ttl_secs must be at most {MAX_LEASE_SECS}"
        );
        ensure!(
            self.longest_token().0 <= MAX_TOKEN_SECS,
            "leases.token_ttl_secs and leases.relay_token_ttl_secs must be at most {MAX_TOKEN_SECS}"
        );
        ensure!(self.soft_mbps <= self.hard_mbps, "leases.soft_mbps must be at most leases.hard_mbps");
        Ok(())
    }

    pub(crate) fn allows_relay(&self, id: WavryId) -> bool {
        self.allowed_relays.is_empty() || self.allowed_relays.contains(&id)
    }

    pub(crate) fn allows_endpoints(&self, endpoints: &[Endpoint]) -> bool {
        self.allow_private_endpoints || endpoints.iter().all(Endpoint::is_public)
    }

    pub(crate) fn longest_token(&self) -> Seconds {
        Seconds(self.token_ttl_secs.0.max(self.relay_token_ttl_secs.0))
    }
}
