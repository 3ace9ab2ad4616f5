//! A bound on something that all cores use up together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::rules::Unavailable;
use crate::memory;

/// While memory is short, each cap is this many times lower. What is left lets clients come in to read and delete.
const PART_WHEN_SHORT: usize = 64;

/// A limited amount of something. Clones draw on the same amount.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Account>);

struct Account {
    used: AtomicUsize,
    limit: usize,
    refusal: Unavailable,
    /// Four fifths of it have been used, since [`Budget::was_nearly_used_up`] last asked.
    was_nearly_used_up: AtomicBool,
    /// The budget that this is a part of.
    whole: Option<Budget>,
}

impl Account {
    fn is_over_short_limit(&self) -> bool {
        let is_cap = matches!(self.refusal, Unavailable::AtCap(_)) && self.whole.is_none();
        is_cap && self.used.load(Relaxed) > self.limit / PART_WHEN_SHORT
    }

    /// Replaces `old` with `new`, here and in the whole. A part's only user may go over its limit.
    fn exchange(&self, old: usize, new: usize, insists: bool) -> Result<(), Unavailable> {
        if memory::is_short() && !insists && new > old && self.is_over_short_limit() {
            return Err(Unavailable::NoMemory);
        }
        let fits = |used: usize| {
            insists || new <= old || used - old + new <= self.limit || (used == old && self.whole.is_some())
        };
        let before = self
            .used
            .fetch_update(Relaxed, Relaxed, |used| fits(used).then(|| used - old + new))
            .map_err(|_| self.refusal)?;
        if before - old + new >= self.limit - self.limit / 5 && !self.was_nearly_used_up.load(Relaxed) {
            self.was_nearly_used_up.store(true, Relaxed);
        }
        let in_whole = self.whole.as_ref().map_or(Ok(()), |whole| whole.0.exchange(old, new, insists));
        in_whole.inspect_err(|_| _ = self.used.fetch_sub(new - old, Relaxed))
    }
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self::with(limit, Unavailable::Overloaded, None)
    }

    /// A budget whose refusal names the `things` that it is for.
    pub(crate) fn of(things: &'static str, limit: usize) -> Self {
        Self::with(limit, Unavailable::AtCap(things), None)
    }

    fn with(limit: usize, refusal: Unavailable, whole: Option<Self>) -> Self {
        Self(Arc::new(Account { used: 0.into(), limit, refusal, was_nearly_used_up: false.into(), whole }))
    }

    pub(crate) fn refusal(&self) -> Unavailable {
        self.0.refusal
    }

    /// Whether four fifths were taken at any moment since the last call.
    pub(crate) fn was_nearly_used_up(&self) -> bool {
        self.0.was_nearly_used_up.swap(false, Relaxed)
    }

    /// A smaller budget that also draws on this one.
    pub(crate) fn part(&self, limit: usize) -> Self {
        Self::with(limit, self.0.refusal, Some(self.clone()))
    }

    pub(crate) fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    pub(crate) fn limit(&self) -> usize {
        self.0.limit
    }

    /// Takes `amount` until the result is dropped, if that much is left.
    pub(crate) fn take(&self, amount: usize) -> Result<Share, Unavailable> {
        self.0.exchange(0, amount, false).map(|()| Share { budget: self.clone(), amount })
    }

    /// Takes `amount` even past the limit, for something that exists already.
    pub(crate) fn insist(&self, amount: usize) -> Share {
        let mut share = Share { budget: self.clone(), amount: 0 };
        share.insist(amount);
        share
    }
}

/// Part of a [`Budget`], given back when it is dropped.
pub(crate) struct Share {
    budget: Budget,
    amount: usize,
}

impl Share {
    pub(crate) fn amount(&self) -> usize {
        self.amount
    }

    pub(crate) fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Gives all of it back.
    pub(crate) fn clear(&mut self) {
        if self.amount > 0 {
            self.resize(0).expect("only growing can fail");
        }
    }

    /// Changes the share to `amount`, even past the limit.
    pub(crate) fn insist(&mut self, amount: usize) {
        self.budget.0.exchange(self.amount, amount, true).expect("insisting succeeds");
        self.amount = amount;
    }

    /// Changes the share to `amount`. Only growing can fail.
    pub(crate) fn resize(&mut self, amount: usize) -> Result<(), Unavailable> {
        self.budget.0.exchange(self.amount, amount, false)?;
        self.amount = amount;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.clear();
    }
}
