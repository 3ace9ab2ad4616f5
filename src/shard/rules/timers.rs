//! A machine's deadlines, soonest first, so that expiry never scans.

use std::collections::BTreeSet;

use crate::time::{ClockStep, Timestamp};

/// The most that one tick of one machine deals with.
const DUE_PER_TICK: usize = 128;

/// Keys with a time each. Their owner remembers the time, in order to move or cancel it.
pub(crate) struct Timers<K, T = Timestamp>(BTreeSet<(T, K)>);

impl<K, T> Default for Timers<K, T> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Clone, T: Ord + Copy> Timers<K, T> {
    pub(crate) fn set(&mut self, at: T, key: K) {
        self.0.insert((at, key));
    }

    pub(crate) fn cancel(&mut self, at: T, key: K) {
        self.0.remove(&(at, key));
    }

    /// Moves a timer, setting it if there was none before and cancelling it if there is none after.
    pub(crate) fn shift(&mut self, before: Option<T>, after: Option<T>, key: K) {
        if before != after {
            before.into_iter().for_each(|at| self.cancel(at, key.clone()));
            after.into_iter().for_each(|at| self.set(at, key.clone()));
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &(T, K)> {
        self.0.iter()
    }

    pub(crate) fn next(&self) -> Option<T> {
        self.0.first().map(|(at, _)| *at)
    }

    /// Takes a bounded number of the keys whose time has come.
    pub(crate) fn take_due(&mut self, now: T) -> Vec<K> {
        let pop = || self.next().filter(|at| *at <= now).and_then(|_| self.0.pop_first()).map(|(_, key)| key);
        std::iter::from_fn(pop).take(DUE_PER_TICK).collect()
    }
}

impl<K: Ord> Timers<K> {
    /// Moves every timer with the wall clock.
    pub(crate) fn step(&mut self, step: ClockStep) {
        let mut timers = Vec::from_iter(std::mem::take(&mut self.0));
        timers.iter_mut().for_each(|(at, _)| step.apply(at));
        self.0 = timers.into_iter().collect();
    }
}
