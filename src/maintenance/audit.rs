//! Reading the audit log.

use axep_core::tasks::Tasks;
use axep_store::{AuditEntry, AuditFilter, Store};

use crate::completion::run_to_completion;
use crate::error::Error;

/// The entries that match `filter`, oldest first. Buffered events are written before it reads.
pub async fn read_audit_log(
    store: &Store,
    tasks: &Tasks,
    filter: &AuditFilter,
) -> Result<Vec<AuditEntry>, Error> {
    let writer = store.clone();
    let flushed =
        run_to_completion(tasks, async move { Ok(writer.flush_audit(true).await?) }).await;
    // The existing entries can be read even if the disk is full.
    if let Err(error) = flushed {
        tracing::error!("the audit log is falling behind: {error}");
    }
    Ok(store.audit_entries(filter).await?)
}
