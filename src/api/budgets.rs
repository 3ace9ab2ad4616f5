//! A budget of which no one client can take more than a part, and which takes from whoever holds the most.
//!
//! When it is used up, a client that holds less than another may still take some, on credit. Whoever holds the
//! most is then refused the next time that they ask to keep what they have, until the debt is repaid.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;

use super::{Client, Exempt, Limits};
use crate::shard::{Budget, Share, Unavailable};

/// How many may wait at once, for how long, and how often each of them looks for room.
const MAX_QUEUED: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_EVERY: Duration = Duration::from_millis(20);
/// A large body waits this long before it takes another's room.
const DISPLACES_AFTER: Duration = Duration::from_secs(2);

/// Clients are hashed onto this many parts, so nothing is kept for an address.
const PARTS: usize = 1024;
/// A part is this fraction of the whole, and so is the credit.
const SHARES: usize = 4;

pub(crate) struct PerAddressBudget {
    whole: Budget,
    parts: Vec<Budget>,
    hasher: RandomState,
    exempt: Exempt,
}

impl PerAddressBudget {
    pub(crate) fn new(whole: Budget, limits: &Limits) -> Self {
        let parts = (0..PARTS).map(|_| whole.part(limits.unless_lifted(whole.limit() / SHARES))).collect();
        Self { whole, parts, hasher: RandomState::default(), exempt: limits.exempt.clone() }
    }

    /// A client's share, which starts at nothing.
    pub(crate) fn share(&'static self, client: Client) -> AddressShare {
        let part = (!self.exempt.includes(client))
            .then(|| &self.parts[self.hasher.hash_one(client) as usize % PARTS]);
        AddressShare { of: self, share: part.unwrap_or(&self.whole).insist(0), is_exempt: part.is_none() }
    }

    pub(crate) fn used(&self) -> usize {
        self.whole.used()
    }

    fn largest_part(&self) -> usize {
        self.parts.iter().map(Budget::used).max().unwrap_or(0)
    }
}

/// Some of a [`PerAddressBudget`], given back when it is dropped.
pub(crate) struct AddressShare {
    of: &'static PerAddressBudget,
    share: Share,
    is_exempt: bool,
}

impl AddressShare {
    /// Changes the share to `amount`, at the cost of a client that holds more if need be. Call it again now
    /// and then: it fails if this client has to give way.
    pub(crate) fn resize(&mut self, amount: usize) -> Result<(), Unavailable> {
        let whole = &self.of.whole;
        if let Err(refusal) = self.share.resize(amount) {
            let would_hold = self.client_holds().saturating_sub(self.share.amount()) + amount;
            // Credit is for a budget that is used up. While memory is short, there is none to lend.
            if refusal == Unavailable::NoMemory
                || whole.used() >= whole.limit().saturating_add(whole.limit() / SHARES)
                || would_hold >= self.of.largest_part()
            {
                return Err(refusal);
            }
            self.share.insist(amount);
        }
        self.keep()
    }

    /// Fails if this client has to give way.
    pub(super) fn keep(&self) -> Result<(), Unavailable> {
        let whole = &self.of.whole;
        let gives_way = whole.used() > whole.limit() && self.client_holds() >= self.of.largest_part();
        if gives_way { Err(whole.refusal()) } else { Ok(()) }
    }

    pub(crate) fn clear(&mut self) {
        self.share.clear();
    }

    fn client_holds(&self) -> usize {
        if self.is_exempt { 0 } else { self.share.budget().used() }
    }
}

/// A budget of bytes that large bodies and replies wait for. Places in the queue are budgeted by address too.
pub(crate) struct LargeBodyQueue {
    bytes: PerAddressBudget,
    queue: PerAddressBudget,
}

impl LargeBodyQueue {
    pub(crate) fn new(bytes: usize, limits: &mut Limits) -> Self {
        let bytes = limits.cap("net.max_large_bytes", "large bodies and replies", bytes);
        let queue = Budget::of("large bodies and replies that wait their turn", MAX_QUEUED);
        Self { bytes: PerAddressBudget::new(bytes, limits), queue: PerAddressBudget::new(queue, limits) }
    }

    /// The whole budget is enough for anything.
    pub(super) async fn wait(
        &'static self,
        client: Client,
        bytes: usize,
    ) -> Result<AddressShare, Unavailable> {
        let (mut place, mut room) = (self.queue.share(client), self.bytes.share(client));
        let (started, bytes) = (Instant::now(), bytes.min(self.bytes.whole.limit()));
        loop {
            let waited = started.elapsed();
            match if waited < DISPLACES_AFTER { room.share.resize(bytes) } else { room.resize(bytes) } {
                Ok(()) => return Ok(room),
                Err(refusal) if waited >= PATIENCE => return Err(refusal),
                Err(_) => place.resize(1)?,
            }
            net::sleep(RETRY_EVERY).await;
        }
    }

    pub(crate) fn used(&self) -> usize {
        self.bytes.used()
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.used()
    }
}
