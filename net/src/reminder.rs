//! Wakes a task a little later, unless it has run by then anyway.
//!
//! A short send nearly always succeeds whole, and the client's next request soon wakes the
//! connection. Leaving the send unwatched until then halves the wake-ups of a busy connection.

use std::cell::{Cell, RefCell};
use std::task::Waker;
use std::time::Duration;

use crate::{Signal, sleep};

/// A reminder goes off after one to two of these.
const PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Reminders {
    period: Cell<usize>,
    /// Those set in even periods, and those set in odd ones.
    tasks: RefCell<[Vec<Option<Waker>>; 2]>,
    in_use: Signal,
}

thread_local! {
    static REMINDERS: &'static Reminders = Box::leak(Box::default());
}

/// Dropping it cancels it.
pub(crate) struct Reminder {
    period: usize,
    place: usize,
}

impl Reminder {
    pub(crate) fn set(task: &Waker) -> Self {
        REMINDERS.with(|reminders| {
            let period = reminders.period.get();
            let tasks = &mut reminders.tasks.borrow_mut()[period % 2];
            tasks.push(Some(task.clone()));
            reminders.in_use.raise();
            Self { period, place: tasks.len() - 1 }
        })
    }
}

impl Drop for Reminder {
    fn drop(&mut self) {
        REMINDERS.with(|reminders| {
            if reminders.period.get() - self.period < 2 {
                reminders.tasks.borrow_mut()[self.period % 2][self.place] = None;
            }
        });
    }
}

/// Sets off the calling core's reminders, for ever.
pub(crate) async fn serve() {
    let reminders = REMINDERS.with(|reminders| *reminders);
    loop {
        if reminders.tasks.borrow().iter().all(Vec::is_empty) {
            reminders.in_use.wait().await;
        }
        sleep(PERIOD).await;
        reminders.period.update(|period| period + 1);
        reminders.tasks.borrow_mut()[reminders.period.get() % 2].drain(..).flatten().for_each(Waker::wake);
    }
}
