//! How much JetStream will store, and how much of that the cluster may fill.

use anyhow::{Context, Result, bail};
use async_nats::jetstream::stream::{Info, StorageType};
use futures_util::TryStreamExt;
use serde_json::Value;

use super::Nats;

/// The smallest and the largest limit that are looked for.
const RANGE: (u64, u64) = (1 << 24, 1 << 50);
/// JetStream's codes for subjects that overlap, and for a size that the server, the account or one stream may not have.
const OVERLAP: u64 = 10065;
const TOO_LARGE: [u64; 4] = [10002, 10023, 10047, 10122];
/// More than eight compactions on each of a few nodes write before they remove anything.
const AMPLE_RESERVE: u64 = 4 << 30;
/// The log, the objects and the bucket.
const OWN_STREAMS: u64 = 3;

/// The most that JetStream will store in one replica.
#[derive(Clone, Copy)]
pub(in crate::cluster) struct Limit {
    pub(in crate::cluster) bytes: u64,
    /// It is the server's or the account's, and not a stream's own, so other streams draw on it too.
    is_shared: bool,
}

impl Limit {
    fn taken_by_others(self, usage: &Usage) -> u64 {
        if self.is_shared { usage.others } else { 0 }
    }

    /// How much may be stored before new data is refused. At the limit NATS takes no write at all, so the rest is kept for
    /// the roster, deletions and compaction. In a small store, one compaction may copy everything.
    pub(in crate::cluster) fn capacity(self, usage: &Usage) -> u64 {
        let reserve = (self.bytes / 5).max(AMPLE_RESERVE).min(self.bytes / 5 * 3);
        (self.bytes - reserve).saturating_sub(self.taken_by_others(usage)).max(1)
    }

    /// How much more NATS would take.
    pub(in crate::cluster) fn room(self, usage: &Usage) -> u64 {
        self.bytes.saturating_sub(usage.logs + usage.objects + self.taken_by_others(usage))
    }
}

/// The bytes in one replica.
pub(in crate::cluster) struct Usage {
    pub(in crate::cluster) logs: u64,
    pub(in crate::cluster) objects: u64,
    /// In the account's other streams, as if one server had them all.
    others: u64,
}

impl Nats {
    async fn api(&self, request: &str, body: &Value) -> Result<Value> {
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        let reply = self.client.request(format!("$JS.API.{request}"), payload.into());
        Ok(serde_json::from_slice(&tokio::time::timeout(super::REQUEST_TIMEOUT, reply).await??.payload)?)
    }

    pub(in crate::cluster) async fn usage(&self) -> Result<Usage> {
        let (log, objects) = (self.log.get_info().await?, self.objects.get_info().await?.state.bytes);
        let account = self.api("INFO", &Value::Null).await?;
        // An account's limit counts every replica. A server's counts those that it has, which takes a list to find.
        let each = account["storage"].as_u64().unwrap_or(0) / log.config.num_replicas.max(1) as u64;
        let mut others = each.saturating_sub(log.state.bytes + objects);
        if account["streams"].as_u64() > Some(OWN_STREAMS) {
            others = others.max(self.bytes_of_other_streams().await.unwrap_or(0));
        }
        Ok(Usage { logs: log.state.bytes, objects, others })
    }

    async fn bytes_of_other_streams(&self) -> Result<u64> {
        let own = ["", "OBJ_", "KV_"].map(|prefix| format!("{prefix}{}", self.name));
        let streams: Vec<_> = self.jetstream.streams().try_collect().await?;
        let counts =
            |stream: &&Info| stream.config.storage == StorageType::File && !own.contains(&stream.config.name);
        Ok(streams.iter().filter(counts).map(|stream| stream.state.bytes).sum())
    }

    /// The least of the server's `max_file_store` and the account's limits, to within one percent.
    ///
    /// Only the system account is told the server's limit. But JetStream checks the size that a change to a stream asks
    /// for before it checks the subjects. So a change that would give the bucket a log's subject is always refused, and the
    /// reason says whether that size would fit.
    pub(in crate::cluster) async fn limit(&self) -> Result<Limit> {
        let given =
            [self.log.get_info().await?, self.objects.get_info().await?].map(|info| info.config.max_bytes);
        if let Some(least) = given.into_iter().filter(|bytes| *bytes > 0).min() {
            return Ok(Limit { bytes: least as u64, is_shared: false });
        }
        let stream = format!("KV_{}", self.name);
        let mut config = self.api(&format!("STREAM.INFO.{stream}"), &Value::Null).await?["config"].take();
        let subjects = config["subjects"].as_array_mut().context("NATS did not describe the bucket")?;
        subjects.push(format!("{}.log.0", self.name).into());
        let (mut fits, mut too_large) = RANGE;
        while too_large - fits > fits / 100 {
            let size = (fits as f64 * too_large as f64).sqrt() as u64;
            config["max_bytes"] = size.into();
            let error = self.api(&format!("STREAM.UPDATE.{stream}"), &config).await?["error"].take();
            match error["err_code"].as_u64() {
                Some(OVERLAP) => fits = size,
                Some(code) if TOO_LARGE.contains(&code) => too_large = size,
                _ => bail!("NATS answered {}", error["description"]),
            }
        }
        Ok(Limit { bytes: fits, is_shared: true })
    }
}
