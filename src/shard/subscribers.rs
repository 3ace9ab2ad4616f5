//! One core's subscribers, by topic.
//!
//! A partition knows only which cores listen to a topic. So an event crosses to each core once,
//! and that core hands it to its own subscribers.

use std::rc::Rc;

use foldhash::HashMap;
use slab::Slab;

use super::rules::{Event, Topic};

/// A subscriber. Its methods may not wait, call the shard or unsubscribe.
pub(crate) trait Sink {
    fn receive(self: Rc<Self>, event: &Event);

    /// In a cluster: some events may have been lost. Commands that are sent from now on will deliver theirs.
    fn events_lost(self: Rc<Self>);

    /// In a cluster: the node has long been cut off, and its client would be better off with another.
    fn abandon(self: Rc<Self>) {}
}

/// A core's subscribers to one topic.
pub(crate) struct Channel {
    pub(crate) topic: Topic,
    /// Reads an event that has come from another node.
    pub(crate) unpack: fn(&[u8]) -> Option<Event>,
    pub(super) sinks: Slab<Rc<dyn Sink>>,
}

impl Channel {
    pub(crate) fn sinks(&self) -> impl Iterator<Item = Rc<dyn Sink>> {
        self.sinks.iter().map(|(_, sink)| sink.clone())
    }

    pub(crate) fn deliver(&self, event: &Event) {
        self.sinks().for_each(|sink| sink.receive(event));
    }
}

#[derive(Default)]
pub(super) struct Subscribers {
    pub(super) by_topic: HashMap<Topic, u64>,
    pub(super) channels: HashMap<u64, Channel>,
    /// Numbers are never reused, so that an event on its way to a closed channel reaches no other.
    pub(super) last_channel: u64,
}
