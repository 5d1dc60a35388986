//! Ownership of background work: every task belongs to a group that cancels and awaits it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Tasks that stop together.
#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    /// Runs `work` until it ends or the group stops, which drops it where it stands.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_abortable(work);
    }

    /// The same, with a way to end it sooner.
    pub fn spawn_abortable(&self, work: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(work)).abort_handle()
    }

    /// Runs `work` to its end. It has to watch [`Tasks::stopping`] itself.
    pub fn spawn_draining(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(work);
    }

    /// Cancelled once the group is told to stop.
    pub fn stopping(&self) -> &CancellationToken {
        &self.stop
    }

    /// Stops all tasks and waits until they have ended.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

/// Runs hashing, signing or disk work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels blocking work, and it drops the caller next.
        Err(_) => std::future::pending().await,
    }
}

/// Takes a lock even if a task panicked under it: one failed request must not end the node.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
