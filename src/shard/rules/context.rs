//! All that a rule can know of the world, and all that it can do to it.

use std::sync::Arc;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;
use storage::{Batch, Bulk, Cursor, Payload, Value};
use uuid::Uuid;

use super::{
    AddressedFollowUp, Event, FollowUp, Listener, Listeners, Partition, Placement, Protocol, Unavailable,
    Wire,
};
use crate::memory;
use crate::time::{Monotonic, Timestamp};

/// How much is stored, and how much could be.
#[derive(Clone, Copy)]
pub(crate) struct StoreUse {
    pub(crate) used: u64,
    pub(crate) capacity: u64,
}

impl StoreUse {
    /// The setting that the store's capacity is reported under, though the disk may be what limits it.
    pub(crate) const SETTING: &str = "storage.quota_bytes";
    #[cfg(any(test, feature = "bench"))]
    pub(crate) const EMPTY: Self = Self { used: 0, capacity: u64::MAX };

    pub(crate) fn reaches_percent(self, percent: u8) -> bool {
        u128::from(self.used) * 100 >= u128::from(self.capacity) * u128::from(percent)
    }
}

impl From<&storage::Store> for StoreUse {
    fn from(store: &storage::Store) -> Self {
        Self { used: store.size(), capacity: store.capacity() }
    }
}

/// What a rule may ask of the place where its partition lives.
pub(crate) trait Environment {
    /// Whether changes that add data are refused for lack of room.
    fn is_full(&self) -> bool;

    /// Whether what little room is left is kept for deletions.
    fn has_room_only_to_delete(&self) -> bool {
        false
    }

    fn store_use(&self) -> StoreUse;

    /// If there are other nodes, has all nodes apply `update` with the partition's next commit, and returns `true`.
    fn broadcast(&self, partition: Partition, update: Box<dyn FnOnce() -> TableUpdate + '_>) -> bool;
}

/// A change to a table of which every node keeps a copy.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct TableUpdate {
    protocol: Protocol,
    body: Bytes,
}

impl TableUpdate {
    /// The change, if it is from `protocol`.
    pub(crate) fn open<T: Wire>(&self, protocol: Protocol) -> Option<T> {
        (self.protocol == protocol).then(|| T::unpack(&self.body))?
    }
}

/// What a rule leaves to be done once its records are durable, in this order.
#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) hooks: Vec<Box<dyn FnOnce()>>,
    pub(crate) follow_ups: Vec<AddressedFollowUp>,
    pub(crate) events: Vec<(Listener, Event)>,
}

/// The context that one rule runs in. Its records become durable together, and nothing else that
/// it does is seen before they have.
pub(crate) struct Cx<'a> {
    pub(crate) now: Timestamp,
    /// What stored data is destroyed by. It is behind `now` after the clock has leapt ahead.
    pub(crate) trusted_now: Timestamp,
    /// What rates go by.
    pub(crate) monotonic: Monotonic,
    pub(crate) partition: Partition,
    pub(crate) rng: &'a mut StdRng,
    pub(in crate::shard) protocol: Protocol,
    pub(in crate::shard) environment: &'a dyn Environment,
    pub(in crate::shard) placement: &'a Placement,
    pub(in crate::shard) batch: &'a mut Batch,
    pub(in crate::shard) cursor: &'a mut Cursor,
    pub(in crate::shard) listeners: &'a Listeners,
    /// The rule has sent a [`TableUpdate`], so its reply waits for a commit even if it stored nothing.
    pub(in crate::shard) has_broadcast: bool,
    pub(in crate::shard) effects: Effects,
}

impl Cx<'_> {
    /// Stores `value` under `key`, until it is replaced or deleted.
    pub(crate) fn put<T: Value>(&mut self, key: &[u8], value: &T) {
        self.batch.put(self.cursor, key, value, None);
    }

    /// Stores `value` under `key`, or with `None` deletes what is there.
    pub(crate) fn set<T: Value>(&mut self, key: &[u8], value: Option<&T>) {
        match value {
            Some(value) => self.put(key, value),
            None => self.delete::<T>(key),
        }
    }

    /// Fails if the store or the memory is full. For a rule that only sometimes adds data.
    pub(crate) fn check_room(&self) -> Result<(), Unavailable> {
        match () {
            _ if self.environment.is_full() => Err(Unavailable::Full),
            _ if memory::is_short() => Err(Unavailable::NoMemory),
            _ => Ok(()),
        }
    }

    /// Fails if even the disk's reserve is running out. For a rule that overwrites or that readers need, and so goes
    /// on in a full store, but that frees nothing.
    pub(crate) fn check_reserve(&self) -> Result<(), Unavailable> {
        if self.environment.has_room_only_to_delete() { Err(Unavailable::Full) } else { Ok(()) }
    }

    pub(crate) fn store_use(&self) -> StoreUse {
        self.environment.store_use()
    }

    /// Stores a value that needs no delete: compaction drops it once `expires` has passed.
    pub(crate) fn put_until<T: Value>(&mut self, key: &[u8], value: &T, expires: Timestamp) {
        self.batch.put(self.cursor, key, value, Some(expires.0));
    }

    /// Stores a value with bulk data, which stays on disk for as long as the value does.
    pub(crate) fn attach<T: Value>(&mut self, key: &[u8], value: &T, payload: Payload) -> Bulk {
        self.batch.attach(self.cursor, key, value, payload)
    }

    pub(crate) fn delete<T: Value>(&mut self, key: &[u8]) {
        self.batch.delete::<T>(self.cursor, key);
    }

    /// Has `message` applied in partition `to`, before the reply, and even after a crash. It goes
    /// to the protocol that its tag names, unless that is turned off.
    pub(crate) fn follow_up<T: Value>(&mut self, to: Partition, message: &T) {
        let (follow_up, seq) = (FollowUp::new(to, message), self.cursor.seq() + 1);
        self.put(&FollowUp::key(self.protocol, seq), &follow_up);
        self.send(follow_up, Some(seq));
    }

    /// As [`Cx::follow_up`], for a change that is only in memory. It is not stored, so a crash loses it.
    pub(crate) fn follow_up_in_memory<T: Value>(&mut self, to: Partition, message: &T) {
        self.send(FollowUp::new(to, message), None);
    }

    fn send(&mut self, follow_up: FollowUp, seq: Option<u64>) {
        self.effects.follow_ups.push(AddressedFollowUp {
            protocol: self.protocol,
            from: self.partition,
            seq,
            follow_up,
        });
    }

    /// A number that is higher than that of any record so far in this partition.
    pub(crate) fn serial(&self) -> u64 {
        self.cursor.seq() + 1
    }

    /// Sends an event to the subscribers of `topic`. It is made only if there are any.
    pub(crate) fn publish(&mut self, topic: &[u8], event: impl FnOnce() -> Event) {
        if let Some(listeners) = self.listeners.get(topic) {
            let event = event();
            self.effects.events.extend(listeners.iter().map(|&listener| (listener, event.clone())));
        }
    }

    pub(crate) fn has_listeners(&self, topic: &[u8]) -> bool {
        self.listeners.contains_key(topic)
    }

    /// Has the long polls on `topic` look again.
    pub(crate) fn notify(&mut self, topic: &[u8]) {
        self.publish(topic, || Arc::new(()));
    }

    /// Changes a table that all cores read, before the reply. One server runs `update`. In a cluster,
    /// every node is sent `change` instead.
    pub(crate) fn share<T: Wire>(&mut self, change: impl FnOnce() -> T, update: impl FnOnce() + 'static) {
        if !self.broadcast(|| change().pack()) {
            self.effects.hooks.push(Box::new(update));
        }
    }

    /// As [`Cx::share`], where one server's update is to `apply` that same change.
    pub(crate) fn share_change<T: Wire + 'static>(&mut self, change: T, apply: impl FnOnce(T) + 'static) {
        if !self.broadcast(|| change.pack()) {
            self.effects.hooks.push(Box::new(|| apply(change)));
        }
    }

    /// Tells a cluster's nodes of a change that one server's cores already see, because they share its memory.
    pub(crate) fn announce<T: Wire>(&mut self, change: impl FnOnce() -> T) {
        self.broadcast(|| change().pack());
    }

    fn broadcast(&mut self, body: impl FnOnce() -> Bytes) -> bool {
        let protocol = self.protocol;
        let is_sent =
            self.environment.broadcast(self.partition, Box::new(|| TableUpdate { protocol, body: body() }));
        self.has_broadcast |= is_sent;
        is_sent
    }

    /// The partition of a key that a client chose.
    pub(crate) fn place(&self, key: &[u8]) -> Partition {
        self.placement.of(key)
    }

    /// A version 4 UUID that says which partition it is from.
    pub(crate) fn mint(&mut self) -> Uuid {
        let mut bytes: [u8; 16] = self.rng.random();
        bytes[0] = self.partition.0;
        uuid::Builder::from_random_bytes(bytes).into_uuid()
    }
}
