//! One core's allocations, and the rules of STUN and TURN. It has no socket and no clock.
//!
//! A packet goes in, and at most one comes out. An allocation lives on the core that its client's
//! packets arrive at, so a packet for a peer elsewhere comes out addressed to that peer's core.

mod allocation;
mod auth;
mod directory;
mod error;
mod requests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use net::Path;
use rand::RngExt;
use rand::rngs::StdRng;
use slab::Slab;
use stun_types::attribute::AttributeStaticType;
use stun_types::message::{Message, MessageClass};
use turn_types::attribute::{Data, XorPeerAddress};

use self::allocation::Allocation;
use self::directory::Directory;
pub(super) use self::error::Dropped;
use super::Settings;
use super::credentials::{Credentials, Scope};
use super::wire::{MAX_PACKET, MAX_PAYLOAD, Packet, RelayedAddress, Writer, channel_header};
use crate::api::{AddressCap, Client, Exempt, Limits, Quota};
use crate::shard::{Budget, Timers};
use crate::throttle::{PerSecond, SharedBucket, SourceBuckets};
use crate::time::{Monotonic, Now};

/// The settings, quotas and directory that all cores share.
pub(super) struct Rules {
    settings: Settings,
    credentials: Arc<Credentials>,
    /// A nonce is good only in the process that made it. Elsewhere it is stale, and the client asks again.
    nonce_key: [u8; 32],
    directory: Directory,
    pub(super) allocations: Budget,
    per_credential: Quota<blake3::Hash>,
    per_address: Quota<Client>,
    address_cap: AddressCap,
    exempt: Exempt,
    bandwidth: PerSecond,
    total_bandwidth: SharedBucket,
    /// Rate limits on replies to datagrams that have not authenticated.
    unauthenticated: SourceBuckets,
}

impl Rules {
    pub(super) fn new(settings: &Settings, credentials: Arc<Credentials>, limits: &mut Limits) -> Self {
        let allocations = limits.cap("turn.max_allocations", "allocations", settings.max_allocations);
        let address_cap =
            limits.address_cap("turn.max_allocations_per_address", settings.max_allocations_per_address);
        let bandwidth = |kbps: u32| limits.per_second(PerSecond::from_kbps(kbps.into()));
        Self {
            settings: settings.clone(),
            credentials,
            nonce_key: rand::random(),
            directory: Directory::new(settings.max_allocations),
            allocations,
            per_credential: Quota::new(),
            per_address: Quota::new(),
            address_cap,
            exempt: limits.exempt.clone(),
            bandwidth: bandwidth(settings.max_kbps),
            total_bandwidth: SharedBucket::new(
                settings.max_total_kbps.map_or(PerSecond::UNLIMITED, bandwidth),
            ),
            unauthenticated: SourceBuckets::new(
                limits.per_second(PerSecond(settings.unauthenticated_per_sec.into())),
            ),
        }
    }
}

/// How a client is connected, which identifies its allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum FiveTuple {
    Udp(Path),
    /// One of this core's TCP or TLS connections.
    Stream {
        id: usize,
        remote: SocketAddr,
    },
}

impl FiveTuple {
    fn remote(self) -> SocketAddr {
        let (Self::Udp(Path { remote, .. }) | Self::Stream { remote, .. }) = self;
        remote
    }

    fn source(self) -> Client {
        self.remote().ip().into()
    }
}

/// What goes with a payload from one allocation to another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    from: RelayedAddress,
    to: RelayedAddress,
    scope: Scope,
}

/// What is to be done for a packet.
#[derive(Debug)]
pub(super) enum Output<'a> {
    /// Send this back to where the packet came from.
    Response(&'a [u8]),
    /// Send these parts, as one packet, to a client of this core.
    Relayed(FiveTuple, [&'a [u8]; 3]),
    /// Have this core [`Allocations::deliver`] the payload.
    ForCore(usize, Route, &'a [u8]),
}

/// What has happened since the start.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) bindings: u64,
    pub(super) allocations: u64,
    pub(super) packets: u64,
    pub(super) bytes: u64,
    /// Refused requests, by error code.
    pub(super) refusals: BTreeMap<u16, u64>,
}

pub(super) struct Allocations {
    rules: Arc<Rules>,
    core: usize,
    rng: StdRng,
    table: Slab<Allocation>,
    by_client: HashMap<FiveTuple, usize>,
    by_address: HashMap<RelayedAddress, usize>,
    expiry: Timers<usize, Monotonic>,
    /// Holds the part of the last output that is not borrowed from the input.
    buffer: Box<[u8; MAX_PACKET]>,
    pub(super) counts: Counts,
}

impl Allocations {
    pub(super) fn new(rules: Arc<Rules>, core: usize, rng: StdRng) -> Self {
        let (table, by_client, by_address, expiry, counts) = Default::default();
        Self { rules, core, rng, table, by_client, by_address, expiry, buffer: Box::new([0; _]), counts }
    }

    /// Takes one packet from a client.
    pub(super) fn receive<'a>(
        &'a mut self,
        client: FiveTuple,
        packet: &'a [u8],
        now: Now,
    ) -> Result<Output<'a>, Dropped> {
        if packet.len() > MAX_PACKET {
            return Err(Dropped::TooLarge);
        }
        let (key, peer, payload) = match Packet::parse(packet).map_err(|_| Dropped::Malformed)? {
            Packet::Channel(data) => {
                let key = self.live(client, now.monotonic).ok_or(Dropped::NoAllocation)?;
                (
                    key,
                    self.table[key].peers.peer_on(data.id(), now.monotonic),
                    &packet[4..][..data.data().len()],
                )
            }
            Packet::Stun(request) if request.has_class(MessageClass::Request) => {
                let length = self.respond(client, &request, now)?;
                return Ok(Output::Response(&self.buffer[..length]));
            }
            Packet::Stun(message) => {
                let (peer, payload) = send_indication(&message, packet).ok_or(Dropped::Ignored)?;
                let key = self.live(client, now.monotonic).ok_or(Dropped::NoAllocation)?;
                let is_permitted =
                    |peer: &RelayedAddress| self.table[key].peers.permits(*peer, now.monotonic);
                (key, RelayedAddress::parse(peer).filter(is_permitted), payload)
            }
        };
        self.relay(key, peer.ok_or(Dropped::NoPermission)?, payload, now.monotonic)
    }

    fn relay<'a>(
        &'a mut self,
        key: usize,
        to: RelayedAddress,
        payload: &'a [u8],
        now: Monotonic,
    ) -> Result<Output<'a>, Dropped> {
        if payload.len() > MAX_PAYLOAD {
            return Err(Dropped::TooLarge);
        }
        let sender = &mut self.table[key];
        if !sender.sent.take(cost(payload), self.rules.bandwidth, now) {
            return Err(Dropped::OverBandwidth);
        }
        let route = Route { from: sender.address, to, scope: sender.scope };
        match self.rules.directory.core_of(to).ok_or(Dropped::NoPeer)? {
            core if core == self.core => self.deliver(route, payload, now),
            core => Ok(Output::ForCore(core, route, payload)),
        }
    }

    /// Takes a payload for one of this core's allocations.
    pub(super) fn deliver<'a>(
        &'a mut self,
        route: Route,
        payload: &'a [u8],
        now: Monotonic,
    ) -> Result<Output<'a>, Dropped> {
        let receiver = self.by_address.get(&route.to).map(|&key| &mut self.table[key]);
        let receiver = receiver
            .filter(|receiver| receiver.scope == route.scope && receiver.expires_at > now)
            .ok_or(Dropped::NoPeer)?;
        let channel = receiver.peers.channel_to(route.from, now);
        if channel.is_none() && !receiver.peers.permits(route.from, now) {
            return Err(Dropped::NoPermission);
        }
        if !receiver.received.take(cost(payload), self.rules.bandwidth, now)
            || !self.rules.total_bandwidth.take(cost(payload), now)
        {
            return Err(Dropped::OverBandwidth);
        }
        self.counts.packets += 1;
        self.counts.bytes += payload.len() as u64;
        let Some(channel) = channel else {
            let length =
                Writer::data(route.from, payload, self.rng.random::<u128>().into(), &mut self.buffer);
            return Ok(Output::Relayed(receiver.client, [&self.buffer[..length], &[], &[]]));
        };
        self.buffer[..4].copy_from_slice(&channel_header(channel, payload));
        let padding = match receiver.client {
            FiveTuple::Udp(_) => 0,
            FiveTuple::Stream { .. } => payload.len().next_multiple_of(4) - payload.len(),
        };
        Ok(Output::Relayed(receiver.client, [&self.buffer[..4], payload, &[0; 3][..padding]]))
    }

    pub(super) fn has_allocation(&mut self, client: FiveTuple, now: Monotonic) -> bool {
        self.live(client, now).is_some()
    }

    /// Ends the allocation of a stream that has closed.
    pub(super) fn disconnect(&mut self, client: FiveTuple) {
        if let Some(&key) = self.by_client.get(&client) {
            self.remove(key);
        }
    }

    /// Frees a bounded number of expired allocations, and says whether there were any.
    pub(super) fn expire(&mut self, now: Monotonic) -> bool {
        let due = self.expiry.take_due(now);
        due.iter().for_each(|&key| self.remove(key));
        !due.is_empty()
    }

    /// The key of the client's allocation. One that has expired is freed.
    fn live(&mut self, client: FiveTuple, now: Monotonic) -> Option<usize> {
        let key = *self.by_client.get(&client)?;
        if self.table[key].expires_at <= now {
            self.remove(key);
            return None;
        }
        Some(key)
    }

    fn insert(&mut self, allocation: Allocation) -> usize {
        let Allocation { client, address, expires_at, .. } = allocation;
        let key = self.table.insert(allocation);
        self.by_client.insert(client, key);
        self.by_address.insert(address, key);
        self.expiry.set(expires_at, key);
        self.counts.allocations += 1;
        key
    }

    fn remove(&mut self, key: usize) {
        let allocation = self.table.remove(key);
        self.by_client.remove(&allocation.client);
        self.by_address.remove(&allocation.address);
        self.expiry.cancel(allocation.expires_at, key);
        self.rules.directory.release(allocation.address, allocation.reservation);
    }
}

/// What a payload counts for against a bandwidth. A tiny one is as much work as this many bytes.
fn cost(payload: &[u8]) -> usize {
    payload.len().max(64)
}

/// The peer and the payload, if `message` is a Send indication. `packet` is its bytes.
fn send_indication<'a>(message: &Message<'_>, packet: &'a [u8]) -> Option<(SocketAddr, &'a [u8])> {
    let is_send =
        message.has_class(MessageClass::Indication) && message.has_method(turn_types::message::SEND);
    (is_send && requests::unknown(message).next().is_none()).then_some(())?;
    let peer = message.attribute::<XorPeerAddress>().ok()?.addr(message.transaction_id());
    let (offset, data) = message.raw_attribute_and_offset(Data::TYPE)?;
    Some((peer, &packet[offset + 4..][..data.value.len()]))
}
