//! How far a relay is trusted, from 0 to 1000, and the trust of relays that have left the pool.

use std::time::Duration;

use foldhash::HashMap;

use crate::leases::records::Reputation;
use crate::leases::wire::WavryId;
use crate::shard::{Cx, Timers};
use crate::time::Timestamp;

pub(super) const FULL: u32 = 1000;
const INITIAL: u32 = FULL / 2;
/// A rating moves trust one part in this many of the way towards itself.
const INERTIA: u32 = 8;
const KEPT_AFTER_LEAVING: Duration = Duration::from_secs(30 * 24 * 3600);

/// Trust after a score from 0 to 100.
pub(super) fn rated(trust: u32, score: u8) -> u32 {
    (trust * (INERTIA - 1) + u32::from(score) * FULL / 100) / INERTIA
}

/// Trust after a whole heartbeat period in the pool. Without that, one pair's hourly bad ratings would
/// bring trust down to zero.
pub(super) fn recovered(trust: u32) -> u32 {
    trust + u32::from(trust < INITIAL)
}

/// Leaving and registering again does not reset a relay's trust.
#[derive(Default)]
pub(super) struct Reputations {
    by_id: HashMap<WavryId, Reputation>,
    expiry: Timers<WavryId>,
}

impl Reputations {
    pub(super) fn keep(&mut self, id: WavryId, reputation: Option<Reputation>) {
        let (before, after) = (self.by_id.remove(&id), reputation.as_ref());
        self.expiry.shift(before.map(|old| old.until), after.map(|new| new.until), id);
        self.by_id.extend(reputation.map(|reputation| (id, reputation)));
    }

    /// Remembers a leaving relay's trust. Past `limit` of them, the oldest is forgotten.
    pub(super) fn remember(&mut self, id: WavryId, trust: u32, limit: usize, cx: &mut Cx<'_>) {
        if trust == INITIAL {
            return;
        }
        let oldest = self.expiry.iter().next().map(|(_, id)| *id).filter(|_| self.by_id.len() >= limit);
        oldest.into_iter().for_each(|oldest| _ = self.take(oldest, cx));
        let reputation = Reputation { trust, until: cx.now + KEPT_AFTER_LEAVING };
        cx.put_until(&id.0, &reputation, reputation.until);
        self.keep(id, Some(reputation));
    }

    /// The trust that a joining relay starts with.
    pub(super) fn take(&mut self, id: WavryId, cx: &mut Cx<'_>) -> u32 {
        let Some(&Reputation { trust, .. }) = self.by_id.get(&id) else { return INITIAL };
        cx.delete::<Reputation>(&id.0);
        self.keep(id, None);
        trust
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.expiry.take_due(now).iter().for_each(|id| _ = self.by_id.remove(id));
    }
}
