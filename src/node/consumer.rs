//! What the consumer-only build does in place of running rules.

use axep_core::tasks::Tasks;
use axep_store::Store;

use crate::error::Error;

/// The consumer's tool has no rules to hand events to. It leaves them for those of the whole
/// program, if the home has any.
pub async fn skip_rules(store: &Store, tasks: &Tasks) -> Result<(), Error> {
    let store = store.clone();
    if !store.rules::<serde::de::IgnoredAny>().await?.is_empty() {
        tracing::warn!("this home has rules, which the consumer's tool does not run");
        return Ok(());
    }
    tasks.spawn(async move {
        let mut happened = store.happened();
        // What a failure leaves goes with the next event.
        while happened.changed().await.is_ok() {
            let _ = store.hand_out(&[], i64::MAX).await;
        }
    });
    Ok(())
}
