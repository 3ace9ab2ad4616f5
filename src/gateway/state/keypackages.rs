//! The KeyPackage directory: each package is handed out once, oldest first. A device's last resort is handed out
//! again and again while it has no other.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use storage::{Bulk, Payload};

use super::{Rules, Tables};
use crate::api::{Holding, Refusal};
use crate::gateway::error::Error;
use crate::gateway::records::{ConsumedPackage, KeyPackage, LastResort};
use crate::gateway::wire::Id;
use crate::shard::{Command, Cx, Outcome, Protocol, Timers, key};
use crate::time::Timestamp;

/// A user's pool holds this many devices' full share.
const FULL_DEVICES: usize = 16;

/// How many of a user's devices may have a last resort.
const MAX_LAST_RESORTS: usize = 64;

/// How long after a package has been handed out a retry of its publication is still recognised.
const CONSUMED_REMEMBERED_FOR: Duration = Duration::from_hours(1);

type Hash = [u8; 16];

struct Pool {
    packages: BTreeMap<u64, (KeyPackage, Bulk)>,
    holding: Holding,
}

#[derive(Default)]
pub(super) struct Pools {
    by_user: HashMap<Id, Pool>,
    /// By user and device.
    last_resorts: BTreeMap<(Id, Id), (LastResort, Bulk, Holding)>,
    consumed: HashMap<(Id, Hash), Timestamp>,
    consumed_expiry: Timers<(Id, Hash)>,
}

impl Pools {
    pub(super) fn keep(&mut self, user: Id, number: u64, package: Option<(KeyPackage, Bulk)>, rules: &Rules) {
        let new = || Pool {
            packages: BTreeMap::new(),
            holding: rules.user_storage.holding(Protocol::Gateway, user.as_bytes()),
        };
        let Pool { packages, holding } = self.by_user.entry(user.clone()).or_insert_with(new);
        let size =
            |package: &Option<(KeyPackage, Bulk)>| package.as_ref().map_or(0, |(_, bulk)| bulk.size() as u64);
        holding.set(holding.bytes() + size(&package) - size(&packages.remove(&number)));
        packages.extend(package.map(|package| (number, package)));
        if packages.is_empty() {
            self.by_user.remove(&user);
        }
    }

    pub(super) fn keep_last_resort(
        &mut self,
        of: (Id, Id),
        package: Option<(LastResort, Bulk)>,
        rules: &Rules,
    ) {
        self.last_resorts.remove(&of);
        if let Some((record, bulk)) = package {
            let mut holding = rules.user_storage.holding(Protocol::Gateway, of.0.as_bytes());
            holding.set(bulk.size() as u64);
            self.last_resorts.insert(of, (record, bulk, holding));
        }
    }

    fn last_resorts_of<'a>(&'a self, user: &'a Id) -> impl Iterator<Item = (&'a Id, Bulk)> {
        let from_first = self.last_resorts.range((user.clone(), "".into())..);
        from_first
            .take_while(move |((other, _), _)| other == user)
            .map(|((_, device), (_, bulk, _))| (device, *bulk))
    }

    fn remove_last_resort(&mut self, of: &(Id, Id), cx: &mut Cx<'_>) {
        self.last_resorts.remove(of).inspect(|_| cx.delete::<LastResort>(&key(&[&of.0, &of.1], None)));
    }

    pub(super) fn erase(&mut self, user: &Id, rules: &Rules, cx: &mut Cx<'_>) {
        self.remove(user, Vec::from_iter(self.of_user(user).map(|(number, ..)| number)), rules, cx);
        for device in Vec::from_iter(self.last_resorts_of(user).map(|(device, _)| device.clone())) {
            self.remove_last_resort(&(user.clone(), device), cx);
        }
    }

    pub(super) fn keep_consumed(&mut self, user: Id, hash: Hash, ConsumedPackage { until }: ConsumedPackage) {
        self.consumed_expiry.shift(
            self.consumed.insert((user.clone(), hash), until),
            Some(until),
            (user, hash),
        );
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.consumed_expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        for forgotten in self.consumed_expiry.take_due(now) {
            self.consumed.remove(&forgotten);
        }
    }

    fn of_user(&self, user: &str) -> impl Iterator<Item = (u64, &KeyPackage, Bulk)> {
        self.by_user
            .get(user)
            .into_iter()
            .flat_map(|pool| &pool.packages)
            .map(|(&number, (package, bulk))| (number, package, *bulk))
    }

    fn of_device(&self, user: &str, device: &str) -> impl Iterator<Item = (u64, &KeyPackage, Bulk)> {
        self.of_user(user).filter(move |(_, package, _)| package.device == device)
    }

    fn remove(&mut self, user: &Id, numbers: impl IntoIterator<Item = u64>, rules: &Rules, cx: &mut Cx<'_>) {
        for number in numbers {
            cx.delete::<KeyPackage>(&key(&[user], Some(number)));
            self.keep(user.clone(), number, None, rules);
        }
    }
}

/// Adds to a device's KeyPackages, after dropping those that it has, its last resort too, if `revoke`.
///
/// A package that is already stored, or has just been taken, is skipped, so that a retry does not have
/// it handed out twice.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Publish {
    pub(crate) user: Id,
    pub(crate) device: Id,
    pub(crate) revoke: bool,
    /// The packages, each with its fingerprint.
    pub(crate) packages: Vec<([u8; 16], Payload)>,
    pub(crate) last_resort: Option<([u8; 16], Payload)>,
    /// The device is over its rate limit, which does not keep it from filling an empty pool.
    pub(crate) over_limit: Option<Refusal>,
}

impl Command for Publish {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(mut self, Tables { packages: pools, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let (revoked, kept): (Vec<_>, Vec<_>) =
            pools.of_device(&self.user, &self.device).partition(|_| self.revoke);
        self.over_limit.filter(|_| revoked.len() + kept.len() > 0).map_or(Ok(()), Err)?;
        let of = (self.user.clone(), self.device.clone());
        let stored = pools.last_resorts.get(&of).map(|(record, ..)| record.hash);
        let last_resort = self.last_resort.filter(|(hash, _)| self.revoke || Some(*hash) != stored);
        let mut known: HashSet<_> = kept.iter().map(|(_, package, _)| package.hash).collect();
        self.packages.retain(|(hash, _)| {
            known.insert(*hash) && !pools.consumed.contains_key(&(self.user.clone(), *hash))
        });
        if !self.packages.is_empty() || last_resort.is_some() {
            cx.check_room()?;
            let bytes = self.packages.iter().chain(&last_resort).map(|(_, package)| package.size()).sum();
            rules.user_storage.admit(Protocol::Gateway, self.user.as_bytes(), bytes, cx.store_use())?;
        }
        let (added, limit) = (self.packages.len(), rules.settings.max_keypackages_per_device);
        if kept.len() + added > limit
            || pools.of_user(&self.user).count() - revoked.len() + added > limit * FULL_DEVICES
            || (last_resort.is_some()
                && stored.is_none()
                && pools.last_resorts_of(&self.user).count() >= MAX_LAST_RESORTS)
        {
            return Err(Error::LimitExceeded("KeyPackages"));
        }
        let revoked: Vec<_> = revoked.iter().map(|(number, ..)| *number).collect();
        pools.remove(&self.user, revoked, rules, cx);
        if let Some((hash, payload)) = last_resort {
            let bulk = cx.attach(&key(&[&self.user, &self.device], None), &LastResort { hash }, payload);
            pools.keep_last_resort(of, Some((LastResort { hash }, bulk)), rules);
        } else if self.revoke {
            pools.remove_last_resort(&of, cx);
        }
        for (hash, payload) in self.packages {
            let (number, package) = (cx.serial(), KeyPackage { device: self.device.to_string(), hash });
            let bulk = cx.attach(&key(&[&self.user], Some(number)), &package, payload);
            pools.keep(self.user.clone(), number, Some((package, bulk)), rules);
        }
        Ok(())
    }
}

/// Takes up to `count` of a user's KeyPackages. They are deleted before anyone sees them.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Fetch {
    pub(crate) user: Id,
    pub(crate) taker: Id,
    pub(crate) count: usize,
    /// At most one of each device.
    pub(crate) per_device: bool,
}

impl Command for Fetch {
    type State = Tables;
    type Reply = Vec<Bulk>;
    const ADDS_DATA: bool = false;

    fn run(self, Tables { packages: pools, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let mut stocked = HashSet::default();
        let wanted: Vec<_> = pools
            .of_user(&self.user)
            .filter(|(_, package, _)| stocked.insert(&package.device[..]) || !self.per_device)
            .take(self.count)
            .collect();
        let last_resorts: Vec<_> = pools
            .last_resorts_of(&self.user)
            .filter(|(device, _)| !stocked.contains(&device[..]))
            .map(|(_, bulk)| bulk)
            .collect();
        // Past the taker's rate limit fewer packages are returned. It is an error if the limit allows none, or if
        // a device would be left out in silence.
        let charge = || rules.packages_taken.charge((&self.taker, &self.user), cx.monotonic).err();
        let allowed = match (0..wanted.len()).find_map(|granted| Some((granted, charge()?))) {
            Some((granted, refusal)) if granted == 0 || self.per_device => return Err(refusal.into()),
            Some((granted, _)) => &wanted[..granted],
            None => &wanted[..],
        };
        let (numbers, hashes, taken): (Vec<_>, Vec<_>, Vec<_>) =
            allowed.iter().map(|(number, package, bulk)| (*number, package.hash, *bulk)).collect();
        pools.remove(&self.user, numbers, rules, cx);
        for hash in hashes {
            let consumed = ConsumedPackage { until: cx.now + CONSUMED_REMEMBERED_FOR };
            cx.put_until(&[&key(&[&self.user], None)[..], &hash].concat(), &consumed, consumed.until);
            pools.keep_consumed(self.user.clone(), hash, consumed);
        }
        Ok(taken.into_iter().chain(last_resorts).take(self.count).collect())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct CountPackages {
    pub(crate) user: Id,
    pub(crate) device: Id,
}

impl Command for CountPackages {
    type State = Tables;
    type Reply = usize;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(tables.packages.of_device(&self.user, &self.device).count())
    }
}
