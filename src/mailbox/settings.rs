//! The `mailbox` settings.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::outbound::Url;
use crate::settings::Seconds;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) auth: Auth,
    pub(super) freshness_secs: Seconds,
    pub(super) message_ttl_secs: Seconds,
    pub(super) delete_on_fetch: bool,
    pub(super) empty_fetch_is_ok: bool,
    pub(super) max_payload_bytes: usize,
    pub(super) default_page_messages: NonZeroUsize,
    pub(super) max_page_messages: NonZeroUsize,
    pub(super) max_page_bytes: usize,
    pub(super) max_recipients: usize,
    pub(super) max_devices_per_did: usize,
    pub(super) max_messages_per_mailbox: usize,
    pub(super) sender_quota_bytes: u64,
    pub(super) mailbox_quota_bytes: u64,
    pub(super) total_quota_bytes: usize,
    pub(super) sends_per_hour: u32,
    pub(super) fetches_per_hour: u32,
    pub(super) registrations_per_day: u32,
    pub(super) registrations_per_address_per_hour: u32,
    pub(super) requests_per_address_per_min: u32,
    pub(super) fcm: Fcm,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    Signed,
    /// The specification exactly as written, in which a device's id is enough to read its mail.
    Open,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fcm {
    pub(super) credentials_file: Option<PathBuf>,
    pub(super) endpoint: Url,
    pub(super) queue_length: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            auth: Auth::Signed,
            freshness_secs: Seconds(120),
            message_ttl_secs: Seconds(7 * 24 * 3600),
            delete_on_fetch: false,
            empty_fetch_is_ok: false,
            max_payload_bytes: 10 << 20,
            default_page_messages: NonZeroUsize::new(50).expect("it is not zero"),
            max_page_messages: NonZeroUsize::new(200).expect("it is not zero"),
            max_page_bytes: 10 << 20,
            max_recipients: 24,
            max_devices_per_did: 10,
            max_messages_per_mailbox: 20_000,
            sender_quota_bytes: 1 << 30,
            mailbox_quota_bytes: 4 << 30,
            total_quota_bytes: 100 << 30,
            sends_per_hour: 100,
            fetches_per_hour: 1000,
            registrations_per_day: 5,
            registrations_per_address_per_hour: 120,
            requests_per_address_per_min: 6000,
            fcm: Fcm {
                credentials_file: None,
                endpoint: Url("https://fcm.googleapis.com".into()),
                queue_length: 10_000,
            },
        }
    }
}
