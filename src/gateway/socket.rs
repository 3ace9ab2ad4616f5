//! One WebSocket, from its first frame to its close.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use net::{CloseCode, Input, Text, WebSocket};
use serde::Serialize;

use super::error::Error;
use super::feed::Feed;
use super::frames::{self, Action, RequestId, Routing};
use super::routes::Api;
use super::state::{Ack, Sent};
use super::wire::{Caller, Id};
use crate::api::{AddressShare, Client, InFlight};
use crate::shard::{InlinePayloads, LARGE_BYTES, Partition};

/// Pings that may go unanswered.
const MISSED_HEARTBEATS: u32 = 2;

#[derive(Serialize)]
struct Acked<'a> {
    conv_id: &'a str,
    msg_id: &'a str,
    seq: u64,
    #[serde(flatten)]
    routing: Routing<'a>,
}

pub(super) struct Socket {
    pub(super) api: &'static Api,
    pub(super) socket: WebSocket,
    /// The memory budget held by the message that is being received.
    pub(super) buffered: AddressShare,
    pub(super) last_home: Option<(Id, Partition)>,
}

impl Socket {
    /// An idle socket is this future, so whatever it needs only now and then is boxed. So is `self`,
    /// since a future keeps room for its arguments twice.
    pub(super) async fn serve(mut self: Box<Self>, from: Client) {
        let Some(caller) = Box::pin(self.open(from)).await else { return };
        let guard = Feed::attach(self.api, self.socket.outlet().clone(), caller, true);
        let (feed, in_flight) = (&guard.feed, &InFlight::new(self.socket.outlet()));
        feed.check_session(in_flight.begin(0));
        let reader = self.api.reader(Some(feed.caller.clone()), 0);
        // A pong waits for every frame before its ping, so a client can tell that those took effect.
        let mut ping: Option<Option<RequestId>> = None;
        loop {
            let input = poll_fn(|cx| {
                if let Some(id) = ping.take_if(|_| in_flight.check_finished()) {
                    feed.send("pong", id.as_ref(), None::<()>);
                }
                let input = self.socket.poll_next(cx, ping.is_none() && in_flight.has_room());
                if feed.maintain() { input.map(Some) } else { Poll::Ready(None) }
            });
            let text = match input.await.map(|input| self.message(input)) {
                None => break self.close_with(feed.close_frame.get()),
                Some(Next::Close) => break,
                Some(Next::Again) => continue,
                Some(Next::Frame(text)) => text,
            };
            let size = text.as_deref().map_or(0, str::len);
            let parsed = match text {
                Some(text) if size <= LARGE_BYTES => {
                    text.parse_in_place(|json| reader.parse(json, &InlinePayloads))
                }
                other => Box::pin(self.parse(other, Some(feed.caller.clone()))).await,
            };
            self.buffered.clear();
            match parsed {
                (id, Ok(Action::Ping)) => ping = Some(id),
                (id, Ok(action)) => self.perform(action, id, feed, in_flight.begin(size)),
                (id, Err(error)) => feed.send_error(id.as_ref(), &error, None),
            }
        }
        // Like a pong, the closing frame waits for earlier commands, which also lets the last
        // acknowledgements out before it.
        poll_fn(|cx| self.socket.outlet().poll_until(cx, || in_flight.check_finished())).await;
    }

    /// Takes the first frame. If that starts no session, the client is told why.
    async fn open(&mut self, from: Client) -> Option<Caller> {
        let text = loop {
            match poll_fn(|cx| self.socket.poll_next(cx, true)).await {
                Input::Silence(_) => return None,
                input => match self.message(input) {
                    Next::Close => return None,
                    Next::Again => {}
                    Next::Frame(text) => break text,
                },
            }
        };
        let (id, action) = self.parse(text, None).await;
        let ready = match action {
            Ok(Action::Open(opening)) => self.api.open_session(opening, from).await,
            Ok(_) => unreachable!("without a caller nothing else parses"),
            Err(error) => Err(error),
        };
        match &ready {
            Ok(ready) => frames::send(self.socket.outlet(), "session.ready", id.as_ref(), Some(ready)),
            Err(error) => frames::send(self.socket.outlet(), "error", id.as_ref(), Some(error.body(None))),
        }
        ready.map(|ready| ready.caller).inspect_err(|error| self.close_with(error.close_frame())).ok()
    }

    fn close_with(&mut self, (code, reason): (CloseCode, &'static str)) {
        self.socket.close_with(code, reason);
    }

    /// Deals with every input but a message.
    fn message(&mut self, input: Input) -> Next {
        match input {
            Input::Text(text) => return Next::Frame(Some(text)),
            Input::Binary(_) => return Next::Frame(None),
            Input::Partial(bytes) if self.buffered.resize(bytes).is_ok() => return Next::Again,
            Input::Partial(_) => self.socket.close_with(CloseCode::Again, "the server is overloaded"),
            Input::Silence(..=MISSED_HEARTBEATS) => {
                frames::send(self.socket.outlet(), "ping", None, None::<()>);
                return Next::Again;
            }
            Input::Silence(_) => self.socket.close_with(CloseCode::Away, "no answer to pings"),
            Input::Closed => {}
        }
        Next::Close
    }

    /// A large frame is parsed on a worker. No other is read meanwhile, so order is kept.
    async fn parse(
        &mut self,
        text: Option<Text>,
        caller: Option<Caller>,
    ) -> (Option<RequestId>, Result<Action, Error>) {
        let reader = self.api.reader(caller, text.as_deref().map_or(0, str::len));
        let parsed = match text {
            Some(text) => self
                .api
                .shard
                .sized(text.len(), move |payloads| text.parse_in_place(|json| reader.parse(json, payloads)))
                .await
                .map_err(Error::from),
            None => Err(Error::Invalid("frames are text")),
        };
        self.buffered.clear();
        parsed.unwrap_or_else(|error| (None, Err(error)))
    }

    /// Placing an id takes a hash, and a client mostly goes on in the same conversation.
    fn home(&mut self, conv_id: &Id) -> Partition {
        self.last_home.take_if(|(last, _)| last != conv_id);
        self.last_home.get_or_insert_with(|| (conv_id.clone(), self.api.home(conv_id))).1
    }

    fn perform(
        &mut self,
        action: Action,
        id: Option<RequestId>,
        feed: &Rc<Feed>,
        done: impl FnOnce() + 'static,
    ) {
        let (api, feed) = (self.api, feed.clone());
        match action {
            Action::Subscribe { conv_id, from_seq } => feed.subscribe(conv_id, from_seq, id, done),
            Action::Send { msg_id, command } => {
                let conv_id = command.conv_id.clone();
                api.shard.submit(self.home(&conv_id), command, move |outcome| {
                    let acked =
                        |Sent(seq)| Acked { conv_id: &conv_id, msg_id: &msg_id, seq, routing: api.routing() };
                    let outcome = outcome.map(|sent| feed.send("conv.acked", id.as_ref(), Some(acked(sent))));
                    report(&feed, id, Some(conv_id), done)(outcome);
                });
            }
            Action::Ack { conv_id, seq } => {
                let ack = Ack {
                    conv_id: conv_id.clone(),
                    user: feed.caller.user.clone(),
                    device: feed.caller.device.clone(),
                    seq,
                };
                api.shard.submit(self.home(&conv_id), ack, report(&feed, id, Some(conv_id), done));
            }
            Action::Relate(relation, contacts) => match api.relation(&feed.caller, relation, contacts) {
                Ok(relate) => {
                    api.shard.submit(api.home(&feed.caller.user), relate, report(&feed, id, None, done))
                }
                Err(error) => report::<(), _>(&feed, id, None, done)(Err(error)),
            },
            Action::WatchMemberships => {
                feed.wants_memberships.set(true);
                done();
            }
            Action::Open(_) | Action::Ping | Action::Pong => done(),
        }
    }
}

/// What the socket's task does next.
enum Next {
    /// A message: `None` if it is not text.
    Frame(Option<Text>),
    Again,
    Close,
}

/// Ends a command that has no reply unless it fails.
fn report<T, D: FnOnce()>(
    feed: &Rc<Feed>,
    id: Option<RequestId>,
    conv_id: Option<Id>,
    done: D,
) -> impl FnOnce(Result<T, Error>) + use<T, D> {
    let feed = feed.clone();
    move |outcome| {
        if let Err(error) = outcome {
            feed.send_error(id.as_ref(), &error, conv_id.as_deref());
        }
        done();
    }
}
