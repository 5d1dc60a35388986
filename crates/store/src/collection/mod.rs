//! A collection of records together with its search index.
//!
//! The database is authoritative. The index catches up with it in batches, and is rebuilt from it
//! if it is missing, damaged or ahead of the database.

mod repair;
mod search;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use axep_core::cbor;
use axep_core::object::Record;
use axep_core::tasks::blocking;
use repair::CheckTrigger;
pub use search::SearchHits;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::database::Store;
use crate::database::records::Collection;
use crate::error::StoreError;
use crate::index;
use crate::index::{Index, IndexError, Writer};

/// Why a collection cannot be searched or indexed.
#[derive(Debug, thiserror::Error)]
pub enum CollectionError {
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The index failed.
    #[error(transparent)]
    Index(#[from] IndexError),
}

/// What an index has gained and lost since it last caught up.
#[derive(Default)]
pub struct IndexDelta {
    /// Summary keys of the new records, with few repeats.
    pub keys: Vec<u64>,
    /// The number of records that were removed.
    pub removed: u64,
    /// Whether the index was rebuilt. If so, the other fields are incomplete.
    pub is_rebuilt: bool,
}

/// The index's writer, with the state that is kept under the same lock.
struct Indexer {
    writer: Writer,
    /// The last record id that the writer was given. After a cancelled update it is ahead of the
    /// last commit.
    last_written: u64,
    delta: IndexDelta,
    /// When the index was last checked because of a failure.
    last_failure_check: Option<Instant>,
}

/// A collection with its search index. Clones share the index.
#[derive(Clone)]
pub struct IndexedCollection {
    store: Store,
    collection: Collection,
    index: Index,
    indexer: Arc<Mutex<Indexer>>,
    /// Set while a damaged index is being rebuilt, and so lacks records.
    is_rebuilding: Arc<AtomicBool>,
}

impl IndexedCollection {
    /// Opens the index in `dir`. A missing or damaged index starts empty, and
    /// [`catch_up`](Self::catch_up) fills it.
    pub async fn open(
        store: &Store,
        collection: Collection,
        dir: &Path,
    ) -> Result<Self, CollectionError> {
        let dir = dir.to_owned();
        let last_id = store.changes(collection).await?.last_id;
        let (index, writer) = blocking(move || {
            let (index, mut writer) = index::open(&dir)?;
            if writer.position() > last_id {
                // The database has been replaced by an older one.
                writer.clear()?;
            }
            Ok::<_, IndexError>((index, writer))
        })
        .await?;
        let indexer = Indexer {
            last_written: writer.position(),
            writer,
            delta: IndexDelta::default(),
            last_failure_check: None,
        };
        let indexer = Arc::new(Mutex::new(indexer));
        Ok(Self { store: store.clone(), collection, index, indexer, is_rebuilding: Arc::default() })
    }

    /// Brings the index up to date with the database, in one commit. It collects the new records'
    /// summary keys if `with_keys` is set.
    pub async fn catch_up(&self, with_keys: bool) -> Result<IndexDelta, CollectionError> {
        self.repair(CheckTrigger::Routine).await?;
        let attempt =
            async || self.apply_changes(self.indexer.clone().lock_owned().await, with_keys).await;
        let mut indexer = match attempt().await {
            Ok(indexer) => indexer,
            Err(CollectionError::Index(_)) if self.repair(CheckTrigger::Failure).await? => {
                attempt().await?
            }
            Err(error) => return Err(error),
        };
        Ok(std::mem::take(&mut indexer.delta))
    }

    /// Indexes the records that were added since the last update, and drops the retired ones.
    async fn apply_changes(
        &self,
        mut indexer: OwnedMutexGuard<Indexer>,
        with_keys: bool,
    ) -> Result<OwnedMutexGuard<Indexer>, CollectionError> {
        let mut changes = self.store.changes(self.collection).await?;
        loop {
            let added = changes.added_after(indexer.last_written).await?;
            if added.is_empty() {
                break;
            }
            let indexed = blocking(move || indexer.add(added, with_keys).map(|()| indexer)).await;
            if let Err(CollectionError::Store(error)) = &indexed {
                self.store.observe(error);
            }
            indexer = indexed?;
        }
        let retired = Arc::new(std::mem::take(&mut changes.retired));
        let last_id = changes.last_id;
        let dropped = retired.clone();
        drop(changes);
        let indexer = blocking(move || indexer.commit(&dropped, last_id).map(|()| indexer)).await?;
        if !retired.is_empty() {
            self.store.forget_retired(&retired).await?;
        }
        Ok(indexer)
    }

    /// The summary keys of all records, sorted and without repeats.
    pub async fn keys(&self) -> Result<Vec<u64>, CollectionError> {
        self.read_index(|index| {
            let mut keys = Vec::new();
            index.keys(|key| keys.push(key))?;
            keys.sort_unstable();
            keys.dedup();
            Ok(keys)
        })
        .await
    }

    /// The names of the fields that some unrestricted record has.
    pub async fn field_names(&self) -> Result<BTreeSet<String>, CollectionError> {
        self.read_index(Index::field_names).await
    }

    /// The number of records in the index.
    pub fn count(&self) -> u64 {
        self.index.len()
    }
}

impl Indexer {
    fn add(&mut self, rows: Vec<(i64, Vec<u8>)>, with_keys: bool) -> Result<(), CollectionError> {
        let mut keys = Vec::new();
        for (id, body) in rows {
            let record: Record =
                cbor::decode(&body).map_err(|e| StoreError::Damaged(e.to_string()))?;
            let put = self.writer.put(id as u64, &record, |key| {
                if with_keys {
                    keys.push(key);
                }
            });
            put.inspect_err(|_| self.last_written = self.writer.position())?;
            self.last_written = id as u64;
        }
        keys.sort_unstable();
        keys.dedup();
        self.delta.keys.append(&mut keys);
        Ok(())
    }

    fn commit(&mut self, retired: &[u64], last_id: u64) -> Result<(), IndexError> {
        for id in retired {
            self.writer.remove(*id);
        }
        if !retired.is_empty() || self.last_written != self.writer.position() {
            let committed = self.writer.commit(last_id);
            self.last_written = self.writer.position();
            committed?;
        }
        self.delta.removed += retired.len() as u64;
        Ok(())
    }
}
