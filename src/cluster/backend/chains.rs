//! Batches of follow-ups that have been applied here, and have caused further follow-ups that are not finished.
//!
//! A batch is confirmed as soon as it is durable, since those further follow-ups may be queued behind it. Its sender then
//! waits for the rest of the chain with a second request, which holds up no queue.

use std::cell::RefCell;

use bytes::Bytes;
use foldhash::HashMap;

use crate::cluster::channel::Requester;
use crate::cluster::messages::RemoteReply;

/// One partition's unfinished chains by their ids, each with its sender once that has asked.
#[derive(Default)]
pub(super) struct Chains(RefCell<HashMap<u64, Option<Requester>>>);

impl Chains {
    /// The id is random, since the partition's next owner may be asked for it.
    pub(super) fn begin(&self) -> u64 {
        let id = rand::random();
        self.0.borrow_mut().insert(id, None);
        id
    }

    pub(super) fn is_unfinished(&self, id: u64) -> bool {
        self.0.borrow().contains_key(&id)
    }

    pub(super) fn finish(&self, id: u64) {
        if let Some(Some(requester)) = self.0.borrow_mut().remove(&id) {
            requester.reply(RemoteReply::Done(Bytes::new()));
        }
    }

    pub(super) fn reply_when_finished(&self, id: u64, requester: Requester) {
        match self.0.borrow_mut().get_mut(&id) {
            Some(waiting) => *waiting = Some(requester),
            None => requester.reply(RemoteReply::Done(Bytes::new())),
        }
    }
}
