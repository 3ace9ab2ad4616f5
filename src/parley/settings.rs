//! The `parley` settings.

use serde::{Deserialize, Serialize};

use crate::settings::Seconds;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) auth: Auth,
    pub(super) freshness_secs: Seconds,
    pub(super) retention_secs: Seconds,
    pub(super) max_body_bytes: usize,
    pub(super) max_summary_bytes: usize,
    pub(super) max_invitees: u16,
    pub(super) max_open_rooms_per_key: usize,
    pub(super) max_rooms: usize,
    pub(super) max_participants: usize,
    pub(super) writes_per_key_per_min: u32,
    pub(super) writes_per_address_per_min: u32,
}

/// What a read needs. Writes are always signed.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    /// A participant's public key.
    Open,
    Signed,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            auth: Auth::Open,
            freshness_secs: Seconds(60),
            retention_secs: Seconds(90 * 24 * 3600),
            max_body_bytes: 16_384,
            max_summary_bytes: 16_384,
            max_invitees: 256,
            max_open_rooms_per_key: 1000,
            max_rooms: 1_000_000,
            max_participants: 10_000_000,
            writes_per_key_per_min: 3000,
            writes_per_address_per_min: 12_000,
        }
    }
}
