//! Ownership of background work: every task belongs to a group that cancels and awaits it.
//!
//! A task is *critical* if its group cannot work without it. When one panics or returns, the group
//! reports a [`TaskFailure`] to its owner. Work for one request, peer, feed or rule is not critical:
//! the rest of the node can do without it.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::{iter, panic, thread};

use tokio::sync::watch;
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
    /// The first critical task that has failed.
    failure: watch::Sender<Option<TaskFailure>>,
}

/// How a critical task has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TaskFailure {
    /// It has panicked.
    #[error("the task `{task}` panicked ({message})")]
    Panicked {
        /// The task's name.
        task: &'static str,
        /// The panic's message, which may quote outside input.
        message: String,
    },
    /// The task of this name has returned, although its group was not told to stop.
    #[error("the task `{0}` ended unexpectedly")]
    Ended(&'static str),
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

    /// Like [`Tasks::spawn`], for work that has to go on until the group stops.
    pub fn spawn_critical(
        &self,
        name: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.spawn_boxed(self.supervised(name, Box::pin(work)));
    }

    /// Like [`Tasks::spawn_draining`], for work that has to go on until the group stops.
    pub fn spawn_critical_draining(
        &self,
        name: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.tracker.spawn(self.supervised(name, Box::pin(work)));
    }

    fn supervised(&self, task: &'static str, mut work: BoxedTask) -> BoxedTask {
        let stop = self.stop.clone();
        let first_failure = self.failure.clone();
        Box::pin(async move {
            let outcome = poll_fn(|context| {
                match catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))) {
                    Ok(progress) => progress.map(Ok),
                    Err(payload) => Poll::Ready(Err(panic_message(&*payload).to_owned())),
                }
            });
            let failure = match outcome.await {
                Ok(()) if stop.is_cancelled() => return,
                Ok(()) => TaskFailure::Ended(task),
                Err(message) => TaskFailure::Panicked { task, message },
            };
            // `work` is dropped after this, so a task that ends for lack of it is not blamed.
            first_failure.send_modify(|first| _ = first.get_or_insert(failure));
        })
    }

    /// The first failure of a critical task, if there has been one.
    pub fn failure(&self) -> Option<TaskFailure> {
        self.failure.borrow().clone()
    }

    /// Waits until a critical task has failed. The other tasks go on until the group is stopped.
    pub async fn failed(&self) -> TaskFailure {
        let mut changes = self.failure.subscribe();
        loop {
            if let Some(failure) = self.failure() {
                return failure;
            }
            let _ = changes.changed().await;
        }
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

/// The text of a panic's payload.
pub fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    formatted.or_else(|| payload.downcast_ref::<&str>().copied()).unwrap_or("no message")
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

    #[tokio::test]
    async fn a_critical_task_that_panics_or_returns_is_reported() {
        let tasks = Tasks::default();
        tasks.spawn_critical("writer", blocking(|| panic!("row {}", "seven".len())));
        let panicked = TaskFailure::Panicked { task: "writer", message: "row 5".into() };
        assert_eq!(tasks.failed().await, panicked);

        let tasks = Tasks::default();
        tasks.spawn_critical_draining("listener", async {});
        assert_eq!(tasks.failed().await, TaskFailure::Ended("listener"));
    }

    #[tokio::test]
    async fn the_failure_that_caused_another_is_the_one_reported() {
        let tasks = Tasks::default();
        let (sender, closed) = tokio::sync::oneshot::channel::<()>();
        let (done, has_ended) = tokio::sync::oneshot::channel::<()>();
        tasks.spawn_critical("consumer", async move { drop((closed.await, done)) });
        tasks.spawn_critical("producer", async move { drop(sender) });
        let _ = has_ended.await;
        assert_eq!(tasks.failure(), Some(TaskFailure::Ended("producer")));
    }

    #[tokio::test]
    async fn stopping_and_the_panic_of_an_ordinary_task_are_no_failure() {
        let tasks = Tasks::default();
        tasks.spawn_draining(async { panic!("one request") });
        tasks.spawn_critical("dropped", std::future::pending());
        tasks.spawn_critical_draining("drained", tasks.stopping().clone().cancelled_owned());
        tasks.stop().await;
        assert_eq!(tasks.failure(), None);
    }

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
