//! Keeps the [hubs that this one has known](KnownHubs) in the database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axep_core::tasks::lock;
use axep_proto::hub::{KnownHub, KnownHubs};
use axep_store::{LedgerChange, LedgerEntry, LedgerFilter, LedgerKey, Store, StoreError};
use serde::{Deserialize, Serialize};

use super::Hub;

/// A hub stays on the router's map for a lease after it has gone, so looking this often misses none.
const LOOKS_PER_LEASE: u32 = 4;
const MAX_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct HubEntry(KnownHub);

impl LedgerEntry for HubEntry {
    const KIND: &str = "hub";

    fn key(&self) -> LedgerKey {
        let name = self.0.name.clone();
        LedgerKey { id: name.clone(), member: name, axoid: None, is_pending: false, time: 0 }
    }
}

pub(super) async fn stored_hubs(store: &Store) -> Result<KnownHubs, StoreError> {
    let entries = store.ledger::<HubEntry>(LedgerFilter::default()).await?;
    Ok(entries.into_iter().map(|entry| entry.0).collect())
}

impl Hub {
    pub(super) async fn remember_hubs(self: Arc<Self>) {
        let mut unsaved = BTreeMap::new();
        loop {
            tokio::time::sleep(MAX_INTERVAL.min(self.parts.settings.lease / LOOKS_PER_LEASE)).await;
            let changed = self.router.with(|router, _| lock(&self.known_hubs).update(router));
            unsaved.extend(changed.into_iter().map(|hub| (hub.name.clone(), HubEntry(hub))));
            if unsaved.is_empty() {
                continue;
            }
            let mut change = LedgerChange::default();
            unsaved.values().for_each(|entry| change.put(entry));
            match self.parts.store.change_ledger(&change).await {
                Ok(()) => unsaved.clear(),
                Err(error) => tracing::debug!(%error, "cannot store the known hubs"),
            }
        }
    }
}
