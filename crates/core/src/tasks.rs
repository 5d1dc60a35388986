//! Ownership of background work: every task belongs to a group that cancels and awaits it.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::{iter, panic, thread};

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
        Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels blocking work, and it drops the caller next.
        Err(_) => std::future::pending().await,
    }
}

/// The processors that this process may use. Counting them reads files, so it is done once.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Gives each of up to `threads` threads, this one among them, a run of `items` to `work` on. The
/// results are in the items' order, and so the error is that of the earliest. Blocks.
pub fn in_parallel<T: Send, R: Send, E: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let mut items = Vec::from_iter(items).into_iter();
    let share = items.len().div_ceil(threads.max(1));
    let mut next_run =
        || Some(Vec::from_iter(items.by_ref().take(share))).filter(|r| !r.is_empty());
    let work_on = |run: Vec<T>| run.into_iter().map(&work).collect::<Result<Vec<R>, E>>();
    thread::scope(|scope| {
        let own = next_run().unwrap_or_default();
        let helpers =
            Vec::from_iter(iter::from_fn(next_run).map(|run| scope.spawn(|| work_on(run))));
        let mut results = work_on(own)?;
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?);
        }
        Ok(results)
    })
}

/// Takes a lock even if a task panicked under it: one failed request must not end the node.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parallel_work_keeps_its_order_and_tells_the_earliest_error() {
        let below_50 = |number| if number < 50 { Ok(number) } else { Err(number) };
        for threads in [0, 1, 3, 200] {
            assert_eq!(in_parallel(threads, 0..0, below_50), Ok(Vec::new()));
            assert_eq!(in_parallel(threads, 0..50, below_50), Ok(Vec::from_iter(0..50)));
            assert_eq!(in_parallel(threads, 0..100, below_50), Err(50));
        }
    }
}
