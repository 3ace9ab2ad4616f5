//! Tasks on a core: spawning, waiting and taking turns.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::panic::AssertUnwindSafe;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;

use crate::Bell;

/// Starts a task whose panic ends only itself.
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    monoio::spawn(AssertUnwindSafe(task).catch_unwind().map(drop));
}

/// Starts a task that the core cannot run without. Its panic aborts the process.
pub fn spawn_vital(task: impl Future<Output = ()> + 'static) {
    let task = AssertUnwindSafe(task).catch_unwind();
    monoio::spawn(task.map(|outcome| outcome.unwrap_or_else(|_| std::process::abort())));
}

/// Lets one task wake another on the same core. Signals merge until they are taken.
#[derive(Default)]
pub struct Signal {
    raised: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Signal {
    /// Wakes the waiter, or lets the next wait end at once.
    pub fn raise(&self) {
        self.raised.set(true);
        if let Some(waiter) = self.waiter.take() {
            waiter.wake();
        }
    }

    /// Takes the signal, or arranges to be woken by it.
    pub fn poll_take(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.raised.take() {
            return Poll::Ready(());
        }
        let kept = self.waiter.take().filter(|waiter| waiter.will_wake(cx.waker()));
        self.waiter.set(kept.or_else(|| Some(cx.waker().clone())));
        Poll::Pending
    }

    /// Waits for the signal.
    pub async fn wait(&self) {
        poll_fn(|cx| self.poll_take(cx)).await;
    }
}

struct Yielded {
    bell: Bell,
    tasks: Vec<Waker>,
    turn: u64,
}

thread_local! {
    static YIELDED: RefCell<Option<Yielded>> = const { RefCell::new(None) };
}

fn yielded<T>(with: impl FnOnce(&mut Yielded) -> T) -> T {
    YIELDED.with_borrow_mut(|yielded| with(yielded.as_mut().expect("`run` starts yielding first")))
}

pub(crate) fn start_yielding() -> io::Result<()> {
    let bell = Bell::new()?;
    let mut doorbell = bell.listen()?;
    YIELDED.set(Some(Yielded { bell, tasks: Vec::new(), turn: 0 }));
    spawn_vital(async move {
        loop {
            doorbell.wait().await;
            yielded(|yielded| {
                yielded.turn += 1;
                yielded.tasks.drain(..).for_each(Waker::wake);
            });
        }
    });
    Ok(())
}

/// Lets other tasks run and the core collect its I/O.
///
/// Waking oneself would do neither: monoio queues such a task at the front, and a ring with
/// deferred task work reports nothing until the run queue is empty. So the wake-up comes as I/O.
pub async fn yield_now() {
    let turn = yielded(|yielded| yielded.turn);
    poll_fn(|cx| {
        yielded(|yielded| {
            if yielded.turn != turn {
                return Poll::Ready(());
            }
            yielded.tasks.push(cx.waker().clone());
            yielded.bell.ring();
            Poll::Pending
        })
    })
    .await;
}
