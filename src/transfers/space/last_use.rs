//! When each snapshot and download was last used. It is kept only on a node that evicts.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use axep_core::object::{InfoHash, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::{ContentPlace, LedgerChange, LedgerEntry, LedgerFilter, LedgerKey, StoreError};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Space;
use crate::transfers::Transfers;

/// Uses are saved together at this interval at most. A crash loses only their order.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct LastUse {
    info_hash: InfoHash,
    time: SystemTime,
}

impl LedgerEntry for LastUse {
    const KIND: &str = "use";

    fn key(&self) -> LedgerKey {
        let id = self.info_hash.to_string();
        LedgerKey { id, member: String::new(), axoid: None, is_pending: false, time: unix_time() }
    }
}

#[derive(Default)]
pub(super) struct LastUses {
    times: Mutex<HashMap<InfoHash, SystemTime>>,
    unsaved: Mutex<HashSet<InfoHash>>,
    changed: Notify,
}

impl Space {
    /// Notes that content has been stored, asked for, opened, or sent to a peer. It does not block.
    pub fn note_use(&self, hash: InfoHash) {
        if self.is_bounded() {
            lock(&self.last_uses.times).insert(hash, SystemTime::now());
            lock(&self.last_uses.unsaved).insert(hash);
            self.last_uses.changed.notify_one();
        }
    }
}

impl Transfers {
    /// Reads the uses of the last run, and drops those of content that has gone.
    pub(in crate::transfers) async fn load_last_uses(&self) -> Result<(), StoreError> {
        let places = self.store.content_places().await?;
        let held = HashSet::<_>::from_iter(places.iter().map(|place| place.info_hash));
        let mut change = LedgerChange::default();
        for entry in self.store.ledger::<LastUse>(LedgerFilter::default()).await? {
            if held.contains(&entry.info_hash) {
                lock(&self.space.last_uses.times).insert(entry.info_hash, entry.time);
            } else {
                change.delete(&entry);
            }
        }
        self.store.change_ledger(&change).await
    }

    pub(in crate::transfers) async fn save_last_uses(&self) {
        let LastUses { times, unsaved, .. } = &self.space.last_uses;
        let mut change = LedgerChange::default();
        for info_hash in mem::take(&mut *lock(unsaved)) {
            lock(times).get(&info_hash).inspect(|&&time| change.put(&LastUse { info_hash, time }));
        }
        if let Err(error) = self.store.change_ledger(&change).await {
            tracing::debug!(%error, "cannot save when content was last used");
        }
    }

    pub(in crate::transfers) async fn save_last_uses_periodically(self: Arc<Self>) {
        loop {
            self.space.last_uses.changed.notified().await;
            tokio::time::sleep(SAVE_INTERVAL).await;
            self.save_last_uses().await;
        }
    }

    /// Puts the least recently used first. Without a noted use, the time of its folder counts.
    pub(in crate::transfers) async fn sort_by_last_use(&self, places: &mut Vec<ContentPlace>) {
        let times = lock(&self.space.last_uses.times).clone();
        let folders = self.folders.clone();
        let mut unsorted = mem::take(places);
        *places = blocking(move || {
            let stored =
                |place: &ContentPlace| folders.resolve(&place.dir).metadata().ok()?.modified().ok();
            unsorted
                .sort_by_cached_key(|it| times.get(&it.info_hash).copied().or_else(|| stored(it)));
            unsorted
        })
        .await;
    }
}
