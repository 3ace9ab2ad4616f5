//! The mailbox's own health check and figures.

use serde::Serialize;

use super::{Api, Reply};
use crate::api::{Request, reply};
use crate::mailbox::error::Error;
use crate::mailbox::state::{Count, Counts};
use crate::time::Timestamp;

#[derive(Serialize)]
struct Health {
    status: &'static str,
    version: &'static str,
    timestamp: Timestamp,
    db_status: &'static str,
}

#[derive(Serialize)]
struct Metrics {
    total_devices: u64,
    active_devices_24h: u64,
    total_messages: u64,
    messages_24h: u64,
    avg_message_size_kb: f64,
    db_size_mb: f64,
}

impl Api {
    /// A store that fails stops the process, so `db_status` has no value for a failed store.
    pub(super) async fn health(&self, _: Request) -> Reply {
        let (status, db_status) = match () {
            _ if self.shard.is_cut_off() => ("degraded", "disconnected"),
            _ if self.shard.is_full() => ("degraded", "full"),
            _ => ("ok", "connected"),
        };
        Ok(reply::ok(&Health {
            status,
            version: env!("CARGO_PKG_VERSION"),
            timestamp: Timestamp::now(),
            db_status,
        }))
    }

    pub(super) async fn metrics(&self, request: Request) -> Reply {
        if !request.is_admin() {
            return Err(Error::NotAdmin);
        }
        let counts = self.shard.gather(Count).await?;
        let sum = |figure: fn(&Counts) -> u64| counts.iter().map(figure).sum::<u64>();
        let total_messages = sum(|counts| counts.messages);
        Ok(reply::ok(&Metrics {
            total_devices: sum(|counts| counts.devices),
            active_devices_24h: sum(|counts| counts.devices_today),
            total_messages,
            messages_24h: sum(|counts| counts.messages_today),
            avg_message_size_kb: sum(|counts| counts.message_bytes) as f64
                / total_messages.max(1) as f64
                / 1024.0,
            db_size_mb: self.shard.store_use().used as f64 / (1024.0 * 1024.0),
        }))
    }
}
