//! This node's lease and readiness, and noticing that another node's process has gone.
//!
//! A silent node is evicted after its lease. One that NATS says is not connected is evicted after the *short* lease. That
//! node may only be cut off, and unaware of it. So every node stops serving after the short lease too, unless all the
//! others have echoed a recent packet of its: a node that has just heard from another does not evict it early.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::Node;
use crate::cluster::deadline::uptime;
use crate::cluster::forwarding::RECONNECT_TIMEOUT;
use crate::cluster::link::Address;
use crate::cluster::roster::lease_end;
use crate::cluster::tasks::spawn;

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_BEAT: u32 = 2;

impl Node {
    /// A node that cannot forward must not keep its lease either.
    pub(super) fn is_connected(&self) -> bool {
        let threads = &self.context.handle.status.are_connected;
        self.context.nats.is_connected() && threads.iter().all(|is_connected| is_connected.load(Relaxed))
    }

    fn others(&self) -> Vec<Address> {
        self.members().into_iter().filter(|node| *node != self.id).map(Address::of_node).collect()
    }

    pub(super) fn update_lease(&self) {
        let links = self.links.all.borrow();
        let echoes = self
            .others()
            .into_iter()
            .map(|other| links.get(&other).map_or(Duration::ZERO, |link| link.echoed));
        let end = self
            .wrote_at
            .get()
            .map(|wrote_at| lease_end(self.context.settings.lease(), wrote_at, echoes.min()));
        self.lease.set(end.unwrap_or_default());
        let is_able = self.is_connected() && self.tables.are_complete.get();
        self.context.handle.status.readiness.set(end.filter(|_| is_able).unwrap_or_default());
    }

    pub(super) async fn tick(self: Rc<Self>) {
        let (status, lease) = (&self.context.handle.status, self.context.settings.lease());
        let (mut ready_at, mut connected_at) = (uptime(), uptime());
        loop {
            for _ in 0..TICKS_PER_BEAT {
                sleep(TICK).await;
                self.update_lease();
                ready_at = if status.readiness.is_live() { uptime() } else { ready_at };
                connected_at = if self.is_connected() { uptime() } else { connected_at };
                status.is_out_of_touch.store(uptime() - connected_at > RECONNECT_TIMEOUT, Relaxed);
                self.others()
                    .into_iter()
                    .filter(|other| self.is_silent(*other))
                    .for_each(|other| spawn(self.clone().probe(other)));
            }
            // Two leases are longer than NATS takes to choose a new leader.
            if uptime() - ready_at > 2 * lease {
                self.context.cores.abandon();
            }
            self.links.beat(self.others());
        }
    }

    /// Whether a node has not been heard for its short lease. One that does not know of this node needs no echo from it,
    /// and so is never taken for silent.
    fn is_silent(&self, other: Address) -> bool {
        let (links, roster) = (self.links.all.borrow(), self.roster.borrow());
        links.get(&other).zip(roster.members.get(&other.node)).is_some_and(|(link, member)| {
            !link.is_muted
                && link.revision >= self.joined.get()
                && uptime() - link.heard_at >= member.short_lease()
        })
    }

    async fn probe(self: Rc<Self>, other: Address) {
        if self.context.nats.has_no_subscriber(other.subject(&self.context.settings.name)).await
            && self.is_silent(other)
        {
            self.links.all.borrow_mut().get_mut(&other).expect("it has just been found silent").is_muted =
                true;
            self.roster_due.notify_one();
        }
    }

    /// The nodes that may be evicted after their short lease.
    pub(super) fn disconnected_nodes(&self) -> Vec<u64> {
        self.links
            .all
            .borrow()
            .iter()
            .filter(|(_, link)| link.is_muted)
            .map(|(address, _)| address.node)
            .collect()
    }

    /// Called after a write to the roster, which no earlier attempt at an eviction can follow.
    pub(super) fn unmute(&self, nodes: &[u64]) {
        let mut links = self.links.all.borrow_mut();
        links
            .iter_mut()
            .filter(|(address, _)| nodes.contains(&address.node))
            .for_each(|(_, link)| link.is_muted = false);
    }
}
