//! The relay pool, in the control partition: registration, heartbeats, health and trust.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::change::{RelayStatus, TableChange};
use super::trust::{self, Reputations};
use super::{Master, Rules};
use crate::api::{Client, Page};
use crate::leases::directory::{Directory, Listing};
use crate::leases::error::Error;
use crate::leases::records::{Rating, Relay, RelayOffer};
use crate::leases::wire::{Endpoint, Target, WavryId};
use crate::shard::{Command, Cx, Literal, Outcome, Share, Timers};
use crate::time::{ClockStep, Timestamp};

const HEARTBEATS_UNTIL_UNHEALTHY: u32 = 3;
const HEARTBEATS_UNTIL_EVICTED: u32 = 10;
const REBUILD_EVERY: Duration = Duration::from_secs(1);

struct Member {
    relay: Relay,
    listing: Arc<Listing>,
    /// The last heartbeat since this start. Heartbeats are not stored.
    last_heartbeat: Option<Timestamp>,
    evicted_at: Option<Timestamp>,
    /// When the relay's trust last recovered a little.
    recovered_at: Option<Timestamp>,
    bandwidth_mbps: f64,
}

pub(super) struct Relays {
    members: BTreeMap<WavryId, Member>,
    per_address: HashMap<Client, usize>,
    pub(super) reputations: Reputations,
    eviction: Timers<WavryId>,
    next_rebuild: Timestamp,
    /// A relay has room that the directory does not know of.
    has_unlisted_room: bool,
    share: Share,
}

impl Relays {
    pub(super) fn new(rules: &Rules) -> Self {
        let (members, per_address, reputations, eviction, next_rebuild, has_unlisted_room) =
            Default::default();
        Self {
            members,
            per_address,
            reputations,
            eviction,
            next_rebuild,
            has_unlisted_room,
            share: rules.relays.insist(0),
        }
    }

    pub(super) fn clock_stepped(&mut self, step: ClockStep) {
        for Member { listing, last_heartbeat, evicted_at, recovered_at, .. } in self.members.values_mut() {
            let mut healthy_until = Timestamp(listing.healthy_until.load(Relaxed));
            [last_heartbeat, evicted_at, recovered_at]
                .into_iter()
                .flatten()
                .chain([&mut healthy_until])
                .for_each(|time| step.apply(time));
            listing.healthy_until.store(healthy_until.0, Relaxed);
        }
        step.apply(&mut self.next_rebuild);
        self.eviction.step(step);
    }

    pub(super) fn keep(&mut self, id: WavryId, relay: Option<Relay>) {
        let mut sessions = 0;
        if let Some(old) = self.members.remove(&id) {
            self.eviction.shift(old.evicted_at, None, id);
            sessions = old.listing.sessions.load(Relaxed);
            match self.per_address.remove(&old.relay.registered_from) {
                Some(count @ 2..) => self.per_address.insert(old.relay.registered_from, count - 1),
                _ => None,
            };
        }
        if let Some(relay) = relay {
            *self.per_address.entry(relay.registered_from).or_default() += 1;
            let listing = Listing::new(id, relay.offer.clone(), 0, sessions, relay.trust);
            self.members.insert(
                id,
                Member {
                    relay,
                    listing,
                    last_heartbeat: None,
                    evicted_at: None,
                    recovered_at: None,
                    bandwidth_mbps: 0.0,
                },
            );
        }
        self.share.insist(self.members.len());
    }

    /// Removes the relays that registered under laxer settings.
    pub(super) fn remove_disallowed(&mut self, rules @ Rules { settings, .. }: &Rules, cx: &mut Cx<'_>) {
        let is_allowed = |listing: &Listing| {
            settings.allows_relay(listing.id) && settings.allows_endpoints(&listing.offer.endpoints)
        };
        let disallowed = self.members.iter().filter(|(_, member)| !is_allowed(&member.listing));
        for id in Vec::from_iter(disallowed.map(|(id, _)| *id)) {
            self.remove(id, rules, cx);
        }
    }

    fn remove(&mut self, id: WavryId, rules: &Rules, cx: &mut Cx<'_>) {
        self.reputations.remember(id, self.members[&id].relay.trust, rules.settings.max_relays, cx);
        cx.delete::<Relay>(&id.0);
        self.keep(id, None);
    }

    /// After a restart, every relay counts as just heard from. In a cluster, one that this node
    /// knows to be silent stays unhealthy.
    pub(super) fn grant_grace(&mut self, rules: &Rules, now: Timestamp) {
        let directory = rules.directory.load();
        for (&id, member) in &mut self.members {
            member.revive(&mut self.eviction, rules, now);
            if directory.get(id).is_some_and(|known| !known.is_healthy(now)) {
                member.listing.healthy_until.store(0, Relaxed);
            }
        }
    }

    pub(super) fn rate(&mut self, rating: &Rating, cx: &mut Cx<'_>) {
        let Some(Member { relay, listing, .. }) = self.members.get_mut(&rating.relay) else { return };
        relay.trust = trust::rated(relay.trust, rating.score);
        listing.trust.store(relay.trust, Relaxed);
        cx.announce(|| TableChange::Trust(rating.relay, relay.trust));
        cx.put(&rating.relay.0, relay);
    }

    /// How many relays there are, and how many of those are healthy and unbanned.
    pub(super) fn count(&self, rules: &Rules, now: Timestamp) -> (usize, usize) {
        let is_usable = |(id, member): &(&WavryId, &Member)| {
            member.listing.is_healthy(now) && rules.check_unbanned(Target::Relay, **id, now).is_ok()
        };
        (self.members.len(), self.members.iter().filter(is_usable).count())
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        let pool = self.eviction.next().map(|eviction| eviction.min(self.next_rebuild));
        pool.into_iter().chain(self.reputations.next_due()).min()
    }
}

impl Member {
    /// Lets trust recover at most once a period, so that extra heartbeats gain nothing. The new trust is
    /// stored with the next rating.
    fn recover(&mut self, rules: &Rules, now: Timestamp) {
        if *self.recovered_at.get_or_insert(now) + rules.settings.heartbeat_secs <= now {
            (self.relay.trust, self.recovered_at) = (trust::recovered(self.relay.trust), Some(now));
            self.listing.trust.store(self.relay.trust, Relaxed);
        }
    }

    fn revive(&mut self, eviction: &mut Timers<WavryId>, rules: &Rules, now: Timestamp) {
        let period = rules.settings.heartbeat_secs.duration();
        self.listing.healthy_until.store((now + period * HEARTBEATS_UNTIL_UNHEALTHY).0, Relaxed);
        let before = self.evicted_at.replace(now + period * HEARTBEATS_UNTIL_EVICTED);
        eviction.shift(before, self.evicted_at, self.listing.id);
    }
}

impl Master {
    /// Evicts silent relays, and at most once a second rebuilds the directory if that would improve it.
    pub(super) fn maintain_pool(&mut self, cx: &mut Cx<'_>) {
        for id in self.relays.eviction.take_due(cx.now) {
            self.relays.remove(id, &self.rules, cx);
            self.publish_listing(id, cx);
        }
        self.relays.reputations.expire(cx.trusted_now);
        if !self.relays.members.is_empty() && self.relays.next_rebuild <= cx.now {
            self.relays.next_rebuild = cx.now + REBUILD_EVERY;
            if self.relays.has_unlisted_room || self.rules.directory.load().is_stale.load(Relaxed) {
                self.publish_directory(cx);
            }
        }
    }

    /// Brings one relay's entry up to date on every core, before the reply.
    pub(super) fn publish_listing(&self, id: WavryId, cx: &mut Cx<'_>) {
        let Some(member) =
            self.relays.members.get(&id).filter(|_| self.bans.end((Target::Relay, id)).is_none())
        else {
            return self.publish(TableChange::Unlisted(id), cx);
        };
        let (listing, rules, now) = (member.listing.clone(), self.rules.clone(), cx.now);
        cx.share(
            || TableChange::Listed(RelayStatus::from(&*member.listing), member.relay.offer.clone()),
            move || rules.change_directory(|directory| directory.insert(&listing, now)),
        );
    }

    /// Replaces the directory on every core, before the reply.
    pub(super) fn publish_directory(&mut self, cx: &mut Cx<'_>) {
        let listings = self.relays.members.values().map(|member| &member.listing);
        let listings = listings.filter(|listing| self.bans.end((Target::Relay, listing.id)).is_none());
        let (directory, rules) = (Directory::new(listings.clone(), cx.now), self.rules.clone());
        let change = || {
            TableChange::Relays(
                listings.map(|listing| (RelayStatus::from(&**listing), listing.offer.clone())).collect(),
            )
        };
        cx.share(change, move || rules.directory.store(Arc::new(directory)));
        self.relays.has_unlisted_room = false;
    }
}

/// Adds a relay that has proved its key, or updates it. It keeps its trust.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct AddRelay {
    pub(crate) id: WavryId,
    pub(crate) offer: RelayOffer,
    pub(crate) from: Client,
}

impl Command for AddRelay {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Master { relays, rules, .. } = master;
        let known = relays.members.get(&self.id).map(|member| &member.relay);
        if known.is_none() {
            rules.relays.take(1)?;
        }
        let neighbours = relays.per_address.get(&self.from).copied().unwrap_or(0);
        if known.is_none_or(|known| known.registered_from != self.from)
            && neighbours >= rules.relays_per_address.of(self.from)
        {
            return Err(rules
                .relays_per_address
                .refuse(rules.settings.heartbeat_secs.duration() * HEARTBEATS_UNTIL_EVICTED)
                .into());
        }
        let kept = known.map(|known| (known.created_at, known.trust));
        let (created_at, trust) = kept.unwrap_or_else(|| (cx.now, relays.reputations.take(self.id, cx)));
        let relay = Relay { offer: self.offer, registered_from: self.from, created_at, trust };
        cx.put(&self.id.0, &relay);
        relays.keep(self.id, Some(relay));
        relays.members.get_mut(&self.id).expect("it has just been kept").revive(
            &mut relays.eviction,
            rules,
            cx.now,
        );
        master.publish_listing(self.id, cx);
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RemoveRelay(pub(crate) WavryId);

impl Command for RemoveRelay {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        master.relays.members.get(&self.0).ok_or(Error::NotFound("relay"))?;
        master.relays.remove(self.0, &master.rules, cx);
        master.publish_listing(self.0, cx);
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Heartbeat {
    pub(crate) id: WavryId,
    pub(crate) active_sessions: u32,
    pub(crate) bandwidth_mbps: f64,
}

impl Command for Heartbeat {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Master { relays, rules, .. } = master;
        let member = relays.members.get_mut(&self.id).filter(|member| member.evicted_at > Some(cx.now));
        let member = member.ok_or(Error::NotFound("relay; register again"))?;
        let had_room = member.listing.has_room(cx.now);
        member.listing.sessions.store(self.active_sessions.min(member.relay.offer.max_sessions), Relaxed);
        (member.last_heartbeat, member.bandwidth_mbps) = (Some(cx.now), self.bandwidth_mbps);
        member.revive(&mut relays.eviction, rules, cx.now);
        member.recover(rules, cx.now);
        relays.has_unlisted_room |= !had_room && member.listing.has_room(cx.now);
        cx.announce(|| TableChange::Heartbeat(RelayStatus::from(&*member.listing)));
        Ok(())
    }
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RelayView {
    relay_id: WavryId,
    endpoints: Vec<Endpoint>,
    region: Option<String>,
    asn: Option<u32>,
    capacity: Capacity,
    features: Vec<String>,
    #[rkyv(with = Literal)]
    status: &'static str,
    last_heartbeat: Option<u64>,
    created_at: u64,
    active_sessions: u32,
    bandwidth_mbps: f64,
    trust: f64,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Capacity {
    max_sessions: u32,
    mbps: Option<u32>,
}

/// Relays in order of id: the healthy and unbanned ones, or `all`.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListRelays {
    pub(crate) after: Option<WavryId>,
    pub(crate) limit: usize,
    pub(crate) all: bool,
}

impl Command for ListRelays {
    type State = Master;
    type Reply = Page<RelayView, WavryId>;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let members = master
            .relays
            .members
            .range((self.after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let views = members.filter_map(|(&relay_id, member)| {
            let status = match master.rules.check_unbanned(Target::Relay, relay_id, cx.now) {
                Ok(()) if member.listing.is_healthy(cx.now) => "healthy",
                _ if !self.all => return None,
                Ok(()) => "unhealthy",
                Err(_) => "banned",
            };
            let RelayOffer { endpoints, region, asn, max_sessions, mbps, features } =
                member.relay.offer.clone();
            Some(RelayView {
                relay_id,
                endpoints,
                region,
                asn,
                capacity: Capacity { max_sessions, mbps },
                features,
                status,
                last_heartbeat: member.last_heartbeat.map(Timestamp::secs),
                created_at: member.relay.created_at.secs(),
                active_sessions: member.listing.sessions.load(Relaxed),
                bandwidth_mbps: member.bandwidth_mbps,
                trust: f64::from(member.relay.trust) / f64::from(trust::FULL),
            })
        });
        Ok(Page::take(views, self.limit, |view| view.relay_id))
    }
}
