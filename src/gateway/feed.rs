//! What one socket or stream receives: its conversations, in order, and its user's events.
//!
//! A subscription is just the next `seq` to send. A live event is sent only if it is that one
//! and the client is keeping up. Any other is dropped, and read from the log when the client is
//! ready. So replay, live delivery and a slow reader are one mechanism, with no gap or duplicate.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use net::{CloseCode, Outlet, Signal};
use serde::Serialize;

use super::error::{Damage, Error, NO_SESSION};
use super::frames::{self, RequestId};
use super::routes::Api;
use super::state::{Attach, ConversationEvent, Detach, Open, Read, Tables, UserEvent, user_topic};
use super::wire::{Caller, Id};
use crate::shard::{Event, Partition, Sink, Subscription, Unavailable};

/// Many feeds may be waiting for the same thing, so they do not all come back at once.
const RETRY_AFTER_MS: std::ops::Range<u64> = 50..500;

async fn pause() {
    net::sleep(Duration::from_millis(rand::random_range(RETRY_AFTER_MS))).await;
}

pub(super) struct Feed {
    api: &'static Api,
    outlet: Outlet,
    pub(super) caller: Caller,
    wants_presence: bool,
    pub(super) wants_memberships: Cell<bool>,
    /// It is searched only to subscribe, and takes less memory than a map.
    subscriptions: RefCell<Vec<(Rc<ConversationSubscription>, Subscription)>>,
    /// Subscriptions with something to read from the log. They take turns.
    behind: RefCell<VecDeque<Rc<ConversationSubscription>>>,
    is_replaying: Cell<bool>,
    /// Raised when the client has caught up with what was sent, or has gone.
    writable: Signal,
    /// Some subscription has ended, and has yet to be dropped.
    has_ended_subscriptions: Cell<bool>,
    is_over: Cell<bool>,
    /// How often events may have been lost since the session was last known to be live.
    losses: Cell<u32>,
    /// How a socket is to close once the feed is over.
    pub(super) close_frame: Cell<(CloseCode, &'static str)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Membership has not been confirmed.
    Opening,
    Live,
    /// The subscription is in [`Feed::behind`], or being read for.
    Behind,
    Over,
}

/// One subscription to a conversation.
struct ConversationSubscription {
    feed: Weak<Feed>,
    conv_id: Id,
    partition: Partition,
    request_id: Option<RequestId>,
    stage: Cell<Stage>,
    next_seq: Cell<u64>,
    /// The last `seq` known to exist.
    latest_seq: Cell<u64>,
    /// Events may have been lost, a removal among them, so the conversation must be asked again.
    needs_recheck: Cell<bool>,
}

/// Owns a feed, which ends when this is dropped.
pub(super) struct FeedGuard {
    pub(super) feed: Rc<Feed>,
    _user_events: Subscription,
}

impl Drop for FeedGuard {
    fn drop(&mut self) {
        self.feed.end();
        self.feed.subscriptions.take();
        let token = self.feed.caller.token;
        self.feed.api.shard.submit(token.partition(), Detach(token), drop);
    }
}

impl Feed {
    pub(super) fn attach(
        api: &'static Api,
        outlet: Outlet,
        caller: Caller,
        wants_presence: bool,
    ) -> FeedGuard {
        let (subscriptions, behind, is_replaying, writable, has_ended_subscriptions, is_over, losses) =
            Default::default();
        let feed = Rc::new(Self {
            api,
            outlet,
            caller,
            wants_presence,
            wants_memberships: false.into(),
            subscriptions,
            behind,
            is_replaying,
            writable,
            has_ended_subscriptions,
            is_over,
            losses,
            close_frame: Cell::new(NO_SESSION.close_frame()),
        });
        let _user_events = Self::listen(api, &feed.caller, feed.clone());
        FeedGuard { feed, _user_events }
    }

    /// Hands `sink` the events of the caller's user.
    pub(super) fn listen(api: &Api, caller: &Caller, sink: Rc<dyn Sink>) -> Subscription {
        api.shard.subscribe::<Tables, UserEvent>(caller.token.partition(), &user_topic(&caller.user), sink)
    }

    /// The first thing to do with a feed: its session may have ended just before it began to listen for that.
    /// Once `done` is called, it misses none of its user's events.
    pub(super) fn check_session(self: &Rc<Self>, done: impl FnOnce() + 'static) {
        let (feed, token) = (self.clone(), self.caller.token);
        self.api.shard.submit(token.partition(), Attach { token, is_new: true }, move |outcome| {
            outcome.unwrap_or_else(|error| feed.fail(&error));
            done();
        });
    }

    pub(super) fn send(&self, t: &'static str, id: Option<&RequestId>, body: Option<impl Serialize>) {
        frames::send(&self.outlet, t, id, body);
    }

    pub(super) fn send_error(&self, id: Option<&RequestId>, error: &Error, conv_id: Option<&str>) {
        self.send("error", id, Some(error.body(conv_id)));
    }

    /// The connection's task calls this each time it has run. Returns whether the feed goes on.
    pub(super) fn maintain(&self) -> bool {
        if self.has_ended_subscriptions.take() {
            let over: Vec<_> = self
                .subscriptions
                .borrow_mut()
                .extract_if(.., |(subscription, _)| subscription.stage.get() == Stage::Over)
                .collect();
            drop(over);
        }
        if self.is_replaying.get() && !self.outlet.is_congested() {
            self.writable.raise();
        }
        !self.is_over.get()
    }

    pub(super) fn has_subscriptions(&self) -> bool {
        !self.subscriptions.borrow().is_empty()
    }

    /// Subscribes, in place of any earlier subscription, and calls `done` when that has been decided.
    pub(super) fn subscribe(
        self: &Rc<Self>,
        conv_id: Id,
        from_seq: Option<u64>,
        request_id: Option<RequestId>,
        done: impl FnOnce() + 'static,
    ) {
        let replaced =
            self.subscriptions.borrow_mut().extract_if(.., |(other, _)| other.conv_id == conv_id).next();
        if let Some((subscription, _)) = &replaced {
            subscription.stage.set(Stage::Over);
            self.behind.borrow_mut().retain(|other| !Rc::ptr_eq(other, subscription));
        }
        if self.subscriptions.borrow().len() >= self.api.settings().max_subscriptions {
            self.send_error(request_id.as_ref(), &Error::LimitExceeded("subscriptions"), Some(&conv_id));
            return done();
        }
        let (shard, partition) = (self.api.shard, self.api.home(&conv_id));
        let open = Open {
            conv_id: conv_id.clone(),
            user: self.caller.user.clone(),
            device: self.caller.device.clone(),
            from_seq,
        };
        let (stage, next_seq, latest_seq) = (Stage::Opening.into(), 0.into(), 0.into());
        let subscription = Rc::new(ConversationSubscription {
            feed: Rc::downgrade(self),
            conv_id: conv_id.clone(),
            partition,
            request_id,
            stage,
            next_seq,
            latest_seq,
            needs_recheck: false.into(),
        });
        let listener =
            shard.subscribe::<Tables, ConversationEvent>(partition, conv_id.as_bytes(), subscription.clone());
        self.subscriptions.borrow_mut().reserve_exact(1);
        self.subscriptions.borrow_mut().push((subscription.clone(), listener));
        let feed = self.clone();
        shard.submit(partition, open, move |outcome| {
            match outcome {
                Ok((start, latest_seq)) if subscription.stage.get() == Stage::Opening => {
                    subscription.next_seq.set(start);
                    subscription.latest_seq.set(latest_seq);
                    feed.schedule(&subscription);
                }
                Ok(_) => {}
                Err(error) => feed.end_subscription(&subscription, subscription.request_id.as_ref(), &error),
            }
            done();
        });
    }

    /// Makes a subscription live if it has nothing left to send, and otherwise queues it for the log.
    fn schedule(self: &Rc<Self>, subscription: &Rc<ConversationSubscription>) {
        let is_behind =
            subscription.needs_recheck.get() || subscription.next_seq.get() <= subscription.latest_seq.get();
        subscription.stage.set(if is_behind { Stage::Behind } else { Stage::Live });
        if is_behind {
            self.behind.borrow_mut().push_back(subscription.clone());
            if !self.is_replaying.replace(true) {
                net::spawn(self.clone().replay());
            }
        }
    }

    /// Reads the log for the subscriptions that are behind, a page at a time, at the client's pace.
    async fn replay(self: Rc<Self>) {
        loop {
            while self.outlet.is_congested() && !self.is_over.get() {
                self.writable.wait().await;
            }
            let Some(subscription) = self.behind.borrow_mut().pop_front().filter(|_| !self.is_over.get())
            else {
                break;
            };
            match self.replay_page(&subscription).await {
                Ok(()) => {}
                Err(error) if error.is_passing() => pause().await,
                Err(error) if subscription.stage.get() != Stage::Over => {
                    self.end_subscription(&subscription, subscription.request_id.as_ref(), &error)
                }
                Err(_) => {}
            }
            if subscription.stage.get() != Stage::Over {
                self.schedule(&subscription);
            }
            // A page may have come from the cache, with no pause at all.
            net::yield_now().await;
        }
        self.is_replaying.set(false);
    }

    async fn replay_page(&self, subscription: &ConversationSubscription) -> Result<(), Error> {
        let from_seq = subscription.next_seq.get();
        if subscription.needs_recheck.take() {
            let Caller { user, device, .. } = self.caller.clone();
            let open = Open { conv_id: subscription.conv_id.clone(), user, device, from_seq: Some(from_seq) };
            let opened = self.api.shard.call(subscription.partition, open).await;
            let (_, latest_seq) = opened.inspect_err(|_| subscription.needs_recheck.set(true))?;
            subscription.latest_seq.update(|known| known.max(latest_seq));
            return Ok(());
        }
        let read = Read { conv_id: subscription.conv_id.clone(), user: self.caller.user.clone(), from_seq };
        let page = self.api.shard.call(subscription.partition, read).await?;
        for (seq, envelope) in (from_seq..).zip(self.api.shard.read_all(page).await) {
            let locate = |failure| match failure {
                Unavailable::Unreadable => Error::Unreadable(Damage { seq, next_seq: seq + 1 }),
                other => other.into(),
            };
            // If retention has overtaken us, the next read says so.
            let Some(envelope) = envelope
                .map_err(locate)?
                .filter(|_| subscription.stage.get() != Stage::Over && !self.is_over.get())
            else {
                break;
            };
            self.outlet.send(
                "conv.event",
                Some(seq),
                &frames::event(&subscription.conv_id, seq, &envelope, self.api.routing()).map_err(locate)?,
            );
            subscription.next_seq.set(seq + 1);
        }
        Ok(())
    }

    fn end_subscription(
        &self,
        subscription: &ConversationSubscription,
        id: Option<&RequestId>,
        error: &Error,
    ) {
        subscription.stage.set(Stage::Over);
        self.has_ended_subscriptions.set(true);
        self.send_error(id, error, Some(&subscription.conv_id));
        self.outlet.wake();
    }

    /// Sends an event that has no log to catch up from. A client that is far behind is disconnected instead.
    fn push(&self, t: &'static str, body: impl Serialize) {
        if self.outlet.is_swamped() {
            self.fail(&Unavailable::Overloaded.into());
        } else if !self.is_over.get() {
            self.send(t, None, Some(body));
        }
    }

    fn fail(&self, error: &Error) {
        if !self.is_over.get() {
            self.send_error(None, error, None);
            self.close_frame.set(error.close_frame());
            self.end();
            self.outlet.wake();
        }
    }

    fn end(&self) {
        self.is_over.set(true);
        self.writable.raise();
    }
}

impl Sink for Feed {
    fn receive(self: Rc<Self>, event: &Event) {
        match event.downcast_ref() {
            Some(UserEvent::SessionEnded(session)) if *session == self.caller.token.session => {
                self.fail(&NO_SESSION)
            }
            Some(UserEvent::Presence(update)) if self.wants_presence => self.push("presence.update", update),
            Some(UserEvent::Membership(change)) if self.wants_memberships.get() => {
                self.push("conv.membership", change)
            }
            _ => {}
        }
    }

    /// Checks the session again, since a lost event may have ended it. Membership events cannot be made up for, so a
    /// client that wants them is disconnected, and lists its conversations when it is back.
    fn events_lost(self: Rc<Self>) {
        if self.wants_memberships.get() {
            return self.abandon();
        }
        if self.losses.replace(self.losses.get() + 1) > 0 {
            return;
        }
        net::spawn(async move {
            let token = self.caller.token;
            while let (losses @ 1.., false) = (self.losses.get(), self.is_over.get()) {
                match self.api.shard.call(token.partition(), Attach { token, is_new: false }).await {
                    Ok(()) => self.losses.update(|since| since - losses),
                    Err(error) if error.is_passing() => pause().await,
                    Err(error) => self.fail(&error),
                }
            }
        });
    }

    fn abandon(self: Rc<Self>) {
        self.fail(&Unavailable::Unreachable.into());
    }
}

impl Sink for ConversationSubscription {
    /// An event that comes before membership is confirmed is older than the confirmation, which
    /// already accounts for it.
    fn receive(self: Rc<Self>, event: &Event) {
        let is_open = matches!(self.stage.get(), Stage::Live | Stage::Behind);
        let Some(feed) = self.feed.upgrade().filter(|feed| is_open && !feed.is_over.get()) else { return };
        match event.downcast_ref() {
            Some(ConversationEvent::Message { seq, envelope, frame }) => {
                self.latest_seq.update(|known| known.max(*seq));
                if self.stage.get() == Stage::Behind {
                    return;
                }
                if *seq == self.next_seq.get() && !feed.outlet.is_congested() {
                    let render = || {
                        frames::event(&self.conv_id, *seq, envelope, feed.api.routing())
                            .expect("it has just been encoded")
                    };
                    feed.outlet.send("conv.event", Some(*seq), frame.get_or_init(render));
                    self.next_seq.set(seq + 1);
                }
                feed.schedule(&self);
            }
            Some(ConversationEvent::Removed(users)) if users.contains(&feed.caller.user) => {
                feed.end_subscription(&self, None, &Error::Forbidden("membership revoked"));
            }
            _ => {}
        }
    }

    fn events_lost(self: Rc<Self>) {
        self.needs_recheck.set(true);
        if let Some(feed) = self.feed.upgrade().filter(|_| self.stage.get() == Stage::Live) {
            feed.schedule(&self);
        }
    }
}
