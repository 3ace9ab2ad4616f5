//! Follow-ups on their way to another node, where they can be lost or overtaken.
//!
//! A receiver ignores any follow-up older than the last that it applied. So each partition has one
//! batch in flight to each other, which starts at the oldest that is unconfirmed and is repeated whole.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use foldhash::HashMap;

use crate::shard::{AddressedFollowUp, Countdown, Partition};

const FOLLOW_UPS_PER_BATCH: usize = 256;
/// With this many waiting, a partition refuses commands that add data.
const MAX_WAITING: usize = 16_384;

/// One partition's follow-ups, in a queue for each receiver.
#[derive(Default)]
pub(super) struct Outbox {
    queues: RefCell<HashMap<Partition, VecDeque<(AddressedFollowUp, Countdown)>>>,
    waiting: Cell<usize>,
}

impl Outbox {
    pub(super) fn is_full(&self) -> bool {
        self.waiting.get() >= MAX_WAITING
    }

    /// Queues a follow-up, and returns `true` if that opened a queue. The caller must then send from it
    /// until it closes it.
    pub(super) fn push(&self, follow_up: AddressedFollowUp, applied: Countdown) -> bool {
        self.waiting.update(|waiting| waiting + 1);
        let mut queues = self.queues.borrow_mut();
        let is_new = !queues.contains_key(&follow_up.to());
        queues.entry(follow_up.to()).or_default().push_back((follow_up, applied));
        is_new
    }

    pub(super) fn next_batch(&self, to: Partition) -> Vec<AddressedFollowUp> {
        self.queues.borrow()[&to]
            .iter()
            .take(FOLLOW_UPS_PER_BATCH)
            .map(|(follow_up, _)| follow_up.clone())
            .collect()
    }

    /// Removes the oldest `count` follow-ups, which have been confirmed.
    pub(super) fn take(&self, to: Partition, count: usize) -> Vec<(AddressedFollowUp, Countdown)> {
        self.waiting.update(|waiting| waiting - count);
        self.queues
            .borrow_mut()
            .get_mut(&to)
            .expect("only its sender closes a queue")
            .drain(..count)
            .collect()
    }

    pub(super) fn close(&self, to: Partition) {
        self.queues.borrow_mut().remove(&to);
    }
}
