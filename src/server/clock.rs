//! Watches the wall clock for leaps, and stores the trusted time for the next start.

use std::time::Duration;

use crate::data::DataDir;
use crate::time::{LeapChange, LeapWatch, Monotonic, Now};

const STORED_EVERY: Duration = Duration::from_secs(60);

pub(super) struct ClockWatch<'a> {
    data: &'a DataDir,
    watch: LeapWatch,
    next_store: Monotonic,
}

impl<'a> ClockWatch<'a> {
    /// It must be started before anything can expire.
    pub(super) fn start(data: &'a DataDir) -> Self {
        let watch = LeapWatch::new(Now::read(), data.last_known_time());
        watch.publish();
        Self { data, watch, next_store: Monotonic::default() }
    }

    pub(super) fn tend(&mut self) {
        let now = Now::read();
        match self.watch.observe(now) {
            Some(LeapChange::Leapt(leap)) => tracing::warn!(
                secs = leap.as_secs(),
                "the clock has leapt ahead, or the server was long down; nothing is deleted by that time for an hour. If it is wrong, set it right"
            ),
            Some(LeapChange::Returned) => tracing::info!("the clock is back where it was"),
            Some(LeapChange::Accepted) => tracing::warn!(
                "the clock has stayed ahead for an hour; what has expired by it is now deleted"
            ),
            None => {}
        }
        self.watch.publish();
        if self.next_store <= now.monotonic {
            self.next_store = now.monotonic + STORED_EVERY;
            // An older time does no harm: at worst it holds expiry back for an hour.
            if let Err(error) = self.data.store_time(now.trusted()) {
                tracing::debug!("{error:#}");
            }
        }
    }
}
