//! What one client and one server have lately said of relays. It outlasts each of their sessions.
//!
//! The history only improves the next choice of relay, so it is kept in memory. A restart keeps the last
//! failure of each session.

use std::time::Duration;

use crate::leases::wire::{Role, WavryId};
use crate::time::Timestamp;

const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const MAX_FAILURES: usize = 16;
const MAX_RATINGS: usize = 64;

/// Each entry has the time until which it counts.
#[derive(Default)]
pub(super) struct RelayHistory {
    /// Relays that have failed this pair, oldest first.
    failures: Vec<(WavryId, Timestamp)>,
    ratings: Vec<(WavryId, Role, Timestamp)>,
}

impl RelayHistory {
    /// The relays that are this pair's last resort.
    pub(super) fn failed(&self, now: Timestamp) -> impl Iterator<Item = WavryId> {
        self.failures.iter().filter(move |(_, until)| *until > now).map(|(relay, _)| *relay)
    }

    pub(super) fn note_failure(&mut self, relay: WavryId, now: Timestamp) {
        self.failures.retain(|(other, _)| *other != relay);
        self.failures.push((relay, now + REMEMBERED_FOR));
        self.failures.drain(..self.failures.len().saturating_sub(MAX_FAILURES));
    }

    /// Says whether this peer's rating of a relay moves the relay's trust. It does once an hour, however many
    /// sessions the pair starts.
    pub(super) fn admit_rating(&mut self, relay: WavryId, by: Role, now: Timestamp) -> bool {
        self.ratings.retain(|(.., until)| *until > now);
        let counts = self.ratings.len() < MAX_RATINGS
            && !self.ratings.iter().any(|rating| (rating.0, rating.1) == (relay, by));
        self.ratings.extend(counts.then_some((relay, by, now + REMEMBERED_FOR)));
        counts
    }
}
