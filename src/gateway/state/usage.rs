//! About how many bytes of a conversation's messages each user has sent.
//!
//! A message's sender is not kept in memory. So when old messages are deleted, every user's figure shrinks in the same
//! proportion. A figure is stored only when it has moved by an eighth, which spares nearly every send a record.

use foldhash::HashMap;

use super::Rules;
use crate::api::Holding;
use crate::gateway::records::Usage;
use crate::gateway::wire::Id;
use crate::shard::{Cx, Protocol, key};

/// A smaller change is never stored.
const MIN_STEP: u64 = 4096;

struct Sender {
    holding: Holding,
    stored: u64,
}

impl Sender {
    fn set(&mut self, bytes: u64, conv_id: &str, user: &str, cx: &mut Cx<'_>) {
        self.holding.set(bytes);
        if bytes.abs_diff(self.stored) > MIN_STEP.max(self.stored / 8) || (bytes == 0 && self.stored > 0) {
            cx.set(&key(&[conv_id, user], None), (bytes > 0).then_some(&Usage(bytes)));
            self.stored = bytes;
        }
    }
}

#[derive(Default)]
pub(super) struct Senders(HashMap<Id, Sender>);

impl Senders {
    pub(super) fn keep(&mut self, user: Id, usage: Option<Usage>, rules: &Rules) {
        self.0.remove(&user);
        if let Some(Usage(stored)) = usage {
            let mut holding = rules.user_storage.holding(Protocol::Gateway, user.as_bytes());
            holding.set(stored);
            self.0.insert(user, Sender { holding, stored });
        }
    }

    pub(super) fn add(&mut self, conv_id: &str, user: Id, bytes: usize, rules: &Rules, cx: &mut Cx<'_>) {
        let new =
            || Sender { holding: rules.user_storage.holding(Protocol::Gateway, user.as_bytes()), stored: 0 };
        let sender = self.0.entry(user.clone()).or_insert_with(new);
        sender.set(sender.holding.bytes() + bytes as u64, conv_id, &user, cx);
    }

    /// Notes that the conversation has gone from `before` bytes to `after`.
    pub(super) fn shrink(&mut self, conv_id: &str, before: u64, after: u64, cx: &mut Cx<'_>) {
        self.0.retain(|user, sender| {
            let bytes = (u128::from(sender.holding.bytes()) * u128::from(after))
                .checked_div(before.into())
                .unwrap_or(0);
            sender.set(bytes as u64, conv_id, user, cx);
            bytes > 0
        });
    }
}
