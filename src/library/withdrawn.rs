//! Deleting the held copies of objects that have been withdrawn or taken down.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_core::object::ObjectKey;
use axep_store::Collection;

use super::service::Library;
use crate::error::Error;

const RETRY_DELAY: Duration = Duration::from_secs(30);

impl Library {
    /// Removes all versions of an object from the library, the inbox and the disk. Copies that were
    /// made with `--out` stay.
    pub async fn delete_copies(&self, key: &ObjectKey) -> Result<(), Error> {
        let mut versions = self.store.versions(Collection::Library, key).await?;
        if !versions.is_empty() {
            self.store.unload(key).await?;
        }
        versions.extend(self.store.versions(Collection::Inbox, key).await?);
        let contents = versions.into_iter().filter_map(|signed| signed.record.content);
        for hash in BTreeSet::from_iter(contents.map(|content| content.info_hash)) {
            self.transfers.delete_copy(hash).await?;
        }
        Ok(())
    }

    /// Applies `keep.withdrawn = false`, for as long as the node runs.
    pub async fn delete_withdrawn(self) {
        let mut removals = self.transfers.watch_removals();
        loop {
            let mut outcome = Ok(());
            for key in self.transfers.removed_objects() {
                outcome = outcome.and(self.delete_copies(&key).await);
            }
            match outcome {
                Ok(()) => _ = removals.changed().await,
                Err(error) => {
                    tracing::warn!(%error, "cannot delete a withdrawn object");
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }
}
