//! What the nodes of a cluster tell each other, so that each has the tables that every core reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rkyv::{Archive, Deserialize, Serialize};
use uuid::Uuid;

use super::Rules;
use crate::leases::directory::{Directory, Listing, shared_map};
use crate::leases::records::RelayOffer;
use crate::leases::wire::{Target, WavryId};
use crate::time::{Now, Timestamp};

#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum TableChange {
    /// When each banned id's last ban ends.
    Bans(Vec<((Target, WavryId), Timestamp)>),
    /// Every unbanned relay.
    Relays(Vec<(RelayStatus, RelayOffer)>),
    /// When one id's last ban ends, if it has any left.
    Ban((Target, WavryId), Option<Timestamp>),
    Listed(RelayStatus, RelayOffer),
    Unlisted(WavryId),
    Heartbeat(RelayStatus),
    Trust(WavryId, u32),
    /// Tokens, and when their revocations can be forgotten.
    Revoked(Vec<(Timestamp, Uuid)>),
}

/// What changes about a listed relay.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct RelayStatus {
    id: WavryId,
    healthy_until: u64,
    sessions: u32,
    trust: u32,
}

impl From<&Listing> for RelayStatus {
    fn from(listing: &Listing) -> Self {
        Self {
            id: listing.id,
            healthy_until: listing.healthy_until.load(Relaxed),
            sessions: listing.sessions.load(Relaxed),
            trust: listing.trust.load(Relaxed),
        }
    }
}

impl Rules {
    /// Publishes a changed copy of the directory. One thread at a time does so.
    pub(super) fn change_directory(&self, change: impl FnOnce(&mut Directory)) {
        let mut directory = Directory::clone(&self.directory.load());
        change(&mut directory);
        self.directory.store(Arc::new(directory));
    }

    /// One thread calls this, with each partition's changes in the order that it made them.
    pub(crate) fn apply_update(&self, change: TableChange, clocks: Now) {
        let (directory, now) = (self.directory.load(), clocks.wall);
        let listing = |RelayStatus { id, healthy_until, sessions, trust }, offer| {
            // Only this node knows what it has leased since the relay's last heartbeat.
            let sessions = directory.get(id).map_or(sessions, |known| known.sessions.load(Relaxed));
            Listing::new(id, offer, healthy_until, sessions, trust)
        };
        match change {
            TableChange::Bans(ends) => {
                let mut banned = shared_map();
                ends.into_iter().for_each(|(target, end)| banned.insert_mut(target, end));
                self.banned.store(Arc::new(banned));
            }
            TableChange::Ban(target, end) => {
                let banned = self.banned.load();
                self.banned.store(Arc::new(
                    end.map_or_else(|| banned.remove(&target), |end| banned.insert(target, end)),
                ));
            }
            TableChange::Relays(relays) => {
                let listings: Vec<_> =
                    relays.into_iter().map(|(status, offer)| listing(status, offer)).collect();
                self.directory.store(Arc::new(Directory::new(listings.iter(), now)));
            }
            TableChange::Listed(status, offer) => {
                self.change_directory(|changed| changed.insert(&listing(status, offer), now))
            }
            TableChange::Unlisted(id) => self.change_directory(|changed| changed.remove(id)),
            TableChange::Heartbeat(status) => {
                let Some(listing) = directory.get(status.id) else { return };
                let had_room = listing.has_room(now);
                listing.healthy_until.store(status.healthy_until, Relaxed);
                listing.sessions.store(status.sessions, Relaxed);
                listing.trust.store(status.trust, Relaxed);
                if !had_room && listing.has_room(now) {
                    self.directory.store(Arc::new(Directory::new(directory.all(), now)));
                }
            }
            TableChange::Trust(id, trust) => {
                directory.get(id).into_iter().for_each(|listing| listing.trust.store(trust, Relaxed))
            }
            TableChange::Revoked(tokens) => {
                let mut expiry = self.revocation_expiry.lock();
                for (until, token_id) in tokens {
                    self.revoked.insert(token_id);
                    expiry.set(until, token_id);
                }
                for token_id in expiry.take_due(clocks.trusted()) {
                    self.revoked.remove(&token_id);
                }
            }
        }
    }
}
