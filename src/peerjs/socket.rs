//! One peer's WebSocket: claims its id, forwards its messages, and keeps the id until it closes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use net::{CloseCode, Outlet};

use super::routes::Api;
use super::state::{
    Claim, Content, Delivery, Forward, Identity, Notice, PROBE_TIMEOUT, Peers, Release, Renew, Verdict,
};
use super::wire::{self, Kind, Message, PeerId};
use crate::api::text_socket::{TextSocket, Turn};
use crate::api::{Client, InFlight};
use crate::shard::{Event, Partition, Sink, Subscription, Unavailable};
use crate::time::Monotonic;

/// How many of one socket's messages may wait for absent peers.
const MAX_QUEUED: usize = 100;
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A claim that is still undecided after this long is given up. It covers a probe and the loss of a node.
const CLAIM_TIMEOUT: Duration = PROBE_TIMEOUT.saturating_mul(8);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Claiming,
    Open,
    /// Another peer wants the id, and the client has yet to be pinged.
    Probed,
    Pinged,
    Replaced,
    Closed,
}

struct Peer {
    api: &'static Api,
    identity: Identity,
    partition: Partition,
    client: Client,
    outlet: Outlet,
    in_flight: Rc<InFlight>,
    stage: Cell<Stage>,
    /// When each of its queued messages will have left its queue.
    queued: RefCell<VecDeque<Monotonic>>,
    /// How many of its messages in flight may yet be queued.
    undecided: Cell<u8>,
}

/// Frees the id, however the socket's task ends.
struct Attached {
    peer: Rc<Peer>,
    _notices: Subscription,
}

impl Drop for Attached {
    fn drop(&mut self) {
        let Peer { api, identity, partition, stage, .. } = &*self.peer;
        stage.set(Stage::Closed);
        api.shard.submit(*partition, Release(identity.clone()), drop);
    }
}

pub(super) async fn serve(
    api: &'static Api,
    mut socket: Box<TextSocket>,
    identity: Identity,
    client: Client,
) {
    let Attached { peer, .. } = &Peer::attach(api, socket.outlet(), identity, client);
    // An idle socket is this future, so what it needs only once is boxed.
    let mut claim = Box::pin(peer.claim());
    let decided = poll_fn(|cx| match claim.as_mut().poll(cx) {
        // The handshake's reply leaves meanwhile.
        Poll::Pending if matches!(socket.poll_turn(cx, false), Poll::Ready(Turn::Close)) => Poll::Ready(None),
        outcome => outcome.map(Some),
    });
    match decided.await {
        Some(Ok(())) => drop(claim),
        Some(Err(refusal)) => return peer.send(&refusal),
        None => return,
    }
    loop {
        match poll_fn(|cx| peer.poll_turn(&mut socket, cx)).await {
            Turn::Message(text) => peer.forward(&text),
            Turn::Renew => peer.renew(socket.has_answered()),
            Turn::Close => return,
        }
    }
}

impl Peer {
    fn attach(api: &'static Api, outlet: &Outlet, identity: Identity, client: Client) -> Attached {
        let (partition, in_flight) = (api.shard.place(identity.id.as_bytes()), InFlight::new(outlet));
        let (outlet, stage, queued) = (outlet.clone(), Stage::Claiming.into(), RefCell::default());
        let undecided = 0.into();
        let peer =
            Rc::new(Self { api, identity, partition, client, outlet, in_flight, stage, queued, undecided });
        let _notices =
            api.shard.subscribe::<Peers, Notice>(partition, peer.identity.id.as_bytes(), peer.clone());
        Attached { peer, _notices }
    }

    fn send(&self, text: &Bytes) {
        self.outlet.send("", None, text);
    }

    fn enter(&self, stage: Stage) {
        if !matches!(self.stage.get(), Stage::Replaced | Stage::Closed) {
            self.stage.set(stage);
            self.outlet.wake();
        }
    }

    /// Sends `OPEN`, once. A queued message can get here before the task learns that its claim has succeeded.
    fn open(&self) {
        if self.stage.get() == Stage::Claiming {
            self.stage.set(Stage::Open);
            self.send(&wire::OPEN);
        }
    }

    /// The error is the message that refuses the client.
    async fn claim(&self) -> Result<(), Bytes> {
        let (deadline, mut has_probed) = (Monotonic::now() + CLAIM_TIMEOUT, false);
        while self.stage.get() == Stage::Claiming {
            let verdict =
                self.api.shard.call(self.partition, Claim { peer: self.identity.clone(), has_probed }).await;
            let may_retry = Monotonic::now() < deadline && !self.api.shard.is_draining();
            match verdict {
                Ok(Verdict::Open) => break,
                Ok(Verdict::Wait { has_probed: now }) if may_retry => has_probed = now,
                Ok(_) => return Err(wire::ID_TAKEN),
                Err(error) if error.is_passing() && may_retry => {}
                Err(error) => return Err(wire::error(&error)),
            }
            net::sleep(RETRY_AFTER).await;
        }
        self.open();
        Ok(())
    }

    fn poll_turn(&self, socket: &mut TextSocket, cx: &mut Context<'_>) -> Poll<Turn> {
        match self.stage.get() {
            Stage::Replaced => {
                return Poll::Ready(socket.close_with(CloseCode::Normal, "another socket has this id"));
            }
            Stage::Probed => {
                self.stage.set(Stage::Pinged);
                socket.ping();
            }
            _ => {}
        }
        match socket.poll_turn(cx, self.in_flight.has_room()) {
            Poll::Pending if self.stage.get() == Stage::Pinged && socket.has_answered() => {
                self.stage.set(Stage::Open);
                Poll::Ready(Turn::Renew)
            }
            turn => turn,
        }
    }

    /// It is repeated until it has an outcome, since the id's partition may be on its way to another node.
    fn renew(self: &Rc<Self>, has_answered: bool) {
        let peer = self.clone();
        net::spawn(async move {
            let deadline = Monotonic::now() + CLAIM_TIMEOUT;
            while peer.stage.get() != Stage::Closed && Monotonic::now() < deadline {
                match peer
                    .api
                    .shard
                    .call(peer.partition, Renew { peer: peer.identity.clone(), has_answered })
                    .await
                {
                    Ok(true) => return,
                    Ok(false) => return peer.enter(Stage::Replaced),
                    Err(_) => net::sleep(RETRY_AFTER).await,
                }
            }
        });
    }

    fn forward(self: &Rc<Self>, text: &str) {
        let Some(message) = Message::parse(text, &self.identity.id) else { return };
        self.api.messages.update(|count| count + 1);
        let (kind, dst) = (message.kind, PeerId::from(&*message.dst));
        let may_queue = kind.is_queued() && self.may_queue();
        self.undecided.update(|count| count + u8::from(may_queue));
        let forward = Forward {
            src: self.identity.id.clone(),
            dst: dst.clone(),
            text: message.render(),
            queue_for: may_queue.then_some(self.client),
        };
        let (peer, shard, done) = (self.clone(), self.api.shard, self.in_flight.begin(text.len()));
        shard.submit(shard.place(dst.as_bytes()), forward, move |outcome| {
            peer.undecided.update(|count| count - u8::from(may_queue));
            peer.forwarded(kind, &dst, outcome);
            done();
        });
    }

    fn may_queue(&self) -> bool {
        let mut queued = self.queued.borrow_mut();
        while queued.pop_front_if(|leaves_at| *leaves_at <= Monotonic::now()).is_some() {}
        queued.len() + usize::from(self.undecided.get()) < MAX_QUEUED
    }

    fn forwarded(&self, kind: Kind, dst: &str, outcome: Result<Delivery, Unavailable>) {
        match outcome {
            Ok(Delivery::Queued) => {
                self.queued.borrow_mut().push_back(Monotonic::now() + self.api.shared.rules.queue_time);
            }
            Ok(Delivery::Delivered | Delivery::Dropped { will_expire: true }) => {}
            // This is how the application learns that its call will not be answered.
            _ if kind == Kind::Offer => self.send(&Message::expire(dst, &self.identity.id).render()),
            _ => {}
        }
    }
}

impl Sink for Peer {
    fn receive(self: Rc<Self>, event: &Event) {
        let Some(notice) =
            event.downcast_ref::<Notice>().filter(|notice| notice.socket == self.identity.socket)
        else {
            return;
        };
        self.open();
        match &notice.content {
            Content::Message(text) => self.send(text),
            Content::Probe => self.enter(Stage::Probed),
            Content::Replaced => self.enter(Stage::Replaced),
        }
    }

    /// The partition may have moved, and know nothing of this peer. The client never reconnects by itself, so its
    /// socket stays open and takes the id back.
    fn events_lost(self: Rc<Self>) {
        if self.stage.get() != Stage::Claiming {
            self.renew(true);
        }
    }
}
