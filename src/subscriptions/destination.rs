//! The folder into which the downloads of a followed channel or feed are copied.

use std::path::PathBuf;

use axep_core::object::{Axoid, Digest};
use axep_store::{LedgerChange, LedgerEntry, LedgerKey, Store, StoreError};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct FollowDestination {
    /// What is followed.
    pub target: String,
    pub out: PathBuf,
    /// Whether files may be replaced that this node has not put there.
    pub force: bool,
    /// If its items are the parts of a collection: that collection.
    pub collection: Option<Axoid>,
}

/// A feed's URL may hold a secret, so the ledger's key is its digest.
fn id_of(target: &str) -> String {
    Digest::of(target.as_bytes()).to_string()
}

impl LedgerEntry for FollowDestination {
    const KIND: &str = "follow destination";

    fn key(&self) -> LedgerKey {
        LedgerKey {
            id: id_of(&self.target),
            member: String::new(),
            axoid: None,
            is_pending: false,
            time: 0,
        }
    }
}

impl FollowDestination {
    pub async fn of(store: &Store, target: &str) -> Result<Option<Self>, StoreError> {
        store.ledger_entry(&id_of(target), "").await
    }

    pub async fn save(&self, store: &Store) -> Result<(), StoreError> {
        let mut change = LedgerChange::default();
        change.put(self);
        store.change_ledger(&change).await
    }

    pub async fn remove(store: &Store, target: &str) -> Result<(), StoreError> {
        let Some(known) = Self::of(store, target).await? else { return Ok(()) };
        let mut change = LedgerChange::default();
        change.delete(&known);
        store.change_ledger(&change).await
    }
}
