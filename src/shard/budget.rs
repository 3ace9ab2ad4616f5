//! A bound on something that all cores use up together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Unavailable;

const RETRY_EVERY: Duration = Duration::from_millis(20);

/// A limited amount of something. Clones draw on the same amount.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Account>);

struct Account {
    used: AtomicUsize,
    limit: usize,
    /// The budget that this is a part of.
    whole: Option<Budget>,
}

impl Account {
    /// Replaces `old` with `new`, here and in the whole. A part's only user may go over its limit.
    fn exchange(&self, old: usize, new: usize, insists: bool) -> Result<(), Unavailable> {
        let fits = |used: usize| {
            insists || new <= old || used - old + new <= self.limit || (used == old && self.whole.is_some())
        };
        self.used
            .fetch_update(Relaxed, Relaxed, |used| fits(used).then(|| used - old + new))
            .map_err(|_| Unavailable::Overloaded)?;
        let in_whole = self.whole.as_ref().map_or(Ok(()), |whole| whole.0.exchange(old, new, insists));
        in_whole.inspect_err(|_| _ = self.used.fetch_sub(new - old, Relaxed))
    }
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self(Arc::new(Account { used: 0.into(), limit, whole: None }))
    }

    /// A smaller budget that also draws on this one.
    pub(crate) fn part(&self, limit: usize) -> Self {
        Self(Arc::new(Account { used: 0.into(), limit, whole: Some(self.clone()) }))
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

    /// As [`Budget::take`], trying again for up to `patience`. The whole budget is enough for anything.
    pub(crate) async fn wait_for(&self, amount: usize, patience: Duration) -> Result<Share, Unavailable> {
        let (started, mut share) = (Instant::now(), self.insist(0));
        while let Err(unavailable) = share.resize(amount.min(self.0.whole.as_ref().unwrap_or(self).limit())) {
            if started.elapsed() >= patience {
                return Err(unavailable);
            }
            net::sleep(RETRY_EVERY).await;
        }
        Ok(share)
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
