//! Bulk data, and other work that is too large for a core.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use storage::Bulk;

use super::Shard;
use crate::shard::callbacks::promise;
use crate::shard::payloads::{InlinePayloads, LARGE_BYTES, PayloadStore};
use crate::shard::rules::{StoreUse, Unavailable};
use crate::shard::workers::Workers;

impl Shard {
    /// Whether changes that add data are refused for lack of room.
    pub(crate) fn is_full(&self) -> bool {
        self.backend().is_full()
    }

    pub(crate) fn store_use(&self) -> StoreUse {
        self.backend().store_use()
    }

    /// Reads bulk data. `None` means that its record has been deleted since the reference was given.
    pub(crate) async fn read(&self, bulk: Bulk) -> Result<Option<Bytes>, Unavailable> {
        self.backend().read(bulk).await
    }

    /// Reads several pieces at once.
    pub(crate) async fn read_all(
        &self,
        pieces: impl IntoIterator<Item = Bulk>,
    ) -> Vec<Result<Option<Bytes>, Unavailable>> {
        futures_util::future::join_all(pieces.into_iter().map(|bulk| self.backend().read(bulk))).await
    }

    /// Runs `work` on `size` bytes: here if that is little, and otherwise on a worker.
    pub(crate) async fn sized<T: Send + 'static>(
        &self,
        size: usize,
        work: impl FnOnce(&dyn PayloadStore) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        if size <= LARGE_BYTES {
            return Ok(work(&InlinePayloads));
        }
        let payloads = self.backend().payloads();
        Box::pin(self.offload_bulk(move || work(&*payloads))).await
    }

    pub(in crate::shard) async fn offload_bulk<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.offload(&self.all.bulk_workers, work).await
    }

    /// Runs `work` on one of `workers`. If it panics, so does the caller.
    pub(crate) async fn offload<T: Send + 'static>(
        &self,
        workers: &Workers,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let (fulfil, outcome) = promise::<std::thread::Result<T>>();
        let (caller, shards) = (self.expect(fulfil), self.all.clone());
        let key = caller.key;
        if !workers.submit(move || shards.reply(caller, catch_unwind(AssertUnwindSafe(work)))) {
            drop(self.callbacks.remove(key));
            return Err(Unavailable::Overloaded);
        }
        Ok(outcome.await.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
