//! An owner's copies of its log's entries, from which it makes a checkpoint even if NATS has lost some.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::shard::{Budget, Share};

/// Every entry that the log should have. An entry that came when the node's budget was used up has no copy.
pub(super) struct Copies {
    entries: BTreeMap<u64, Option<(Bytes, Share)>>,
    budget: Budget,
}

impl Copies {
    pub(super) fn new(budget: Budget) -> Self {
        Self { entries: BTreeMap::new(), budget }
    }

    pub(super) fn add(&mut self, position: u64, message: Bytes) {
        self.entries.insert(position, self.budget.take(message.len()).ok().map(|share| (message, share)));
    }

    pub(super) fn contains(&self, position: u64) -> bool {
        self.entries.contains_key(&position)
    }

    pub(super) fn end(&self) -> u64 {
        self.entries.last_key_value().map_or(0, |(position, _)| *position)
    }

    pub(super) fn count_through(&self, position: u64) -> usize {
        self.entries.range(..=position).count()
    }

    pub(super) fn through(&self, position: u64) -> Vec<(u64, Option<Bytes>)> {
        let copy = |(position, copy): (&u64, &Option<(Bytes, Share)>)| {
            (*position, copy.as_ref().map(|(bytes, _)| bytes.clone()))
        };
        self.entries.range(..=position).map(copy).collect()
    }

    pub(super) fn trim(&mut self, through: u64) {
        self.entries = self.entries.split_off(&(through + 1));
    }
}
