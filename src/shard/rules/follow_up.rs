//! Effects on other partitions, applied exactly once and in order.
//!
//! The sender stores a follow-up with the change that caused it, and deletes it when the receiver
//! has made its effect durable. After a crash it is sent again. The receiver stores the number of
//! the last one that it applied from each sender, and so knows a repeat.

use std::collections::BTreeMap;

use foldhash::HashMap;
use rkyv::{Archive, Deserialize, Serialize};
use storage::{Record, Rejected, Tag, Value};

use super::{Partition, Protocol, stored};

/// A message for another partition. It is a released format.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct FollowUp {
    to: u8,
    pub(crate) tag: Tag,
    message: Vec<u8>,
}

/// The number of the last follow-up applied from one sender. It is a released format.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Received {
    seq: u64,
}

stored!(Shard: FollowUp = (1, 1), Received = (2, 1));

impl FollowUp {
    pub(super) fn new<T: Value>(to: Partition, message: &T) -> Self {
        Self { to: to.0, tag: T::TAG, message: storage::encode(message, Vec::new()) }
    }

    /// Its key in the sender's partition.
    pub(crate) fn key(sender: Protocol, seq: u64) -> [u8; 9] {
        let mut key = [sender as u8; 9];
        key[1..].copy_from_slice(&seq.to_be_bytes());
        key
    }

    /// The message, whose type [`FollowUp::tag`] gives.
    pub(crate) fn open<T: Value>(&self) -> Result<T, Rejected> {
        storage::decode(&self.message)
    }
}

/// A follow-up on its way, with its sender.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct AddressedFollowUp {
    pub(crate) protocol: Protocol,
    pub(crate) from: Partition,
    /// Its number in the sender's log, if it is stored there.
    pub(crate) seq: Option<u64>,
    pub(crate) follow_up: FollowUp,
}

impl AddressedFollowUp {
    pub(crate) fn to(&self) -> Partition {
        Partition(self.follow_up.to)
    }

    /// The key and the value by which a receiver of this protocol will know a repeat.
    pub(crate) fn receipt(&self, receiver: Protocol) -> Option<([u8; 2], Received)> {
        self.seq.map(|seq| ([receiver as u8, self.from.0], Received { seq }))
    }
}

/// What one protocol in one partition remembers of follow-ups.
#[derive(Default)]
pub(crate) struct FollowUpState {
    /// Those that it sent before the last stop, and that recovery found unconfirmed.
    pub(crate) unconfirmed: BTreeMap<u64, FollowUp>,
    received: HashMap<Partition, u64>,
}

impl FollowUpState {
    /// Notes an arrival, and says whether it is the first of that follow-up.
    pub(crate) fn is_new(&mut self, arrival: &AddressedFollowUp) -> bool {
        let last = self.received.entry(arrival.from).or_default();
        arrival.seq.is_none_or(|seq| std::mem::replace(last, seq.max(*last)) < seq)
    }

    pub(crate) fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        match record.tag {
            FollowUp::TAG => {
                let [_, seq @ ..] = record.fixed_key::<9>()?;
                match record.decode()? {
                    Some(follow_up) => self.unconfirmed.insert(u64::from_be_bytes(seq), follow_up),
                    None => self.unconfirmed.remove(&u64::from_be_bytes(seq)),
                };
            }
            Received::TAG => {
                let [_, from] = record.fixed_key()?;
                self.received.extend(record.decode()?.map(|Received { seq }| (Partition(from), seq)));
            }
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }
}
