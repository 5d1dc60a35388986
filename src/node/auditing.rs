//! Reading the audit log.

use axep_store::{AuditEntry, AuditEvent, AuditFilter};

use super::{Error, Node};

impl Node {
    /// Who has published, fetched, joined and been refused, as far as this node has seen it. The
    /// oldest entry comes first.
    pub async fn audit(&self, filter: AuditFilter) -> Result<Vec<AuditEntry>, Error> {
        let store = self.0.store.clone();
        let flushed = self.to_the_end(async move { Ok(store.write_audit(true).await?) }).await;
        // What is there can be read on a full disk too.
        if let Err(error) = flushed {
            tracing::error!("the audit log is falling behind: {error}");
        }
        Ok(self.0.store.audit_entries(&filter).await?)
    }

    /// Adds what the API has seen.
    pub(crate) fn note(&self, deed: AuditEvent) {
        self.0.store.audit(deed);
    }
}
