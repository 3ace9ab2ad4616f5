//! One client's WebSocket, and its subscriptions.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use net::{CloseCode, Outlet, Text};

use super::routes::Api;
use super::state::{Publish, Published, Subscribe, Topics, Unsubscribe};
use super::wire::{self, Name, Request};
use crate::api::text_socket::{TextSocket, Turn};
use crate::api::{AddressShare, InFlight};
use crate::shard::{Command, Event, Partition, Sink, Subscription};

/// What each topic in a list counts as against the socket's rate.
const TOPIC_COST: usize = 256;

/// What a socket's subscriptions and commands share.
struct Client {
    api: &'static Api,
    /// A random number, by which partitions know the socket.
    number: u64,
    outlet: Outlet,
    in_flight: Rc<InFlight>,
    /// A frame may have been lost. The client announces itself only when it connects, so it is made to do that again.
    has_lost_frames: Cell<bool>,
}

impl Client {
    fn submit<C: Command<State = Topics>>(
        self: &Rc<Self>,
        partition: Partition,
        command: C,
        size: usize,
        then: impl FnOnce(C::Reply) + 'static,
    ) {
        let (client, done) = (self.clone(), self.in_flight.begin(size));
        self.api.shard.submit(partition, command, move |outcome| {
            outcome.map_or_else(|_| client.fail(), then);
            done();
        });
    }

    fn fail(&self) {
        self.has_lost_frames.set(true);
        self.outlet.wake();
    }

    fn count_refusal(&self) {
        self.api.refused_subscriptions.update(|count| count + 1);
    }
}

/// One socket's interest in one topic.
struct Topic {
    client: Rc<Client>,
    name: Name,
    partition: Partition,
    /// The topic has had room for it.
    is_accepted: Cell<bool>,
}

impl Topic {
    fn renew(self: &Rc<Self>) {
        let (topic, subscribe) = (self.clone(), Subscribe((self.name.clone(), self.client.number)));
        self.client.submit(self.partition, subscribe, 0, move |is_accepted| {
            topic.is_accepted.set(is_accepted);
            if !is_accepted {
                topic.client.count_refusal();
            }
        });
    }
}

impl Sink for Topic {
    fn receive(self: Rc<Self>, event: &Event) {
        if let Some(Published(text)) = event.downcast_ref().filter(|_| self.is_accepted.get()) {
            self.client.outlet.send("", None, text);
        }
    }

    fn events_lost(self: Rc<Self>) {
        self.client.fail();
    }

    fn abandon(self: Rc<Self>) {
        self.client.fail();
    }
}

/// Unsubscribes when it is dropped.
struct Subscribed {
    topic: Rc<Topic>,
    _events: Subscription,
}

impl Drop for Subscribed {
    fn drop(&mut self) {
        let Topic { client, name, partition, .. } = &*self.topic;
        client.submit(*partition, Unsubscribe((name.clone(), client.number)), 0, drop);
    }
}

struct Session {
    socket: Box<TextSocket>,
    client: Rc<Client>,
    /// In the order of their names. Most sockets have one, and a map would take more memory.
    topics: Vec<Subscribed>,
    /// The topics' part of `y_webrtc.max_subscriptions`.
    share: AddressShare,
    /// No frame is read until all earlier commands have run, so a subscription is in force before the next publish.
    is_waiting: bool,
    owes_pong: bool,
}

pub(super) fn serve(
    api: &'static Api,
    socket: Box<TextSocket>,
    share: AddressShare,
) -> impl Future<Output = ()> {
    let (outlet, in_flight) = (socket.outlet().clone(), InFlight::new(socket.outlet()));
    let client =
        Rc::new(Client { api, number: rand::random(), outlet, in_flight, has_lost_frames: false.into() });
    let mut session =
        Session { socket, client, topics: Vec::new(), share, is_waiting: false, owes_pong: false };
    poll_fn(move |cx| session.poll(cx))
}

impl Session {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            if self.client.has_lost_frames.get() {
                self.socket.close_with(CloseCode::Again, "a message may have been lost");
                return Poll::Ready(());
            }
            self.is_waiting = self.is_waiting && !self.client.in_flight.check_finished();
            if !self.is_waiting && std::mem::take(&mut self.owes_pong) {
                self.client.outlet.send("", None, &wire::PONG);
            }
            let is_listening = !self.is_waiting && self.client.in_flight.has_room();
            match std::task::ready!(self.socket.poll_turn(cx, is_listening)) {
                Turn::Message(text) => self.perform(&text),
                Turn::Renew => self.topics.iter().for_each(|subscribed| subscribed.topic.renew()),
                Turn::Close => return Poll::Ready(()),
            }
        }
    }

    fn perform(&mut self, text: &Text) {
        match Request::parse(text) {
            Some(Request::Subscribe(names)) => self.change(names, Self::subscribe),
            Some(Request::Unsubscribe(names)) => self.change(names, Self::unsubscribe),
            Some(Request::Publish(topic)) => {
                let (api, size) = (self.client.api, text.len());
                api.messages.update(|count| count + 1);
                self.client.submit(
                    api.shard.place(topic.as_bytes()),
                    Publish { topic, object: text.to_bytes() },
                    size,
                    drop,
                );
            }
            Some(Request::Ping) => (self.is_waiting, self.owes_pong) = (true, true),
            None => {}
        }
    }

    fn change(&mut self, names: Vec<Name>, change: fn(&mut Self, Name)) {
        self.socket.charge(names.len() * TOPIC_COST);
        names.into_iter().for_each(|name| change(self, name));
        self.is_waiting = true;
    }

    fn find(&self, name: &Name) -> Result<usize, usize> {
        self.topics.binary_search_by_key(&name, |subscribed| &subscribed.topic.name)
    }

    /// The protocol has no way to refuse, so a subscription over a cap is only counted.
    fn subscribe(&mut self, name: Name) {
        let (Err(at), Api { shared, shard, .. }) = (self.find(&name), self.client.api) else { return };
        let count = self.topics.len() + 1;
        if count > shared.settings.max_topics_per_socket || self.share.resize(count).is_err() {
            return self.client.count_refusal();
        }
        let partition = shard.place(name.as_bytes());
        let topic =
            Rc::new(Topic { client: self.client.clone(), name, partition, is_accepted: false.into() });
        let _events = shard.subscribe::<Topics, Published>(partition, topic.name.as_bytes(), topic.clone());
        topic.renew();
        self.topics.reserve_exact(1);
        self.topics.insert(at, Subscribed { topic, _events });
    }

    fn unsubscribe(&mut self, name: Name) {
        if let Ok(at) = self.find(&name) {
            self.topics.remove(at);
            // An error here only says that the address holds more than its share. It has just given some back.
            let _ = self.share.resize(self.topics.len());
        }
    }
}
