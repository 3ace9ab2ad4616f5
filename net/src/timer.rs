//! Timers that are small enough for every connection to have one.
//!
//! One of monoio's takes 640 bytes. So a core has one of those, and keeps its own deadlines in a map.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use crate::{Signal, clock};

/// A longer wait is cut to this, so that its end can be represented.
const LONGEST: Duration = Duration::from_hours(100 * 365 * 24);

#[derive(Default)]
struct Timers {
    /// The tasks that wait, by deadline and then by a number that tells them apart.
    waiting: RefCell<BTreeMap<(Instant, u64), Waker>>,
    last_number: Cell<u64>,
    /// Every deadline up to this one has passed.
    passed: Cell<Option<Instant>>,
    /// Raised when there is a new earliest deadline.
    changed: Signal,
}

thread_local! {
    static TIMERS: &'static Timers = Box::leak(Box::default());
}

/// A future that ends at a deadline. Polling it again reads no clock.
pub(crate) struct Timer {
    deadline: Instant,
    /// Its number among the waiting, and the address of the task that will be woken.
    registered: Option<(u64, usize)>,
}

impl Timer {
    pub(crate) fn after(duration: Duration) -> Self {
        Self::at(clock::now() + duration.min(LONGEST))
    }

    pub(crate) fn at(deadline: Instant) -> Self {
        Self { deadline, registered: None }
    }

    pub(crate) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        TIMERS.with(|timers| {
            let task = cx.waker().data().addr();
            if timers.passed.get().is_some_and(|passed| self.deadline <= passed) {
                return Poll::Ready(());
            }
            if self.registered.is_none_or(|(_, woken)| woken != task) {
                timers.last_number.update(|number| number + 1);
                let number = self.registered.map_or(timers.last_number.get(), |(number, _)| number);
                self.registered = Some((number, task));
                let mut waiting = timers.waiting.borrow_mut();
                if waiting.first_key_value().is_none_or(|((first, _), _)| self.deadline < *first) {
                    timers.changed.raise();
                }
                waiting.insert((self.deadline, number), cx.waker().clone());
            }
            Poll::Pending
        })
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_expired(cx)
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some((number, _)) = self.registered {
            drop(TIMERS.with(|timers| timers.waiting.borrow_mut().remove(&(self.deadline, number))));
        }
    }
}

/// Wakes the calling core's tasks at their deadlines, for ever.
pub(crate) async fn serve() {
    let timers = TIMERS.with(|timers| *timers);
    let first = || timers.waiting.borrow().first_key_value().map(|((deadline, _), _)| *deadline);
    loop {
        let Some(deadline) = first() else {
            timers.changed.wait().await;
            continue;
        };
        let mut sleep = pin!(monoio::time::sleep_until(deadline.into()));
        let has_passed = poll_fn(|cx| match timers.changed.poll_take(cx) {
            Poll::Ready(()) => Poll::Ready(false),
            Poll::Pending => sleep.as_mut().poll(cx).map(|()| true),
        });
        if has_passed.await {
            let now = Instant::now().max(deadline);
            timers.passed.set(Some(now));
            let due = || {
                timers
                    .waiting
                    .borrow_mut()
                    .first_entry()
                    .filter(|entry| entry.key().0 <= now)
                    .map(|entry| entry.remove())
            };
            std::iter::from_fn(due).for_each(Waker::wake);
        }
    }
}

/// Waits for `duration`.
pub async fn sleep(duration: Duration) {
    Timer::after(duration).await;
}

/// Gives up on `future` after `duration`.
///
/// No socket read can be lost to this: a pending read belongs to its socket, not to a caller.
pub async fn timeout<F: Future>(duration: Duration, future: F) -> Option<F::Output> {
    let (mut future, mut timer) = (pin!(future), Timer::after(duration));
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timer.poll_expired(cx).map(|()| None),
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn timers_end_in_order_and_never_early_and_a_dropped_one_leaves_nothing() {
        let test = async {
            let (started, ended) = (Instant::now(), Rc::new(RefCell::new(Vec::new())));
            for millis in [30, 10, 20] {
                let (ended, deadline) = (ended.clone(), started + Duration::from_millis(millis));
                crate::spawn(async move {
                    Timer::at(deadline).await;
                    ended.borrow_mut().push((millis, Instant::now() >= deadline));
                });
            }
            assert_eq!(
                timeout(Duration::MAX, Timer::at(started + Duration::from_millis(40))).await,
                Some(())
            );
            assert_eq!(timeout(Duration::from_millis(1), sleep(Duration::MAX)).await, None);
            assert_eq!(*ended.borrow(), [(10, true), (20, true), (30, true)]);
            assert!(TIMERS.with(|timers| timers.waiting.borrow().is_empty()));
        };
        crate::run(crate::Driver::Epoll, test).unwrap();
    }
}
