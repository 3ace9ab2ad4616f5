//! The settings under `storage`.

use serde::{Deserialize, Serialize};

use crate::settings::{MIB, Seconds};

const COMPACTION_MEMORY: usize = 32 * 1024 * 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) segment_bytes: u64,
    pub(crate) quota_bytes: Option<u64>,
    /// The bulk data that one user of one protocol may have stored.
    pub(crate) user_quota_bytes: Option<u64>,
    pub(crate) min_free_bytes: u64,
    /// For bulk data, shared out among the cores.
    pub(crate) cache_bytes: u64,
    pub(crate) purge_interval_secs: Seconds,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            segment_bytes: 16 * MIB,
            quota_bytes: None,
            user_quota_bytes: None,
            min_free_bytes: 128 * MIB,
            cache_bytes: 16 * MIB,
            purge_interval_secs: Seconds(900),
        }
    }
}

impl Settings {
    /// For a store that is written through this many logs.
    pub(crate) fn options(&self, logs: usize) -> storage::Options {
        let Self { segment_bytes, quota_bytes, min_free_bytes, .. } = *self;
        storage::Options {
            logs,
            segment_bytes,
            quota_bytes,
            min_free_bytes,
            compaction_memory: COMPACTION_MEMORY,
            entropy: rand::random(),
        }
    }
}
