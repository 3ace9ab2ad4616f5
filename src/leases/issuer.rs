//! Signs leases. It runs on the connection's core, once the grant is durable.

use std::net::SocketAddr;

use base64_simd::{AsOut, STANDARD};
use serde::Serialize;
use uuid::Uuid;

use super::Settings;
use super::lease::{ISSUER, MAX_CLOCK_SKEW, RateLimit};
use super::settings::TimeClaims;
use super::state::Leased;
use super::wire::{Role, WavryId};
use crate::api::json::{self, Long};
use crate::time::Timestamp;
use crate::tokens::paseto::{Context, SigningKey};

#[derive(Serialize)]
#[serde(untagged)]
enum Time {
    Unix(u64),
    Rfc3339(String),
}

/// Those of [`super::lease::Claims`] that both leases of a pair have in common.
#[derive(Serialize)]
struct SharedClaims<'a> {
    iss: &'static str,
    sub: Uuid,
    iat: &'a Time,
    exp: &'a Time,
    nbf: &'a Time,
    relay_id: WavryId,
    relay_endpoint: SocketAddr,
    peers: [WavryId; 2],
    allowed_ports: &'a [u16],
    rate_limit: RateLimit,
    seq_window: u32,
    kid: &'a str,
}

#[derive(Serialize)]
struct OwnClaims<'a> {
    jti: Uuid,
    nonce: &'a str,
    role: Role,
}

/// Gives a function that signs either lease of a pair.
pub(super) fn signer<'a>(
    leased: &'a Leased,
    settings: &'a Settings,
    key: &'a SigningKey,
) -> impl Fn(Role) -> Long<String> + 'a {
    let grant = &leased.grant;
    // PASETO libraries allow for no skew, so the start is set back for them.
    let (start, end) = match settings.time_claims {
        TimeClaims::Rfc3339 => (rfc3339(grant.issued_at - MAX_CLOCK_SKEW), rfc3339(grant.expires_at)),
        TimeClaims::Unix => (Time::Unix(grant.issued_at.secs()), Time::Unix(grant.expires_at.secs())),
    };
    let shared = json::render(&SharedClaims {
        iss: ISSUER,
        sub: leased.session_id,
        iat: &start,
        exp: &end,
        nbf: &start,
        relay_id: grant.relay,
        relay_endpoint: SocketAddr::new(grant.endpoint.ip, grant.endpoint.port),
        peers: leased.peers,
        allowed_ports: &grant.ports,
        rate_limit: RateLimit { soft_mbps: settings.soft_mbps, hard_mbps: settings.hard_mbps },
        seq_window: settings.seq_window,
        kid: &key.id,
    });
    move |role| {
        let mut nonce = [0; 24];
        let nonce = STANDARD.encode_as_str(&grant.nonces[role as usize], nonce.as_mut_slice().as_out());
        let own = OwnClaims { jti: grant.ids[role as usize], nonce, role };
        Long(key.sign_with(|buffer| json::extend_into(buffer, &shared, &own), Context::default()))
    }
}

fn rfc3339(time: Timestamp) -> Time {
    Time::Rfc3339(
        jiff::Timestamp::from_second(time.secs() as i64)
            .expect("the clock is before the year 9999")
            .to_string(),
    )
}
