//! The three ways in and out: the WebSocket, the event stream and the inbox.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use hyper::StatusCode;
use net::Signal;
use serde::Serialize;

use super::{Api, Reply, is_set, ok};
use crate::api::{Refusal, Request, reply};
use crate::gateway::error::{Error, NO_SESSION};
use crate::gateway::feed::Feed;
use crate::gateway::frames::{Action, Routing, start_of};
use crate::gateway::socket::Socket;
use crate::gateway::state::{Ack, Open, Sent};
use crate::gateway::wire::{Credential, Id, Use};
use crate::shard::Unavailable;

impl Api {
    pub(super) async fn websocket(&'static self, request: Request) -> Reply {
        let (settings, from) = (self.settings(), request.client());
        let serve = move |socket, buffered| {
            Box::new(Socket { api: self, socket, buffered, last_home: None }).serve(from)
        };
        Ok(request.upgrade(settings.max_message_bytes, settings.heartbeat_secs.duration(), serve)?)
    }

    /// An `EventSource`, which is what has a ticket, gives up for good at any status but 200. So it is told of a passing
    /// failure by a stream that ends at once.
    pub(super) async fn events(&'static self, request: Request) -> Reply {
        let has_ticket = request.query::<String>("ticket")?.is_some();
        match self.start_events(request).await {
            Err(Error::Refused(Refusal::Unavailable(cause)))
                if has_ticket && (cause.is_passing() || cause == Unavailable::Stopping) =>
            {
                Ok(reply::content(StatusCode::OK, "text/event-stream", "retry: 1000\n\n"))
            }
            outcome => outcome,
        }
    }

    async fn start_events(&'static self, request: Request) -> Reply {
        let caller = match request.query::<String>("ticket")? {
            Some(ticket) => {
                self.authenticate(Credential::parse(&ticket, Use::Ticket).ok_or(NO_SESSION)?).await?
            }
            None => self.caller(&request).await?,
        };
        let (wants_presence, wants_memberships) =
            (is_set(&request, "presence")?, is_set(&request, "memberships")?);
        // Polyfills put it in the query, so as to need no preflight.
        let in_query = request.query::<String>("lastEventId")?.or(request.query("evs_last_event_id")?);
        let last_seen = request
            .header("last-event-id")
            .or(in_query.as_deref().filter(|id| !id.is_empty()))
            .map(str::parse)
            .transpose()
            .map_err(|_| Error::Invalid("Last-Event-ID must be a seq"))?;
        let from_seq =
            start_of(None, last_seen).or(start_of(request.query("from_seq")?, request.query("after_seq")?));
        // Checked before the stream begins, so that a refusal has its status.
        let start = match request.query::<Id>("conv_id")? {
            Some(conv_id) => {
                let open = Open {
                    conv_id: conv_id.clone(),
                    user: caller.user.clone(),
                    device: caller.device.clone(),
                    from_seq,
                };
                Some((self.shard.call(self.home(&conv_id), open).await?.0, conv_id))
            }
            None if wants_presence || wants_memberships => None,
            None => return Err(Refusal::Query("conv_id").into()),
        };
        // A client may list its conversations as soon as it has the reply's head, and must hear of any later change.
        // So this core listens from before that, and a command to the same partition shows that it has been heard.
        let mut early = None;
        if wants_presence || wants_memberships {
            early = Some(Feed::listen(self, &caller, Rc::new(Signal::default())));
            self.authenticate(caller.token).await?;
        }
        Ok(net::EventStream::accept(
            self.settings().sse_keepalive_secs.duration(),
            move |mut stream| async move {
                let guard = Feed::attach(self, stream.outlet().clone(), caller, wants_presence);
                drop(early);
                let (feed, has_no_conversation) = (&guard.feed, start.is_none());
                feed.wants_memberships.set(wants_memberships);
                feed.check_session(|| ());
                start.into_iter().for_each(|(seq, conv_id)| feed.subscribe(conv_id, Some(seq), None, || ()));
                poll_fn(|cx| {
                    let end = stream.poll_end(cx);
                    if feed.maintain() && (has_no_conversation || feed.has_subscriptions()) {
                        end
                    } else {
                        Poll::Ready(())
                    }
                })
                .await;
            },
        ))
    }

    pub(super) async fn inbox(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Accepted {
            seq: u64,
            #[serde(flatten)]
            routing: Routing<'static>,
        }
        let caller = self.caller(&request).await?;
        let mut body = request.body(self.settings().max_message_bytes).await?;
        let reader = self.reader(Some(caller.clone()), body.len());
        match self.shard.sized(body.len(), move |payloads| reader.parse(&mut body, payloads).1).await?? {
            Action::Send { command, .. } => {
                let Sent(seq) = self.shard.call(self.home(&command.conv_id), command).await?;
                ok(Accepted { seq, routing: self.routing() })
            }
            Action::Ack { conv_id, seq } => ok(self
                .shard
                .call(self.home(&conv_id), Ack { conv_id, user: caller.user, device: caller.device, seq })
                .await?),
            Action::Relate(relation, contacts) => self.apply_relation(&caller, relation, contacts).await,
            _ => Err(Error::Invalid(
                "the inbox takes conv.send, conv.ack, presence.watch and presence.unwatch",
            )),
        }
    }
}
