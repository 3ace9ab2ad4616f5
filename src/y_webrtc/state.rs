//! One partition's topics, and the sockets that are subscribed to each.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use rkyv::{Archive, Deserialize, Serialize};
use storage::{Record, Rejected};

#[cfg(feature = "next-release")]
use super::next_release::Newer;
use super::settings::Settings;
use super::wire::{self, Name};
use crate::metrics::Report;
use crate::shard::{Catalogue, Command, Cx, Machine, Outcome, Protocol, Timers, Unavailable, catalogue};
use crate::time::{ClockStep, Timestamp};

#[cfg(not(feature = "next-release"))]
catalogue!(Subscribe, Unsubscribe, Publish);
#[cfg(feature = "next-release")]
catalogue!(Subscribe, Unsubscribe, Publish, Newer);

/// A topic, and the random number of a socket.
pub(super) type Subscriber = (Name, u64);

/// The event of a topic: the text that its subscribers are sent.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Published(pub(super) Bytes);

pub(super) struct Topics {
    lifetime: Duration,
    max_subscribers: usize,
    counts: HashMap<Name, usize>,
    expiry: HashMap<Subscriber, Timestamp>,
    timers: Timers<Subscriber>,
}

impl Topics {
    pub(super) fn new(settings: &Settings) -> Self {
        let (counts, expiry, timers) = Default::default();
        let (lifetime, max_subscribers) = (settings.socket.lifetime(), settings.max_subscribers_per_topic);
        Self { lifetime, max_subscribers, counts, expiry, timers }
    }

    fn count(&self, topic: &str) -> usize {
        self.counts.get(topic).copied().unwrap_or(0)
    }

    fn remove(&mut self, subscriber: Subscriber) {
        let Some(expires_at) = self.expiry.remove(&subscriber) else { return };
        match self.counts.get_mut(&subscriber.0) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.counts.remove(&subscriber.0)),
        }
        self.timers.cancel(expires_at, subscriber);
    }
}

/// Adds a subscription, or renews it.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Subscribe(pub(super) Subscriber);

impl Command for Subscribe {
    type State = Topics;
    /// `false` if the topic is full.
    type Reply = bool;
    const ADDS_DATA: bool = false;

    fn run(self, topics: &mut Topics, cx: &mut Cx<'_>) -> Outcome<Self> {
        let (Self(subscriber), expires_at) = (self, cx.now + topics.lifetime);
        if !topics.expiry.contains_key(&subscriber) {
            if topics.count(&subscriber.0) >= topics.max_subscribers {
                return Ok(false);
            }
            *topics.counts.entry(subscriber.0.clone()).or_default() += 1;
        }
        let before = topics.expiry.insert(subscriber.clone(), expires_at);
        topics.timers.shift(before, Some(expires_at), subscriber);
        Ok(true)
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Unsubscribe(pub(super) Subscriber);

impl Command for Unsubscribe {
    type State = Topics;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, topics: &mut Topics, _: &mut Cx<'_>) -> Outcome<Self> {
        topics.remove(self.0);
        Ok(())
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Publish {
    pub(super) topic: Name,
    pub(super) object: Bytes,
}

impl Command for Publish {
    type State = Topics;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, topics: &mut Topics, cx: &mut Cx<'_>) -> Outcome<Self> {
        let text = || wire::with_clients(&self.object, topics.count(&self.topic));
        cx.publish(self.topic.as_bytes(), || Arc::new(Published(text())));
        Ok(())
    }
}

impl Machine for Topics {
    type Error = Unavailable;

    fn protocol() -> Protocol {
        Protocol::YWebrtc
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, _: &Record<'_>) -> Result<(), Rejected> {
        Err(Rejected::Unknown)
    }

    fn next_due(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        self.timers.take_due(cx.now).into_iter().for_each(|subscriber| self.remove(subscriber));
    }

    fn clock_stepped(&mut self, step: ClockStep, _: &mut Cx<'_>) {
        self.timers.step(step);
        self.expiry.values_mut().for_each(|expires_at| step.apply(expires_at));
    }

    fn report(&self, report: &mut Report) {
        report.gauge("y_webrtc_topics", "Topics that have subscribers").add(self.counts.len());
    }
}
