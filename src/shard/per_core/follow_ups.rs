//! Sends, applies and confirms follow-ups. The backend carries them between partitions.

use super::Shard;
use crate::shard::callbacks::Countdown;
use crate::shard::rules::{AddressedFollowUp, Cx, FollowUp, Machine, Partition, Protocol, Unavailable};

impl Shard {
    /// Takes the follow-ups that this core's partitions had not finished when they last ran, oldest first.
    pub(crate) fn take_unconfirmed(&self) -> Vec<AddressedFollowUp> {
        let (partitions, mut found) = (&mut self.owned.borrow_mut().partitions, Vec::new());
        for (from, protocol) in partitions.select(|slot| !slot.follow_ups.unconfirmed.is_empty()) {
            let unconfirmed = std::mem::take(&mut partitions.slot(from, protocol).0.follow_ups.unconfirmed);
            let address = |(seq, follow_up)| AddressedFollowUp { protocol, from, seq: Some(seq), follow_up };
            found.extend(unconfirmed.into_iter().map(address));
        }
        found.sort_by_key(|follow_up| follow_up.seq);
        found
    }

    /// Sends follow-ups that are durable here, and calls `done` when their effects are durable too.
    pub(crate) fn send_follow_ups(&self, follow_ups: Vec<AddressedFollowUp>, done: impl FnOnce() + 'static) {
        if follow_ups.is_empty() {
            return done();
        }
        let applied = Countdown::new(follow_ups.len(), done);
        follow_ups
            .into_iter()
            .for_each(|follow_up| self.backend().send_follow_up(follow_up, applied.clone()));
    }

    /// Applies a follow-up unless it is a repeat, and calls `confirm` when its effect is durable, or the log has stalled.
    pub(crate) fn apply_follow_up(
        &'static self,
        arrival: &AddressedFollowUp,
        confirm: impl FnOnce(Result<(), Unavailable>) + 'static,
    ) {
        let (to, follow_up) = (arrival.to(), &arrival.follow_up);
        let receiver = self
            .owned
            .borrow_mut()
            .partitions
            .hosted(to, follow_up.tag.protocol)
            .map(|slot| (slot.protocol, slot.follow_ups.is_new(arrival)));
        let Some((protocol, is_new)) = receiver else { return confirm(Ok(())) };
        let apply = |machine: &mut dyn Machine, cx: &mut Cx<'_>| {
            if is_new {
                machine
                    .follow(follow_up, cx)
                    .expect("a protocol reads the follow-ups that are written for it");
                arrival.receipt(protocol).iter().for_each(|(key, receipt)| cx.put(key, receipt));
            }
        };
        self.run(to, protocol, apply, confirm);
    }

    /// Deletes a follow-up that has been confirmed, if it was stored.
    pub(crate) fn forget_follow_up(&'static self, from: Partition, protocol: Protocol, seq: Option<u64>) {
        if let Some(seq) = seq {
            self.run(from, protocol, |_, cx| cx.delete::<FollowUp>(&FollowUp::key(protocol, seq)), drop);
        }
    }
}
