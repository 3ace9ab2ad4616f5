//! One partition's ids: which socket holds each, and what waits for those that nobody holds.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use rkyv::{Archive, Deserialize, Serialize};
use storage::{Record, Rejected};

use super::settings::Settings;
use super::wire::{Message, PeerId};
use crate::api::{AddressShare, Client, Limits, PerAddressBudget};
use crate::shard::{
    Budget, Catalogue, Command, Cx, FollowUp, Machine, Outcome, Protocol, Share, Timers, Unavailable,
    catalogue, stored,
};
use crate::time::{ClockStep, Monotonic, Timestamp};

/// How long the holder of an id has to answer a ping when another peer wants that id.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// After a partition has moved to another node, its ids are kept this long for the sockets that held them.
const RECLAIM_GRACE: Duration = Duration::from_secs(2);
/// What a queued message costs beside its text.
const QUEUED_OVERHEAD: usize = 512;

catalogue!(Claim, Renew, Release, Forward);

pub(super) struct Rules {
    lifetime: Duration,
    pub(super) queue_time: Duration,
    reclaim_grace: Duration,
    pub(super) peers: Budget,
    pub(super) queued: &'static PerAddressBudget,
}

impl Rules {
    pub(super) fn new(settings: &Settings, is_cluster: bool, limits: &mut Limits) -> Self {
        let queued =
            limits.cap("peerjs.max_queued_bytes", "messages for absent peers", settings.max_queued_bytes);
        Self {
            lifetime: settings.socket.lifetime(),
            queue_time: settings.queue_secs.duration(),
            reclaim_grace: if is_cluster { RECLAIM_GRACE } else { Duration::ZERO },
            peers: limits.cap("peerjs.max_peers", "PeerJS peers", settings.max_peers),
            queued: Box::leak(Box::new(PerAddressBudget::new(queued, limits))),
        }
    }
}

/// One connection of a peer.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) id: PeerId,
    /// A hash of its token.
    pub(super) token: [u8; 16],
    /// A random number, which tells it from the id's other sockets.
    pub(super) socket: u64,
}

/// An event for one of the sockets that listen to an id.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Notice {
    pub(super) socket: u64,
    pub(super) content: Content,
}

#[derive(Clone, Debug, PartialEq, Archive, Serialize, Deserialize)]
pub(super) enum Content {
    Message(Bytes),
    /// Another peer wants the id, so the client is to be pinged.
    Probe,
    /// Another socket now holds the id.
    Replaced,
}

struct Holder {
    token: [u8; 16],
    socket: u64,
    expires_at: Timestamp,
    /// When the ping that it has yet to answer was asked for.
    probed_at: Option<Monotonic>,
    place: Share,
}

/// One sender's messages for one absent peer.
struct Queue {
    expires_at: Timestamp,
    /// Each has a number that orders it among those of all senders.
    messages: Vec<(u64, Bytes, AddressShare)>,
}

pub(super) struct Peers {
    rules: Arc<Rules>,
    holders: HashMap<PeerId, Holder>,
    holder_timers: Timers<PeerId>,
    /// By receiver, and then by sender.
    queues: HashMap<PeerId, HashMap<PeerId, Queue>>,
    queue_timers: Timers<(PeerId, PeerId)>,
    last_queued: u64,
    accepts_claims_from: Monotonic,
}

fn notify(cx: &mut Cx<'_>, id: &str, socket: u64, content: Content) {
    cx.publish(id.as_bytes(), || Arc::new(Notice { socket, content }));
}

impl Peers {
    pub(super) fn new(rules: Arc<Rules>) -> Self {
        let (holders, holder_timers, queues, queue_timers, last_queued, accepts_claims_from) =
            Default::default();
        Self { rules, holders, holder_timers, queues, queue_timers, last_queued, accepts_claims_from }
    }

    fn vacate(&mut self, id: &PeerId) -> Option<Holder> {
        self.holders.remove(id).inspect(|holder| self.holder_timers.cancel(holder.expires_at, id.clone()))
    }

    /// Gives a socket its id, and whatever has waited for that id.
    fn hold(&mut self, Identity { id, token, socket }: Identity, place: Share, cx: &mut Cx<'_>) {
        self.deliver_queued(&id, socket, cx);
        let expires_at = cx.now + self.rules.lifetime;
        self.holder_timers.set(expires_at, id.clone());
        self.holders.insert(id, Holder { token, socket, expires_at, probed_at: None, place });
    }

    fn deliver_queued(&mut self, id: &PeerId, socket: u64, cx: &mut Cx<'_>) {
        let mut waiting = Vec::new();
        for (sender, queue) in self.queues.remove(id).unwrap_or_default() {
            self.queue_timers.cancel(queue.expires_at, (id.clone(), sender));
            waiting.extend(queue.messages);
        }
        waiting.sort_by_key(|(number, ..)| *number);
        waiting.into_iter().for_each(|(_, text, _)| notify(cx, id, socket, Content::Message(text)));
    }

    /// The holder of an id, unless its node has died, and so no longer listens.
    fn live_holder(&mut self, id: &str, cx: &Cx<'_>) -> Option<&mut Holder> {
        self.holders.get_mut(id).filter(|_| cx.has_listeners(id.as_bytes()))
    }
}

/// Asks for an id. A socket repeats it for as long as the verdict is [`Verdict::Wait`].
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) peer: Identity,
    /// This socket has had the holder probed.
    pub(super) has_probed: bool,
}

#[derive(Debug, PartialEq, Archive, Serialize, Deserialize)]
pub(super) enum Verdict {
    Open,
    Taken,
    Wait { has_probed: bool },
}

impl Command for Claim {
    type State = Peers;
    type Reply = Verdict;
    const ADDS_DATA: bool = false;

    fn run(self, peers: &mut Peers, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Self { peer, has_probed } = self;
        match peers.holders.get_mut(&peer.id) {
            None if cx.monotonic < peers.accepts_claims_from => {
                return Ok(Verdict::Wait { has_probed: false });
            }
            Some(holder) if holder.token != peer.token => match holder.probed_at {
                None if has_probed => return Ok(Verdict::Taken),
                None => {
                    holder.probed_at = Some(cx.monotonic);
                    notify(cx, &peer.id, holder.socket, Content::Probe);
                    return Ok(Verdict::Wait { has_probed: true });
                }
                Some(at) if cx.monotonic < at + PROBE_TIMEOUT => {
                    return Ok(Verdict::Wait { has_probed: true });
                }
                Some(_) => {}
            },
            _ => {}
        }
        let place = match peers.vacate(&peer.id) {
            Some(old) => {
                if old.socket != peer.socket {
                    notify(cx, &peer.id, old.socket, Content::Replaced);
                }
                old.place
            }
            None => peers.rules.peers.take(1)?,
        };
        peers.hold(peer, place, cx);
        Ok(Verdict::Open)
    }
}

/// Keeps an id, or takes it back after its partition has moved. The reply is `false` if another socket holds it.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Renew {
    pub(super) peer: Identity,
    /// The client has answered its last ping.
    pub(super) has_answered: bool,
}

impl Command for Renew {
    type State = Peers;
    type Reply = bool;
    const ADDS_DATA: bool = false;

    fn run(self, peers: &mut Peers, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Self { peer, has_answered } = self;
        match peers.holders.get_mut(&peer.id) {
            Some(holder) if holder.socket != peer.socket => return Ok(false),
            Some(holder) => {
                holder.probed_at.take_if(|_| has_answered);
                let before = std::mem::replace(&mut holder.expires_at, cx.now + peers.rules.lifetime);
                peers.holder_timers.shift(Some(before), Some(holder.expires_at), peer.id.clone());
                // Messages are queued while its node is not listening, as after a loss between two nodes.
                peers.deliver_queued(&peer.id, peer.socket, cx);
            }
            None => peers.hold(peer, peers.rules.peers.insist(1), cx),
        }
        Ok(true)
    }
}

/// Frees an id, if this socket holds it. Nobody is told: on `LEAVE`, a client would close its working connections.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Release(pub(super) Identity);

impl Command for Release {
    type State = Peers;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, peers: &mut Peers, _: &mut Cx<'_>) -> Outcome<Self> {
        if peers.holders.get(&self.0.id).is_some_and(|holder| holder.socket == self.0.socket) {
            peers.vacate(&self.0.id);
        }
        Ok(())
    }
}

/// Takes a message to the holder of `dst`.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Forward {
    pub(super) src: PeerId,
    pub(super) dst: PeerId,
    pub(super) text: Bytes,
    /// Whose budget it comes out of while it waits. With `None` it may not wait.
    pub(super) queue_for: Option<Client>,
}

#[derive(Debug, PartialEq, Archive, Serialize, Deserialize)]
pub(super) enum Delivery {
    Delivered,
    Queued,
    /// `will_expire` says that earlier messages wait, so the sender will get an `EXPIRE` for those.
    Dropped {
        will_expire: bool,
    },
}

impl Command for Forward {
    type State = Peers;
    type Reply = Delivery;
    const ADDS_DATA: bool = false;

    fn run(self, peers: &mut Peers, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Self { src, dst, text, queue_for } = self;
        if let Some(holder) = peers.live_holder(&dst, cx) {
            notify(cx, &dst, holder.socket, Content::Message(text));
            return Ok(Delivery::Delivered);
        }
        let room = queue_for.map(|client| peers.rules.queued.share(client));
        let Some(room) =
            room.and_then(|mut room| room.resize(QUEUED_OVERHEAD + text.len()).map(|()| room).ok())
        else {
            let will_expire = peers.queues.get(&dst).is_some_and(|queues| queues.contains_key(&src));
            return Ok(Delivery::Dropped { will_expire });
        };
        let queue = peers.queues.entry(dst.clone()).or_default().entry(src.clone()).or_insert_with(|| {
            let expires_at = cx.now + peers.rules.queue_time;
            peers.queue_timers.set(expires_at, (dst, src));
            Queue { expires_at, messages: Vec::new() }
        });
        peers.last_queued += 1;
        queue.messages.push((peers.last_queued, text, room));
        Ok(Delivery::Queued)
    }
}

/// A follow-up to the sender's partition: its messages for `absent` have waited in vain.
#[derive(Archive, Serialize, Deserialize)]
struct Expired {
    absent: PeerId,
    sender: PeerId,
}

stored!(PeerJs: Expired = (1, 1));

impl Machine for Peers {
    type Error = Unavailable;

    fn protocol() -> Protocol {
        Protocol::PeerJs
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, _: &Record<'_>) -> Result<(), Rejected> {
        Err(Rejected::Unknown)
    }

    fn start(&mut self, cx: &mut Cx<'_>) {
        self.accepts_claims_from = cx.monotonic + self.rules.reclaim_grace;
    }

    fn next_due(&self) -> Option<Timestamp> {
        self.holder_timers.next().into_iter().chain(self.queue_timers.next()).min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        self.holder_timers.take_due(cx.now).iter().for_each(|id| drop(self.holders.remove(id)));
        for (absent, sender) in self.queue_timers.take_due(cx.now) {
            let queues = self.queues.get_mut(&absent).expect("a timer goes with its queue");
            queues.remove(&sender);
            if queues.is_empty() {
                self.queues.remove(&absent);
            }
            cx.follow_up_in_memory(cx.place(sender.as_bytes()), &Expired { absent, sender });
        }
    }

    fn clock_stepped(&mut self, step: ClockStep, _: &mut Cx<'_>) {
        self.holder_timers.step(step);
        self.queue_timers.step(step);
        self.holders.values_mut().for_each(|holder| step.apply(&mut holder.expires_at));
        self.queues
            .values_mut()
            .flat_map(HashMap::values_mut)
            .for_each(|queue| step.apply(&mut queue.expires_at));
    }

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        let Expired { absent, sender } = follow_up.open()?;
        if let Some(holder) = self.holders.get(&sender) {
            notify(cx, &sender, holder.socket, Content::Message(Message::expire(&absent, &sender).render()));
        }
        Ok(())
    }
}
