//! Objects whose files are never evicted.

use std::collections::HashSet;

use axep_core::object::{Axoid, InfoHash, ObjectKey, unix_time};
use axep_store::{Collection, LedgerChange, LedgerEntry, LedgerFilter, LedgerKey, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::transfers::Transfers;

/// An object whose versions are spared from eviction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Pin {
    /// The object.
    pub axoid: Axoid,
    /// Its publisher.
    pub publisher: String,
}

impl LedgerEntry for Pin {
    const KIND: &str = "pin";

    fn key(&self) -> LedgerKey {
        LedgerKey {
            id: self.axoid.uuid().to_string(),
            member: self.publisher.clone(),
            axoid: Some(self.axoid),
            is_pending: false,
            time: unix_time(),
        }
    }
}

impl Pin {
    pub(crate) fn object(&self) -> ObjectKey {
        ObjectKey { member: self.publisher.clone(), axoid: self.axoid }
    }
}

impl Transfers {
    /// The pinned objects, in the order in which they were pinned.
    pub async fn pins(&self) -> Result<Vec<Pin>, StoreError> {
        self.store.ledger(LedgerFilter::default()).await
    }

    /// Pins or unpins an object, which need not be held yet.
    pub async fn set_pinned(&self, key: ObjectKey, is_pinned: bool) -> Result<Pin, StoreError> {
        let pin = Pin { axoid: key.axoid, publisher: key.member };
        let mut change = LedgerChange::default();
        if is_pinned {
            change.put(&pin);
        } else {
            change.delete(&pin);
        }
        let _permit = self.space.lock.acquire().await;
        self.store.change_ledger(&change).await?;
        self.content_changed.send_replace(());
        Ok(pin)
    }

    /// The content of all versions of the pinned objects.
    pub async fn pinned_content(&self) -> Result<HashSet<InfoHash>, StoreError> {
        let mut pinned = HashSet::new();
        for key in self.pins().await?.iter().map(Pin::object) {
            for collection in [Collection::Published, Collection::Inbox, Collection::Library] {
                let versions = self.store.versions(collection, &key).await?.into_iter();
                pinned.extend(versions.filter_map(|it| Some(it.record.content?.info_hash)));
            }
        }
        Ok(pinned)
    }
}
