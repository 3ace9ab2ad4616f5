//! Tasks on the cluster thread, and in the cluster's commands.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use tokio::runtime::Runtime;

use super::error::{Damaged, Fatal};

const ATTEMPTS: usize = 5;
const RETRY_AFTER: Duration = Duration::from_millis(250);

pub(super) fn runtime() -> std::io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// For a command's request to NATS, which may be choosing a leader. The error is that of the last attempt.
pub(super) async fn retried<T>(request: impl AsyncFn() -> Result<T>) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match request().await {
            Err(error) if !(error.is::<Fatal>() || error.is::<Damaged>()) => {
                tokio::time::sleep(RETRY_AFTER).await
            }
            outcome => return outcome,
        }
    }
    request().await
}

/// Aborts the process if `task` panics, so that the node never runs on without one of its tasks.
pub(super) async fn vital<T>(task: impl Future<Output = T>) -> T {
    AssertUnwindSafe(task).catch_unwind().await.unwrap_or_else(|_| std::process::abort())
}

pub(super) fn spawn(task: impl Future<Output = ()> + 'static) {
    tokio::task::spawn_local(vital(task));
}

/// Runs work that would keep the thread from its messages.
pub(super) async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| std::process::abort())
}
