//! The keys at a `jwks_url`, which are fetched on a thread of their own. A failure keeps the last good ones.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::Settings;
use super::keys::{Key, read_set};
use crate::outbound::Url;
use crate::shard::{Shard, Workers};
use crate::time::Monotonic;

/// The least time between two fetches for an unknown key, and the time after a failed fetch until the next.
const MIN_INTERVAL: Duration = Duration::from_secs(10);
/// Requests that may wait for a fetch.
const QUEUE: usize = 1024;
const MAX_BYTES: u64 = 1024 * 1024;

pub(super) struct RemoteKeys {
    pub(super) keys: ArcSwap<Vec<Key>>,
    url: Url,
    agent: ureq::Agent,
    worker: Workers,
    settings: Settings,
    schedule: Mutex<Schedule>,
}

#[derive(Default)]
struct Schedule {
    refresh_at: Monotonic,
    /// From when an unknown key may cause a fetch.
    on_demand_from: Monotonic,
    failures: usize,
}

impl RemoteKeys {
    pub(super) fn new(url: &Url, settings: &Settings) -> Result<Self> {
        let (keys, schedule) = Default::default();
        let worker = Workers::start("jwks", 1, QUEUE)?;
        Ok(Self { keys, url: url.clone(), agent: url.agent(), worker, settings: settings.clone(), schedule })
    }

    pub(super) fn failures(&self) -> usize {
        self.schedule.lock().failures
    }

    /// Starts a fetch if one is due, or is `forced`.
    pub(super) fn tend(&'static self, forced: bool) {
        let (mut schedule, now) = (self.schedule.lock(), Monotonic::now());
        if forced || schedule.refresh_at <= now {
            schedule.refresh_at = now + self.settings.jwks_refresh_secs.duration().max(2 * MIN_INTERVAL);
            self.worker.submit(|| self.refresh());
        }
    }

    /// Looks for a key that a token names. Callers that come during that fetch wait for it too.
    pub(super) async fn refresh_on_demand(&'static self, shard: &'static Shard) {
        let is_allowed = || self.schedule.lock().on_demand_from <= Monotonic::now();
        let fetch = move || {
            if is_allowed() {
                self.refresh();
                self.schedule.lock().on_demand_from = Monotonic::now() + MIN_INTERVAL;
            }
        };
        if is_allowed() {
            // With the queue full, the token is judged by the keys that there are.
            let _ = shard.offload(&self.worker, fetch).await;
        }
    }

    fn refresh(&self) {
        let fetched = self.fetch().map(|keys| self.keys.store(Arc::new(keys)));
        let (mut schedule, period) = (self.schedule.lock(), self.settings.jwks_refresh_secs.duration());
        schedule.refresh_at =
            Monotonic::now() + if fetched.is_ok() { period } else { period.min(MIN_INTERVAL) };
        if let Err(error) = fetched {
            schedule.failures += 1;
            tracing::warn!(kept = self.keys.load().len(), "cannot use the keys at jwks_url: {error:#}");
        }
    }

    fn fetch(&self) -> Result<Vec<Key>> {
        let mut reply = self.agent.get(&self.url.0).call()?;
        ensure!(reply.status().is_success(), "it answered {}", reply.status());
        read_set(&reply.body_mut().with_config().limit(MAX_BYTES).read_to_string()?, true, &self.settings)
    }
}
