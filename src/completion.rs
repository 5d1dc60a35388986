//! Work that must not be left half done when its caller goes away.

use axep_core::tasks::Tasks;

use crate::error::Error;

/// Runs `work` to its end in `tasks`, even if the caller stops waiting.
pub async fn run_to_completion<T: Send + 'static>(
    tasks: &Tasks,
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    let work = axep_store::acting_as(axep_store::acting_operator(), work);
    tasks.spawn(async move { drop(done.send(work.await)) });
    outcome.await.unwrap_or_else(|_| {
        if tasks.stopping().is_cancelled() {
            return Err(Error::stopping());
        }
        Err(Error::failed("the request has hit a bug in axep: report it with the node's log"))
    })
}
