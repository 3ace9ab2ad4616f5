//! One partition's share of the master. Each file below has some of its tables, and their commands.

mod bans;
mod challenges;
mod change;
mod history;
mod leasing;
mod relays;
mod sessions;
mod trust;
mod users;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use dashmap::DashSet;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use serde::Serialize;
use storage::{Record, Rejected, Value};
use uuid::Uuid;

pub(super) use self::bans::{AddBan, LiftBan, ListBans};
pub(super) use self::challenges::{Flow, ListChallenges, Redeem, Redeemed, StartChallenge};
pub(super) use self::change::TableChange;
pub(super) use self::leasing::{Connect, Feedback, Leased, Renew, Renewed, RequestLease};
pub(super) use self::relays::{AddRelay, Heartbeat, ListRelays, RemoveRelay};
pub(super) use self::sessions::{EndSession, ListPending, ListSessions, SessionCursor};
pub(super) use self::users::{Advertise, Revoke, Withdraw};
use super::Settings;
use super::directory::{Directory, SharedMap, shared_map};
use super::error::Error;
use super::records::{
    Advert, Ban, Grant, Rating, Relay, Reputation, Revocation, SavedChallenges, Session, User,
};
use super::wire::{Target, WavryId};
use crate::api::{AddressCap, AddressLimiter, Limits, Rate};
use crate::metrics::Report;
use crate::shard::{Budget, Catalogue, Command, Cx, FollowUp, Machine, Outcome, Protocol, Timers, catalogue};
use crate::time::{ClockStep, Timestamp};

/// The settings and limits that all partitions share, and the tables that they publish for every core to
/// read.
pub(crate) struct Rules {
    pub(crate) settings: Settings,
    relays_per_address: AddressCap,
    sessions_per_pair: AddressCap,
    challenges_per_address: AddressCap,
    challenges: Budget,
    /// Sessions that have not ended.
    sessions: Budget,
    /// Ended sessions stay in the lists for a while, if there is room here.
    ended_sessions: Budget,
    relays: Budget,
    bans: Budget,
    /// Rate limits on new sessions. They are by address, since ids are free, and one address could
    /// otherwise take all of `sessions`.
    new_sessions: AddressLimiter,
    directory: ArcSwap<Directory>,
    /// When each banned id's last ban ends.
    banned: ArcSwap<SharedMap<(Target, WavryId), Timestamp>>,
    /// Revoked tokens, mirrored from the users' partitions. It takes short locks.
    pub(crate) revoked: DashSet<Uuid, RandomState>,
    /// In a cluster, when each entry of `revoked` can be dropped.
    revocation_expiry: Mutex<Timers<Uuid>>,
}

impl Rules {
    pub(crate) fn new(settings: &Settings, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            relays_per_address: limits
                .address_cap("leases.max_relays_per_address", settings.max_relays_per_address),
            sessions_per_pair: limits
                .address_cap("leases.max_sessions_per_pair", settings.max_sessions_per_pair),
            challenges_per_address: limits
                .address_cap("challenges for one id", challenges::PER_ID_AND_ADDRESS),
            challenges: limits.cap("leases.max_challenges", "challenges", settings.max_challenges),
            sessions: limits.cap("leases.max_sessions", "lease sessions", settings.max_sessions),
            ended_sessions: Budget::new(settings.max_sessions),
            relays: limits.cap("leases.max_relays", "relays", settings.max_relays),
            bans: limits.cap("leases.max_bans", "bans", settings.max_bans),
            new_sessions: limits.by_address(
                "leases.sessions_per_address_per_hour",
                Rate::Bucket(settings.sessions_per_address_per_hour, Duration::from_secs(3600)),
            ),
            directory: ArcSwap::default(),
            banned: ArcSwap::from_pointee(shared_map()),
            revoked: DashSet::default(),
            revocation_expiry: Mutex::default(),
        }
    }

    pub(crate) fn check_unbanned(&self, kind: Target, id: WavryId, now: Timestamp) -> Result<(), Error> {
        match self.banned.load().get(&(kind, id)) {
            Some(&until) if until > now => {
                Err(if kind == Target::User { Error::UserBanned } else { Error::RelayBanned })
            }
            _ => Ok(()),
        }
    }

    /// Has a grant name the endpoint that suits the peer at `address`. Its two peers may differ in that.
    pub(crate) fn localize(&self, grant: &mut Grant, address: IpAddr) {
        if grant.endpoint.ip.is_ipv6() != address.is_ipv6() {
            let directory = self.directory.load();
            grant.endpoint = directory
                .get(grant.relay)
                .map_or(grant.endpoint, |relay| relay.endpoint_for(address.is_ipv6()));
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report
            .gauge("leases_challenges", "Challenges that await their signature")
            .add(self.challenges.used());
        report
            .gauge("leases_sessions", "Sessions that are kept")
            .add(self.sessions.used() + self.ended_sessions.used());
    }
}

pub(crate) struct Master {
    rules: Arc<Rules>,
    users: users::Users,
    challenges: challenges::Challenges,
    sessions: sessions::Sessions,
    /// `relays` and `bans` are empty except in the control partition.
    relays: relays::Relays,
    bans: bans::Bans,
}

impl Master {
    pub(crate) fn new(rules: Arc<Rules>) -> Self {
        let (users, challenges, sessions) = Default::default();
        let (relays, bans) = (relays::Relays::new(&rules), bans::Bans::new(&rules));
        Self { rules, users, challenges, sessions, relays, bans }
    }
}

catalogue! {
    AddBan, AddRelay, Advertise, Connect, Count, EndSession, Feedback, Heartbeat, LiftBan, ListBans,
    ListChallenges, ListPending, ListRelays, ListSessions, Redeem, RemoveRelay, Renew, RequestLease,
    Revoke, StartChallenge, Withdraw,
}

impl Machine for Master {
    type Error = Error;

    fn protocol() -> Protocol {
        Protocol::Leases
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        let (id, uuid) = (record.fixed_key().map(WavryId), record.fixed_key().map(Uuid::from_bytes));
        match record.tag {
            User::TAG => self.users.keep(id?, record.decode()?.ok_or(Rejected::Malformed)?),
            Advert::TAG => self.users.keep_advert(id?, record.decode()?),
            Revocation::TAG => {
                self.users.keep_revocation(uuid?, &record.decode()?.ok_or(Rejected::Malformed)?);
                self.rules.revoked.insert(uuid?);
            }
            Session::TAG => self.sessions.restore(record.decode()?.ok_or(Rejected::Malformed)?, &self.rules),
            Relay::TAG => self.relays.keep(id?, record.decode()?),
            Reputation::TAG => self.relays.reputations.keep(id?, record.decode()?),
            Ban::TAG => self.bans.keep(uuid?, record.decode()?),
            SavedChallenges::TAG => self.challenges.restore(record.decode()?, &self.rules),
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }

    fn stop(&mut self, cx: &mut Cx<'_>) {
        self.challenges.save(cx);
    }

    fn start(&mut self, cx: &mut Cx<'_>) {
        self.challenges.start(cx);
        if cx.partition == crate::shard::Partition::CONTROL {
            self.relays.remove_disallowed(&self.rules, cx);
            self.relays.grant_grace(&self.rules, cx.now);
            self.publish_bans(cx);
        }
    }

    fn resend_tables(&mut self, cx: &mut Cx<'_>) {
        self.users.resend_tables(cx);
        if cx.partition == crate::shard::Partition::CONTROL {
            self.publish_bans(cx);
        }
    }

    fn report(&self, report: &mut Report) {
        let (relays, healthy_relays) = self.relays.count(&self.rules, Timestamp::now());
        report.gauge("leases_users", "Registered users").add(self.users.count());
        report.gauge("leases_relays", "Registered relays").add(relays);
        report
            .gauge("leases_healthy_relays", "Unbanned relays whose heartbeats are on time")
            .add(healthy_relays);
        report.gauge("leases_bans", "Bans in force").add(self.bans.count());
    }

    fn next_due(&self) -> Option<Timestamp> {
        let timers = [
            self.users.next_due(),
            self.challenges.next_due(),
            self.sessions.next_due(),
            self.relays.next_due(),
            self.bans.next_due(),
        ];
        timers.into_iter().flatten().min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        self.users.expire(&self.rules, cx.trusted_now);
        self.challenges.expire(cx.now);
        self.sessions.expire(cx.trusted_now);
        self.expire_bans(cx);
        self.maintain_pool(cx);
    }

    fn clock_stepped(&mut self, step: ClockStep, cx: &mut Cx<'_>) {
        self.challenges.clock_stepped(step);
        if cx.partition == crate::shard::Partition::CONTROL {
            self.relays.clock_stepped(step);
            self.publish_directory(cx);
        }
    }

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        match follow_up.tag {
            Session::TAG => self.sessions.store(follow_up.open()?, &self.rules, cx),
            Rating::TAG => self.relays.rate(&follow_up.open()?, cx),
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Default, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Stats {
    pub(crate) users: usize,
    pub(crate) sessions: usize,
    pub(crate) relays: usize,
    pub(crate) healthy_relays: usize,
    pub(crate) bans: usize,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            users: sum.users + part.users,
            sessions: sum.sessions + part.sessions,
            relays: sum.relays + part.relays,
            healthy_relays: sum.healthy_relays + part.healthy_relays,
            bans: sum.bans + part.bans,
        })
    }
}

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Count;

impl Command for Count {
    type State = Master;
    type Reply = Stats;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let (relays, healthy_relays) = master.relays.count(&master.rules, cx.now);
        Ok(Stats {
            users: master.users.count(),
            sessions: master.sessions.count(),
            relays,
            healthy_relays,
            bans: master.bans.count(),
        })
    }
}
