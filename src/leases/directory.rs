//! The relay directory that every core reads, and the choice of a relay from it.

use std::cell::Cell;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use foldhash::fast::RandomState;
use rand::{Rng, RngExt};

use super::records::RelayOffer;
use super::wire::{Endpoint, Transport, WavryId};
use crate::time::Timestamp;

/// Random draws before a group is searched in order. They run out only when it is nearly full.
const DRAWS: usize = 16;
/// One choice that meets this many unusable relays shows that the groups are out of date.
const STALE_MISSES: usize = 4;

/// A relay as selection sees it. Its load is approximate: cores add to it without agreeing.
pub(super) struct Listing {
    pub(super) id: WavryId,
    pub(super) offer: RelayOffer,
    pub(super) healthy_until: AtomicU64,
    /// What the last heartbeat reported, and the sessions leased since.
    pub(super) sessions: AtomicU32,
    pub(super) trust: AtomicU32,
    is_listed: AtomicBool,
}

impl Listing {
    pub(super) fn new(
        id: WavryId,
        offer: RelayOffer,
        healthy_until: u64,
        sessions: u32,
        trust: u32,
    ) -> Arc<Self> {
        let (healthy_until, sessions, trust) = (healthy_until.into(), sessions.into(), trust.into());
        Arc::new(Self { id, offer, healthy_until, sessions, trust, is_listed: false.into() })
    }

    /// The first endpoint that suits a peer best: UDP before all else, and then its own address family.
    pub(super) fn endpoint_for(&self, is_ipv6: bool) -> Endpoint {
        let misfit =
            |endpoint: &&Endpoint| (endpoint.proto != Transport::Udp, endpoint.ip.is_ipv6() != is_ipv6);
        *self.offer.endpoints.iter().min_by_key(misfit).expect("an offer has an endpoint")
    }

    pub(super) fn is_healthy(&self, now: Timestamp) -> bool {
        Timestamp(self.healthy_until.load(Relaxed)) > now
    }

    pub(super) fn has_room(&self, now: Timestamp) -> bool {
        self.is_healthy(now) && self.sessions.load(Relaxed) < self.offer.max_sessions
    }

    /// Higher is better: the share of its capacity that is free, weighted by trust.
    fn score(&self) -> f32 {
        let free = 1.0 - self.sessions.load(Relaxed) as f32 / self.offer.max_sessions as f32;
        free * (1 + self.trust.load(Relaxed)) as f32
    }
}

/// What a session asks of a relay.
#[derive(Clone, Copy, Default)]
pub(super) struct RelayPreference<'a> {
    pub(super) region: Option<&'a str>,
    /// The relay where the session already has a slot.
    pub(super) current: Option<WavryId>,
    pub(super) avoid: &'a [WavryId],
}

/// `us-east-1`, `us-east`, `us`.
fn prefixes(region: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(region), |region| region.rsplit_once('-').map(|(wider, _)| wider))
}

/// A map whose clones share their memory, so that a changed copy costs no more for a large table.
pub(super) type SharedMap<K, V> = rpds::HashTrieMap<K, V, archery::ArcTK, RandomState>;

pub(super) fn shared_map<K: Eq + Hash, V>() -> SharedMap<K, V> {
    SharedMap::new_with_hasher_and_ptr_kind(RandomState::default())
}

type Group = rpds::VectorSync<Arc<Listing>>;

/// The unbanned relays. Relays that had room when they were listed are grouped by nearness.
#[derive(Clone)]
pub(super) struct Directory {
    by_id: SharedMap<WavryId, Arc<Listing>>,
    by_region: SharedMap<String, Group>,
    by_prefix: SharedMap<String, Group>,
    anywhere: Group,
    /// Relays that have left since the directory was built.
    removed: usize,
    /// So many grouped relays have left, or have no room, that the directory is worth rebuilding.
    pub(super) is_stale: Arc<AtomicBool>,
}

impl Default for Directory {
    fn default() -> Self {
        let (by_id, by_region, by_prefix) = (shared_map(), shared_map(), shared_map());
        Self {
            by_id,
            by_region,
            by_prefix,
            anywhere: Group::new_sync(),
            removed: 0,
            is_stale: Arc::default(),
        }
    }
}

impl Directory {
    pub(super) fn new<'a>(listings: impl Iterator<Item = &'a Arc<Listing>>, now: Timestamp) -> Self {
        let mut directory = Self::default();
        listings.for_each(|listing| directory.insert(listing, now));
        directory
    }

    /// Adds a relay, in place of any earlier listing of it.
    pub(super) fn insert(&mut self, listing: &Arc<Listing>, now: Timestamp) {
        let join = |groups: &mut SharedMap<String, Group>, name: &str| match groups.get_mut(name) {
            Some(group) => group.push_back_mut(listing.clone()),
            None => groups.insert_mut(name.to_owned(), Group::new_sync().push_back(listing.clone())),
        };
        self.remove(listing.id);
        listing.is_listed.store(true, Relaxed);
        self.by_id.insert_mut(listing.id, listing.clone());
        if listing.has_room(now) {
            self.anywhere.push_back_mut(listing.clone());
            if let Some(region) = &listing.offer.region {
                join(&mut self.by_region, region);
                prefixes(region).for_each(|prefix| join(&mut self.by_prefix, prefix));
            }
        }
    }

    /// Removes a relay. Its listing stays in the groups, where it is skipped, until the directory is
    /// next rebuilt.
    pub(super) fn remove(&mut self, id: WavryId) {
        if let Some(listing) = self.by_id.get(&id) {
            listing.is_listed.store(false, Relaxed);
            self.by_id.remove_mut(&id);
            self.removed += 1;
            self.is_stale.fetch_or(self.removed > self.by_id.size() / 4, Relaxed);
        }
    }

    pub(super) fn get(&self, id: WavryId) -> Option<&Arc<Listing>> {
        self.by_id.get(&id)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Listing>> {
        self.by_id.values()
    }

    /// Picks a relay from the nearest group that has one, and counts the session against it. A
    /// session stays where it is unless a nearer relay has room.
    pub(super) fn select(
        &self,
        preference: RelayPreference<'_>,
        rng: &mut impl Rng,
        now: Timestamp,
    ) -> Option<&Arc<Listing>> {
        let region = preference.region;
        let current =
            preference.current.filter(|id| !preference.avoid.contains(id)).and_then(|id| self.by_id.get(&id));
        let current = current.filter(|current| current.is_healthy(now));
        let current_region = current.and_then(|current| current.offer.region.as_deref());
        let same = region.map(|region| (self.by_region.get(region), current_region == Some(region)));
        let similar = region.into_iter().flat_map(prefixes).map(|prefix| {
            (
                self.by_prefix.get(prefix),
                current_region.into_iter().flat_map(prefixes).any(|own| own == prefix),
            )
        });
        let mut groups = same.into_iter().chain(similar).chain([(Some(&self.anywhere), current.is_some())]);
        groups.find_map(
            |(group, has_current)| {
                if has_current { current } else { self.draw(group?, preference.avoid, rng, now) }
            },
        )
    }

    /// The better of two random picks.
    fn draw<'a>(
        &self,
        group: &'a Group,
        avoid: &[WavryId],
        rng: &mut impl Rng,
        now: Timestamp,
    ) -> Option<&'a Arc<Listing>> {
        let misses = Cell::new(0);
        let is_usable = |listing: &&Arc<Listing>| {
            let has_room = listing.has_room(now) && listing.is_listed.load(Relaxed);
            misses.update(|misses| misses + usize::from(!has_room));
            if misses.get() == STALE_MISSES {
                self.is_stale.store(true, Relaxed);
            }
            has_room && !avoid.contains(&listing.id)
        };
        let picks = (0..DRAWS)
            .filter_map(|_| group.get(rng.random_range(0..group.len().max(1))))
            .filter(is_usable)
            .take(2);
        let best = picks
            .max_by(|one, other| one.score().total_cmp(&other.score()))
            .or_else(|| group.iter().find(is_usable))?;
        best.sessions.fetch_add(1, Relaxed);
        Some(best)
    }
}
