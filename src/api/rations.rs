//! A budget of which no one client can take more than a part.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;

use super::{Client, Limits};
use crate::shard::{Budget, Share, Unavailable};

/// How many may wait for a turn at once, and for how long. Each of them polls.
const MAX_QUEUED: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(30);

/// Clients are hashed onto this many parts, so nothing is kept for an address.
const PARTS: usize = 1024;
/// A part is this fraction of the whole.
const SHARES: usize = 4;

pub(crate) struct Rations {
    whole: Budget,
    parts: Vec<Budget>,
    hasher: RandomState,
}

impl Rations {
    pub(crate) fn new(limit: usize, limits: &Limits) -> Self {
        let whole = Budget::new(limit);
        let parts = (0..PARTS).map(|_| whole.part(limits.cap(limit / SHARES))).collect();
        Self { whole, parts, hasher: RandomState::default() }
    }

    pub(super) fn of(&self, client: Client) -> &Budget {
        &self.parts[self.hasher.hash_one(client) as usize % PARTS]
    }

    pub(crate) fn used(&self) -> usize {
        self.whole.used()
    }
}

/// Rations that are waited for, in a queue that is rationed too.
pub(crate) struct Turns {
    bytes: Rations,
    queue: Rations,
}

impl Turns {
    pub(crate) fn new(bytes: usize, limits: &Limits) -> Self {
        Self { bytes: Rations::new(bytes, limits), queue: Rations::new(MAX_QUEUED, limits) }
    }

    pub(super) async fn wait(&self, client: Client, bytes: usize) -> Result<Share, Unavailable> {
        let _place = self.queue.of(client).take(1)?;
        self.bytes.of(client).wait_for(bytes, PATIENCE).await
    }

    pub(crate) fn used(&self) -> usize {
        self.bytes.used()
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.used()
    }
}
