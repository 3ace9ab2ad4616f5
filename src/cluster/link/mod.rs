//! One thread's links to the threads of all nodes, its own included, over plain NATS.

mod packets;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use async_nats::Client;
use async_nats::connection::State;
use foldhash::HashMap;
use rkyv::{Archive, Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::timeout;

pub(super) use self::packets::{Arrival, Link, Packet};
use super::deadline::uptime;
use crate::shard::Wire;

/// The NATS client takes a packet at once, unless its connection is stuck.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// One thread of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub(super) struct Address {
    pub(super) node: u64,
    pub(super) thread: u8,
}

impl Address {
    /// A node's cluster thread. The others are its forwarding threads.
    pub(super) fn of_node(node: u64) -> Self {
        Self { node, thread: u8::MAX }
    }

    pub(super) fn subject(self, cluster: &str) -> String {
        format!("{cluster}.node.{:016x}-{}", self.node, self.thread)
    }
}

/// `F` is a frame.
pub(super) struct Links<F> {
    pub(super) own: Address,
    /// The revision of the last roster that this thread has acted on.
    pub(super) revision: Cell<u64>,
    pub(super) all: RefCell<HashMap<Address, Link<F>>>,
    has_output: Notify,
}

impl<F> Links<F>
where
    Vec<F>: Wire,
{
    pub(super) fn new(own: Address) -> Self {
        Self { own, revision: Cell::default(), all: RefCell::default(), has_output: Notify::new() }
    }

    pub(super) fn send(&self, to: Address, frame: F) {
        self.all.borrow_mut().entry(to).or_insert_with(|| Link::new(uptime())).outgoing.push(frame);
        self.has_output.notify_one();
    }

    /// Has a packet go on each link even if it has no frames, after making a link to each of `more`.
    pub(super) fn beat(&self, more: impl IntoIterator<Item = Address>) {
        let mut all = self.all.borrow_mut();
        more.into_iter().for_each(|address| _ = all.entry(address).or_insert_with(|| Link::new(uptime())));
        all.values_mut().for_each(|link| link.is_beat_due = true);
        self.has_output.notify_one();
    }

    /// Takes in a roster, and gives the links that it has dropped. A node that has written a later one may have just joined.
    pub(super) fn prune(&self, revision: u64, is_member: impl Fn(u64) -> bool) -> Vec<Address> {
        self.revision.set(revision);
        let is_gone =
            |address: &Address, link: &mut Link<F>| !is_member(address.node) && link.revision <= revision;
        self.all.borrow_mut().extract_if(is_gone).map(|(address, _)| address).collect()
    }

    /// Reads a message, unless it is from a node that has left.
    pub(super) fn receive(
        &self,
        payload: &[u8],
        is_member: impl Fn(u64) -> bool,
    ) -> Option<(Address, Arrival<F>)> {
        let is_current =
            |packet: &Packet| is_member(packet.from.node) || packet.revision > self.revision.get();
        let (packet, now) = (Packet::unpack(payload).filter(is_current)?, uptime());
        Some((
            packet.from,
            self.all.borrow_mut().entry(packet.from).or_insert_with(|| Link::new(now)).receive(packet, now),
        ))
    }

    /// Sends frames as they are queued, for ever. Those for this thread itself go to `take`.
    pub(super) async fn transmit(&self, client: &Client, cluster: &str, take: impl Fn(F)) {
        loop {
            self.has_output.notified().await;
            let own = self.all.borrow_mut().get_mut(&self.own).map(|link| std::mem::take(&mut link.outgoing));
            own.into_iter().flatten().for_each(&take);
            let (revision, now, mut packets) = (self.revision.get(), uptime(), Vec::new());
            for (to, link) in self.all.borrow_mut().iter_mut().filter(|(to, _)| **to != self.own) {
                packets.extend(link.packets(self.own, revision, now).into_iter().map(|packet| (*to, packet)));
            }
            let send = async {
                for (to, packet) in packets.iter().filter(|_| client.connection_state() == State::Connected) {
                    // A lost packet is noticed by its receiver, and by the callers that wait for replies.
                    let _ = client.publish(to.subject(cluster), packet.pack()).await;
                }
            };
            let _ = timeout(SEND_TIMEOUT, send).await;
        }
    }
}
