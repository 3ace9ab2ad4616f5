//! The `signaling` settings.

use serde::{Deserialize, Serialize};

use crate::api::gatekeeper::TurnstileSettings;
use crate::settings::Seconds;
use crate::tokens::jwt;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) room_ttl_open_secs: Seconds,
    pub(crate) room_ttl_joined_secs: Seconds,
    pub(crate) room_ttl_paired_secs: Seconds,
    pub(crate) room_ttl_closed_secs: Seconds,
    pub(crate) room_max_age_secs: Seconds,
    pub(crate) ice_ttl_secs: Seconds,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_sdp_bytes: usize,
    pub(crate) max_candidate_bytes: usize,
    pub(crate) max_candidates: usize,
    pub(crate) max_wrong_join_codes: u32,
    pub(crate) max_rooms: usize,
    /// What all rooms together may hold.
    pub(crate) max_memory_bytes: usize,
    pub(crate) creates_per_min: u32,
    pub(crate) joins_per_min: u32,
    pub(crate) joins_per_room_per_min: u32,
    pub(crate) misses_per_min: u32,
    pub(crate) max_room_writes_per_5m: u32,
    pub(crate) demo_stun_urls: Vec<String>,
    pub(crate) turnstile: TurnstileSettings,
    pub(crate) jwt: jwt::Settings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            room_ttl_open_secs: Seconds(60),
            room_ttl_joined_secs: Seconds(180),
            room_ttl_paired_secs: Seconds(300),
            room_ttl_closed_secs: Seconds(15),
            room_max_age_secs: Seconds(3600),
            ice_ttl_secs: Seconds(600),
            max_body_bytes: 65_536,
            max_sdp_bytes: 20_480,
            max_candidate_bytes: 1024,
            max_candidates: 40,
            max_wrong_join_codes: 20,
            max_rooms: 250_000,
            max_memory_bytes: 512 * 1024 * 1024,
            creates_per_min: 5,
            joins_per_min: 10,
            joins_per_room_per_min: 10,
            misses_per_min: 60,
            max_room_writes_per_5m: 200,
            demo_stun_urls: Vec::new(),
            turnstile: TurnstileSettings::default(),
            jwt: jwt::Settings::default(),
        }
    }
}
