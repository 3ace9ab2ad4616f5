//! A node's cache of the bulk data that it has fetched from NATS.

use bytes::Bytes;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::Semaphore;

const FETCHES_AT_ONCE: usize = 16;
/// The overhead of a cache entry, and the size of a typical one.
const ENTRY_BYTES: (u64, u64) = (128, 16 * 1024);

/// What is cached. None of these ever changes once it is written.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cached {
    /// The records of the log's entry at this position.
    Batch(u64),
    /// Which chunks the object with this id has.
    Layout(u64),
    /// The chunk with this sequence number.
    Chunk(u64),
}

#[derive(Clone)]
struct BySize;

impl Weighter<Cached, Bytes> for BySize {
    fn weight(&self, _: &Cached, bytes: &Bytes) -> u64 {
        ENTRY_BYTES.0 + bytes.len() as u64
    }
}

pub(super) struct BulkCache {
    cache: Cache<Cached, Bytes, BySize>,
    fetches: Semaphore,
}

impl BulkCache {
    pub(super) fn new(cache_bytes: u64) -> Self {
        let mut options = OptionsBuilder::new();
        options
            .shards(1)
            .weight_capacity(cache_bytes)
            .estimated_items_capacity((cache_bytes / ENTRY_BYTES.1) as usize);
        let options = options.build().expect("both capacities are given");
        let cache =
            Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default());
        Self { cache, fetches: Semaphore::new(FETCHES_AT_ONCE) }
    }

    /// Readers that want the same thing at once share one `fetch`.
    pub(super) async fn get(
        &self,
        key: Cached,
        fetch: impl Future<Output = anyhow::Result<Bytes>>,
    ) -> anyhow::Result<Bytes> {
        let in_turn = async {
            let _turn = self.fetches.acquire().await;
            fetch.await
        };
        self.cache.get_or_insert_async(&key, in_turn).await
    }
}
