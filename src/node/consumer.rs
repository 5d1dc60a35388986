//! What the consumer-only build does in place of running rules.

use axep_core::tasks::Tasks;
use axep_store::Store;

use crate::error::Error;

/// Discards events, because this build has no rules to deliver them to. If the home has rules, the
/// events are left for the full build.
pub async fn skip_rules(store: &Store, tasks: &Tasks) -> Result<(), Error> {
    let store = store.clone();
    if !store.rules::<serde::de::IgnoredAny>().await?.is_empty() {
        tracing::warn!("this home has rules, which the consumer-only build does not run");
        return Ok(());
    }
    tasks.spawn_critical("event queue", async move {
        let mut events = store.watch_events();
        // Events that a failure leaves behind are discarded with the next one.
        while events.changed().await.is_ok() {
            let _ = store.dispatch_events(&[], i64::MAX).await;
        }
    });
    Ok(())
}
