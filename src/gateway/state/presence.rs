//! Presence leases, which a crash loses. That a device is invisible is stored, so that a
//! renewal after an expiry or a restart does not give it away.
//!
//! Each watcher is told when what they can see changes, and only then. So an invisible user looks
//! exactly like one who is offline.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::contacts::Contacts;
use super::{Tables, UserEvent, user_topic};
use crate::gateway::error::Error;
use crate::gateway::records::{Invisibility, PresenceChange, SavedLease, SavedPresence, SavedUser};
use crate::gateway::wire::{Id, Presence};
use crate::shard::{Command, Cx, Outcome, Timers, key};
use crate::time::{ClockStep, Timestamp};

const MAX_DEVICES: usize = 64;
/// The ages below which each bucket applies. After the last, when a user was seen is forgotten.
const BUCKETS: [(u64, &str); 4] = [(60, "now"), (300, "5m"), (3600, "1h"), (86_400, "1d")];

struct DeviceLease {
    device: Id,
    expires_at: Timestamp,
    is_invisible: bool,
    visible_to: Vec<Id>,
}

#[derive(Default)]
struct User {
    leases: Vec<DeviceLease>,
    /// When the user stopped being visible to everyone.
    last_seen: Timestamp,
    timer: Option<Timestamp>,
}

impl User {
    /// Until when `watcher` sees this user online. With `None`, until when everyone does.
    fn seen_by(&self, watcher: Option<&Id>) -> Option<Timestamp> {
        let is_visible = |lease: &&DeviceLease| {
            !lease.is_invisible || watcher.is_some_and(|watcher| lease.visible_to.contains(watcher))
        };
        self.leases.iter().filter(is_visible).map(|lease| lease.expires_at).max()
    }
}

#[derive(Default)]
pub(super) struct Leases {
    users: HashMap<Id, User>,
    timers: Timers<Id>,
    /// Each user's invisible devices, with their whitelists.
    invisible_devices: HashMap<Id, Vec<(Id, Vec<Id>)>>,
}

impl Leases {
    pub(super) fn save(&self, cx: &mut Cx<'_>) {
        let lease = |lease: &DeviceLease| SavedLease {
            device: lease.device.to_string(),
            expires_at: lease.expires_at,
            is_invisible: lease.is_invisible,
            visible_to: lease.visible_to.iter().map(|id| id.to_string()).collect(),
        };
        let user = |(id, user): (&Id, &User)| SavedUser {
            id: id.to_string(),
            last_seen: user.last_seen,
            leases: user.leases.iter().map(lease).collect(),
        };
        if !self.users.is_empty() {
            cx.put(&[], &SavedPresence(self.users.iter().map(user).collect()));
        }
    }

    pub(super) fn restore(&mut self, saved: Option<SavedPresence>) {
        let lease = |SavedLease { device, expires_at, is_invisible, visible_to }| DeviceLease {
            device: device[..].into(),
            expires_at,
            is_invisible,
            visible_to: visible_to.iter().map(|id| id[..].into()).collect(),
        };
        let user = |SavedUser { id, last_seen, leases }| {
            (id[..].into(), User { leases: leases.into_iter().map(lease).collect(), last_seen, timer: None })
        };
        self.users = saved.into_iter().flat_map(|saved| saved.0).map(user).collect();
    }

    /// Sets the timers of the restored leases, and deletes the saved record, so that a crash does not
    /// bring it back.
    pub(super) fn start(&mut self, contacts: &Contacts, cx: &mut Cx<'_>) {
        if !self.users.is_empty() {
            cx.delete::<SavedPresence>(&[]);
        }
        Vec::from_iter(self.users.keys().cloned())
            .iter()
            .for_each(|id| self.change(id, contacts, cx, |_| ()));
    }

    pub(super) fn keep_invisibility(&mut self, user: Id, device: Id, invisibility: Option<Invisibility>) {
        let mut invisible_devices = self.invisible_devices.remove(&user).unwrap_or_default();
        invisible_devices.retain(|(other, _)| *other != device);
        invisible_devices.extend(
            invisibility.map(|invisibility| {
                (device, invisibility.visible_to.iter().map(|id| id[..].into()).collect())
            }),
        );
        if !invisible_devices.is_empty() {
            self.invisible_devices.insert(user, invisible_devices);
        }
    }

    /// Stores a device's whitelist, or with `None` that it is visible. Past the cap, the user's oldest
    /// whitelist is dropped.
    fn save_invisibility(&mut self, user: &Id, device: Id, visible_to: Option<&Vec<Id>>, cx: &mut Cx<'_>) {
        let invisibility =
            visible_to.map(|ids| Invisibility { visible_to: ids.iter().map(|id| id.to_string()).collect() });
        cx.set(&key(&[user, &device], None), invisibility.as_ref());
        self.keep_invisibility(user.clone(), device, invisibility);
        if let Some(invisible_devices) =
            self.invisible_devices.get(user).filter(|invisible_devices| invisible_devices.len() > MAX_DEVICES)
        {
            self.save_invisibility(user, invisible_devices[0].0.clone(), None, cx);
        }
    }

    /// Drops a user's expired leases, makes a change, and tells each watcher what it means to them.
    fn change<T>(
        &mut self,
        id: &Id,
        contacts: &Contacts,
        cx: &mut Cx<'_>,
        change: impl FnOnce(&mut User) -> T,
    ) -> T {
        let user = self.users.entry(id.clone()).or_default();
        let views: Vec<_> =
            contacts.mutuals(id).map(|watcher| (watcher, user.seen_by(Some(watcher)))).collect();
        user.last_seen = user.seen_by(None).map_or(user.last_seen, |until| until.min(cx.now));
        user.leases.retain(|lease| lease.expires_at > cx.now);
        let outcome = change(user);
        for (watcher, before) in views {
            let online_until = user.seen_by(Some(watcher));
            if online_until != before {
                cx.follow_up_in_memory(
                    cx.place(watcher.as_bytes()),
                    &PresenceChange { watcher: watcher.to_string(), target: id.to_string(), online_until },
                );
            }
        }
        let forgotten_at = user.last_seen + Duration::from_secs(BUCKETS[BUCKETS.len() - 1].0);
        let timer = user
            .leases
            .iter()
            .map(|lease| lease.expires_at)
            .min()
            .or(Some(forgotten_at).filter(|at| *at > cx.now));
        self.timers.shift(std::mem::replace(&mut user.timer, timer), timer, id.clone());
        if timer.is_none() {
            self.users.remove(id);
        }
        outcome
    }

    /// Ends a device's lease, if it has one.
    pub(super) fn end(&mut self, id: &Id, device: &Id, contacts: &Contacts, cx: &mut Cx<'_>) {
        if self.users.contains_key(id) {
            self.change(id, contacts, cx, |user| user.leases.retain(|lease| lease.device != *device));
        }
    }

    /// Forgets when a user was seen, and which of their devices are invisible.
    pub(super) fn erase(&mut self, id: &Id, contacts: &Contacts, cx: &mut Cx<'_>) {
        self.change(id, contacts, cx, |user| (user.leases, user.last_seen) = Default::default());
        for (device, _) in self.invisible_devices.remove(id).unwrap_or_default() {
            cx.delete::<Invisibility>(&key(&[id, &device], None));
        }
    }

    pub(super) fn clock_stepped(&mut self, step: ClockStep) {
        for User { leases, last_seen, timer } in self.users.values_mut() {
            let ends = leases.iter_mut().map(|lease| &mut lease.expires_at);
            ends.chain(timer)
                .chain(Some(last_seen).filter(|seen| seen.0 > 0))
                .for_each(|time| step.apply(time));
        }
        self.timers.step(step);
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub(super) fn expire(&mut self, contacts: &Contacts, cx: &mut Cx<'_>) {
        self.timers.take_due(cx.now).iter().for_each(|id| self.change(id, contacts, cx, |_| ()));
    }
}

/// For someone offline, `expires_at` is now: the real end of their lease would reveal what the bucket hides.
fn presence(user_id: Id, online_until: Option<Timestamp>, last_seen: Timestamp, now: Timestamp) -> Presence {
    let age = now.since(online_until.unwrap_or(last_seen)).as_secs();
    let last_seen_bucket = BUCKETS.iter().find(|(below, _)| age < *below).map_or("7d", |(_, bucket)| bucket);
    Presence {
        user_id,
        status: if online_until.is_some() { "online" } else { "offline" },
        expires_at: online_until.unwrap_or(now),
        last_seen_bucket,
    }
}

/// Publishes a presence change to a watcher's sockets, unless the two users are no longer mutual contacts.
pub(super) fn relay(change: &PresenceChange, contacts: &Contacts, cx: &mut Cx<'_>) {
    if contacts.are_mutual(&change.watcher, &change.target) {
        let update = presence(change.target[..].into(), change.online_until, cx.now, cx.now);
        cx.publish(&user_topic(&change.watcher), || Arc::new(UserEvent::Presence(update)));
    }
}

/// Takes or renews a device's lease. A field that is `None` stays as it was. The reply is when the lease
/// expires.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Lease {
    pub(crate) user: Id,
    pub(crate) device: Id,
    pub(crate) ttl_secs: i64,
    pub(crate) is_invisible: Option<bool>,
    pub(crate) visible_to: Option<Vec<Id>>,
}

impl Command for Lease {
    type State = Tables;
    type Reply = Timestamp;
    const ADDS_DATA: bool = false;

    fn run(self, Tables { presence, contacts, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let settings = &rules.settings;
        if self.visible_to.as_ref().is_some_and(|whitelist| whitelist.len() > settings.max_contacts) {
            return Err(Error::LimitExceeded("contacts"));
        }
        let ttl_secs = self
            .ttl_secs
            .min(settings.presence_max_ttl_secs.0.into())
            .max(settings.presence_min_ttl_secs.0.into());
        let expires_at = cx.now + Duration::from_secs(ttl_secs as u64);
        let stored = presence
            .invisible_devices
            .get(&self.user)
            .into_iter()
            .flatten()
            .find(|(device, _)| *device == self.device);
        let stored = stored.map(|(_, visible_to)| visible_to.clone());
        let is_invisible = self.is_invisible.unwrap_or(stored.is_some());
        let take = |user: &mut User| {
            let old = user.leases.iter().position(|lease| lease.device == self.device);
            let old = old.map(|at| user.leases.swap_remove(at).visible_to);
            if user.leases.len() >= MAX_DEVICES {
                return Err(Error::LimitExceeded("devices with a lease"));
            }
            let visible_to = self.visible_to.or(old).or_else(|| stored.clone()).unwrap_or_default();
            let invisibility = is_invisible.then(|| visible_to.clone());
            user.leases.push(DeviceLease {
                device: self.device.clone(),
                expires_at,
                is_invisible,
                visible_to,
            });
            Ok(invisibility)
        };
        if is_invisible && stored.is_none() {
            cx.check_room()?;
        }
        let invisibility = presence.change(&self.user, contacts, cx, take)?;
        if invisibility != stored {
            presence.save_invisibility(&self.user, self.device, invisibility.as_ref(), cx);
        }
        Ok(expires_at)
    }
}

/// A user's presence, as one watcher may see it.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct GetPresence {
    pub(crate) target: Id,
    pub(crate) watcher: Id,
}

impl Command for GetPresence {
    type State = Tables;
    type Reply = Presence;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        if !tables.contacts.are_mutual(&self.target, &self.watcher) {
            return Ok(Presence {
                status: "unavailable",
                ..presence(self.target, None, Timestamp(0), cx.now)
            });
        }
        let see = |user: &mut User| (user.seen_by(Some(&self.watcher)), user.last_seen);
        let (online_until, last_seen) = tables.presence.change(&self.target, &tables.contacts, cx, see);
        Ok(presence(self.target, online_until, last_seen, cx.now))
    }
}
