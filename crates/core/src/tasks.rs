//! Ownership of background work: every task belongs to a group that cancels and awaits it.

use std::any::Any;
use std::pin::Pin;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::{iter, panic, thread};

use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

// Work is boxed before it reaches tokio, whose task code is otherwise compiled again for every
// caller. That would be a sixth of the code in the `axep` crate.
type BoxedTask = Pin<Box<dyn Future<Output = ()> + Send>>;
type BoxedResult = Box<dyn Any + Send>;

/// Tasks that stop together.
#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    /// Runs `work` until it ends. If the group stops first, `work` is dropped.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_abortable(work);
    }

    /// Like [`Tasks::spawn`], but returns a handle that aborts the task.
    pub fn spawn_abortable(&self, work: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        self.spawn_boxed(Box::pin(work))
    }

    fn spawn_boxed(&self, work: BoxedTask) -> AbortHandle {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(work)).abort_handle()
    }

    /// Runs `work` to completion, even when the group stops. `work` must watch [`Tasks::stopping`].
    pub fn spawn_draining(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(Box::pin(work) as BoxedTask);
    }

    /// A token that is cancelled when the group is told to stop.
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
    let result = blocking_boxed(Box::new(move || Box::new(work()))).await;
    *result.downcast().expect("the work returns a T")
}

async fn blocking_boxed(work: Box<dyn FnOnce() -> BoxedResult + Send>) -> BoxedResult {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels blocking work, and it drops the caller next.
        Err(_) => std::future::pending().await,
    }
}

/// The number of processors that this process may use. It is cached, because counting reads files.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Maps `items` through `work` on up to `threads` threads, including the calling one, which blocks.
///
/// The results keep the order of the items. The error is that of the earliest item that failed.
pub fn in_parallel<T: Send, R: Send, E: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let mut items = Vec::from_iter(items).into_iter();
    let chunk_len = items.len().div_ceil(threads.max(1));
    let mut next_chunk = || {
        let chunk = Vec::from_iter(items.by_ref().take(chunk_len));
        (!chunk.is_empty()).then_some(chunk)
    };
    let work_on = |chunk: Vec<T>| chunk.into_iter().map(&work).collect::<Result<Vec<R>, E>>();
    thread::scope(|scope| {
        let first_chunk = next_chunk().unwrap_or_default();
        let workers =
            Vec::from_iter(iter::from_fn(next_chunk).map(|chunk| scope.spawn(|| work_on(chunk))));
        let mut results = work_on(first_chunk)?;
        for worker in workers {
            results.extend(worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?);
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
    fn parallel_work_keeps_its_order_and_returns_the_earliest_error() {
        let below_50 = |number| if number < 50 { Ok(number) } else { Err(number) };
        for threads in [0, 1, 3, 200] {
            assert_eq!(in_parallel(threads, 0..0, below_50), Ok(Vec::new()));
            assert_eq!(in_parallel(threads, 0..50, below_50), Ok(Vec::from_iter(0..50)));
            assert_eq!(in_parallel(threads, 0..100, below_50), Err(50));
        }
    }
}
