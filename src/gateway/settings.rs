//! The `gateway` settings.

use serde::{Deserialize, Serialize};

use crate::settings::Seconds;
use crate::tokens::jwt;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) auth: Auth,
    pub(crate) id: String,
    /// Whether users may create conversations. If not, only the operator's routes do.
    pub(super) clients_create: bool,
    pub(super) session_ttl_secs: Seconds,
    /// From this age, a session is resumed only while the token that started it is good.
    pub(super) max_session_age_secs: Seconds,
    pub(super) heartbeat_secs: Seconds,
    pub(super) sse_keepalive_secs: Seconds,
    pub(super) retention_secs: Seconds,
    pub(super) presence_min_ttl_secs: Seconds,
    pub(super) presence_max_ttl_secs: Seconds,
    pub(super) max_env_bytes: usize,
    /// The cap on a WebSocket message or an HTTP body.
    pub(super) max_message_bytes: usize,
    pub(super) max_members: usize,
    pub(super) max_conversations: usize,
    pub(super) max_memberships: usize,
    pub(super) max_subscriptions: usize,
    pub(super) max_sessions: usize,
    pub(super) max_sessions_per_device: usize,
    pub(super) max_keypackages_per_device: usize,
    pub(super) max_contacts: usize,
    pub(super) max_bans: usize,
    pub(super) session_starts_per_min: u32,
    pub(super) actions_per_min: u32,
    pub(super) membership_changes_per_min: u32,
    pub(super) fetches_per_min: u32,
    /// KeyPackages that one user may take from another.
    pub(super) keypackages_per_pair_per_hour: u32,
    pub(crate) jwt: jwt::Settings,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    /// The user is the subject of a verified token.
    Token,
    /// The token is the user's id, so anyone can be anyone.
    Open,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            auth: Auth::Token,
            id: "gw_local".into(),
            clients_create: true,
            session_ttl_secs: Seconds(3600),
            max_session_age_secs: Seconds(86_400),
            heartbeat_secs: Seconds(30),
            sse_keepalive_secs: Seconds(15),
            retention_secs: Seconds(30 * 24 * 3600),
            presence_min_ttl_secs: Seconds(15),
            presence_max_ttl_secs: Seconds(300),
            max_env_bytes: 1 << 20,
            max_message_bytes: 2 << 20,
            max_members: 1024,
            max_conversations: 1_000_000,
            max_memberships: 5_000_000,
            max_subscriptions: 1024,
            max_sessions: 500_000,
            max_sessions_per_device: 16,
            max_keypackages_per_device: 1000,
            max_contacts: 256,
            max_bans: 100_000,
            session_starts_per_min: 600,
            actions_per_min: 60,
            membership_changes_per_min: 60,
            fetches_per_min: 60,
            keypackages_per_pair_per_hour: 300,
            jwt: jwt::Settings::default(),
        }
    }
}
