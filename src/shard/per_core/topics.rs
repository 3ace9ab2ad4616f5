//! Subscriptions to a partition's events.

use std::rc::Rc;
use std::sync::Arc;

use slab::Slab;

use super::Shard;
use crate::shard::rules::{AnyEvent, Event, Listener, Machine, Partition, Topic, Wire};
use crate::shard::subscribers::{Channel, Sink, Subscribers};

/// Ends when it is dropped.
pub(crate) struct Subscription {
    shard: &'static Shard,
    channel: u64,
    key: usize,
}

impl Shard {
    /// Hands `sink` the events, of type `E`, of every command that runs after any that this core
    /// sends later. It may get some earlier ones too.
    pub(crate) fn subscribe<M: Machine, E: AnyEvent + Wire>(
        &'static self,
        partition: Partition,
        name: &[u8],
        sink: Rc<dyn Sink>,
    ) -> Subscription {
        let topic = Topic { protocol: M::protocol(), partition, name: name.into() };
        let Subscribers { by_topic, channels, last_channel } = &mut *self.subscribers.borrow_mut();
        let channel = *by_topic.entry(topic.clone()).or_insert_with(|| {
            *last_channel += 1;
            self.backend().set_listener(topic.clone(), self.listener(*last_channel), true);
            *last_channel
        });
        let unpack = |packed: &[u8]| Some(Arc::new(E::unpack(packed)?) as Event);
        let new = || Channel { topic, unpack, sinks: Slab::with_capacity(1) };
        Subscription {
            shard: self,
            channel,
            key: channels.entry(channel).or_insert_with(new).sinks.insert(sink),
        }
    }

    fn listener(&self, channel: u64) -> Listener {
        Listener { remote: None, core: self.core, channel }
    }

    /// Visits the channel that `listener` names, unless it has been closed.
    pub(crate) fn with_channel(&self, listener: Listener, visit: impl FnOnce(&Channel)) {
        self.subscribers.borrow().channels.get(&listener.channel).map(visit).unwrap_or_default();
    }

    pub(crate) fn each_channel(&self, visit: impl Fn(Listener, &Channel)) {
        self.subscribers
            .borrow()
            .channels
            .iter()
            .for_each(|(&number, channel)| visit(self.listener(number), channel));
    }

    /// Adds a listener to a topic of one of this core's partitions, or with `false` removes it.
    pub(crate) fn set_listener(&self, topic: &Topic, listener: Listener, is_wanted: bool) {
        let partitions = &mut self.owned.borrow_mut().partitions;
        let Some(slot) = partitions.hosted(topic.partition, topic.protocol as u8) else { return };
        let listeners = slot.listeners.entry(topic.name.clone()).or_insert_with(|| Vec::with_capacity(1));
        listeners.retain(|other| *other != listener);
        listeners.extend(is_wanted.then_some(listener));
        if listeners.is_empty() {
            slot.listeners.remove(&topic.name);
        }
    }

    /// Keeps only the listeners that are wanted, in all of this core's partitions.
    pub(crate) fn retain_listeners(&self, is_wanted: impl Fn(&Listener) -> bool) {
        for topics in self.owned.borrow_mut().partitions.listeners() {
            topics.retain(|_, listeners| {
                listeners.retain(&is_wanted);
                !listeners.is_empty()
            });
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscribers = self.shard.subscribers.borrow_mut();
        let Channel { sinks, .. } =
            subscribers.channels.get_mut(&self.channel).expect("a channel outlives its subscriptions");
        let _sink = sinks.remove(self.key);
        if sinks.is_empty()
            && let Some(Channel { topic, .. }) = subscribers.channels.remove(&self.channel)
        {
            subscribers.by_topic.remove(&topic);
            self.shard.backend().set_listener(topic, self.shard.listener(self.channel), false);
        }
        drop(subscribers);
    }
}
