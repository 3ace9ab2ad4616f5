//! Bulk data on its way into a record.

use bytes::Bytes;
use storage::Payload;

use super::rules::Unavailable;

/// Work on more bytes than this would keep a core from its other connections for too long.
pub(crate) const LARGE_BYTES: usize = 256 * 1024;

/// Makes bulk data ready for a record. It may block, unless it is [`InlinePayloads`].
pub(crate) trait PayloadStore: Send + Sync {
    fn keep(&self, data: Bytes) -> Result<Payload, Unavailable>;
}

/// Keeps all bulk data in its record.
pub(crate) struct InlinePayloads;

impl PayloadStore for InlinePayloads {
    fn keep(&self, data: Bytes) -> Result<Payload, Unavailable> {
        Ok(Payload::Inline(data))
    }
}
