//! A shelf of records together with its search index, which follows the database.

mod mending;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use axep_core::cbor;
use axep_core::object::{Metadata, Record, Sealed};
use axep_core::query::{Order, Query, Rank};
use axep_core::tasks::blocking;
use axep_proto::messages::PAGE_BYTES;
use mending::Occasion;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::index::{Index, IndexError, Writer};
use crate::{Collection, Store, StoreError, index};

/// Records read at once while filling a page, which bounds how far it can overshoot.
const RECORDS_PER_READ: usize = 100;

/// Why a shelf cannot be searched or brought up to date.
#[derive(Debug, thiserror::Error)]
pub enum CollectionError {
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The index failed.
    #[error(transparent)]
    Index(#[from] IndexError),
}

/// What the index gained and lost in catching up.
#[derive(Default)]
pub struct Growth {
    /// Summary keys of the new records, with few repeats.
    pub keys: Vec<u64>,
    /// Records that were dropped.
    pub removed: u64,
    /// Whether the index was made anew, in which case the rest says too little.
    pub is_rebuilt: bool,
}

/// The first hits of a query.
pub struct Found {
    /// In order of rank.
    pub hits: Vec<(Rank, Sealed)>,
    /// The library's own metadata for those of them that went through a mapping table.
    pub mapped: HashMap<Rank, Metadata>,
    /// The rank to go on after, if there may be more.
    pub next: Option<Rank>,
}

struct Scribe {
    writer: Writer,
    /// The last record id given to the writer. It is ahead of the commit after a cancelled run.
    written: u64,
    growth: Growth,
    /// When a failure last turned out not to come from damage.
    examined: Option<Instant>,
}

/// A searchable shelf.
#[derive(Clone)]
pub struct Searchable {
    store: Store,
    shelf: Collection,
    index: Index,
    scribe: Arc<Mutex<Scribe>>,
    /// Set while a damaged index is being replaced, and so lacks records.
    is_filling: Arc<AtomicBool>,
}

impl Searchable {
    /// Opens the index in `dir`. One that is missing or damaged fills again as it catches up.
    pub async fn open(
        store: &Store,
        shelf: Collection,
        dir: &Path,
    ) -> Result<Self, CollectionError> {
        let dir = dir.to_owned();
        let last_id = store.changes(shelf).await?.last_id;
        let (index, writer) = blocking(move || {
            let (index, mut writer) = index::open(&dir)?;
            if writer.position() > last_id {
                // The database has been replaced by an older one.
                writer.clear()?;
            }
            Ok::<_, IndexError>((index, writer))
        })
        .await?;
        let (written, growth) = (writer.position(), Growth::default());
        let scribe = Arc::new(Mutex::new(Scribe { written, writer, growth, examined: None }));
        Ok(Self { store: store.clone(), shelf, index, scribe, is_filling: Arc::default() })
    }

    /// Brings the index up to the database, in one commit. Summary keys are gathered if `with_keys`.
    pub async fn catch_up(&self, with_keys: bool) -> Result<Growth, CollectionError> {
        self.mend(Occasion::Routine).await?;
        let attempt = async || self.follow(self.scribe.clone().lock_owned().await, with_keys).await;
        let mut scribe = match attempt().await {
            Ok(scribe) => scribe,
            Err(CollectionError::Index(_)) if self.mend(Occasion::Failure).await? => {
                attempt().await?
            }
            Err(error) => return Err(error),
        };
        Ok(std::mem::take(&mut scribe.growth))
    }

    async fn follow(
        &self,
        mut scribe: OwnedMutexGuard<Scribe>,
        with_keys: bool,
    ) -> Result<OwnedMutexGuard<Scribe>, CollectionError> {
        let mut changes = self.store.changes(self.shelf).await?;
        loop {
            let added = changes.added_after(scribe.written).await?;
            if added.is_empty() {
                break;
            }
            scribe = blocking(move || scribe.add(added, with_keys).map(|()| scribe)).await?;
        }
        let retired = Arc::new(std::mem::take(&mut changes.retired));
        let (last_id, dropped) = (changes.last_id, retired.clone());
        drop(changes);
        let scribe = blocking(move || scribe.commit(&dropped, last_id).map(|()| scribe)).await?;
        if !retired.is_empty() {
            self.store.forget_retired(&retired).await?;
        }
        Ok(scribe)
    }

    /// Up to `limit` hits that rank after `after`, among the records that `reader` may see. An
    /// empty name sees none that is restricted.
    pub async fn search(
        &self,
        reader: &str,
        query: Query,
        order: Order,
        after: Option<Rank>,
        limit: usize,
        deadline: Instant,
    ) -> Result<Found, CollectionError> {
        let reader = reader.to_owned();
        let page = self.consult(move |index| {
            index.search(&reader, &query, &order, after.as_ref(), limit, deadline)
        });
        let page = page.await?;
        let hits = Vec::with_capacity(page.hits.len());
        let (mut found, mut bytes) = (Found { hits, mapped: HashMap::new(), next: None }, 0);
        for chunk in page.hits.chunks(RECORDS_PER_READ) {
            let ids: Vec<_> = chunk.iter().map(|(_, id)| *id).collect();
            // Read first, so that a record which is replaced meanwhile is not taken for unmapped.
            let mut mapped = match self.shelf {
                Collection::Library => self.store.mapped_by_id(&ids).await?,
                Collection::Published | Collection::Inbox => HashMap::new(),
            };
            let mut records = self.store.records_by_id(&ids).await?;
            for (rank, id) in chunk {
                if let Some(sealed) = records.remove(id) {
                    bytes += sealed.body.len();
                    found.hits.push((rank.clone(), sealed));
                }
                if let Some((metadata, size)) = mapped.remove(id) {
                    bytes += size;
                    found.mapped.insert(rank.clone(), metadata);
                }
                if bytes >= PAGE_BYTES {
                    return Ok(Found { next: Some(rank.clone()), ..found });
                }
            }
        }
        let last = page.hits.last().map(|(rank, _)| rank.clone());
        Ok(Found { next: last.filter(|_| page.more), ..found })
    }

    /// The summary keys of all records, sorted and without repeats.
    pub async fn keys(&self) -> Result<Vec<u64>, CollectionError> {
        self.consult(|index| {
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
        self.consult(Index::field_names).await
    }

    /// How many records can be found.
    pub fn count(&self) -> u64 {
        self.index.len()
    }
}

impl Scribe {
    fn add(&mut self, rows: Vec<(i64, Vec<u8>)>, with_keys: bool) -> Result<(), CollectionError> {
        let mut keys = Vec::new();
        for (id, body) in rows {
            let record: Record =
                cbor::decode(&body).map_err(|e| StoreError::Damaged(e.to_string()))?;
            let put =
                self.writer.put(id as u64, &record, |key| keys.extend(with_keys.then_some(key)));
            put.inspect_err(|_| self.written = self.writer.position())?;
            self.written = id as u64;
        }
        keys.sort_unstable();
        keys.dedup();
        self.growth.keys.append(&mut keys);
        Ok(())
    }

    fn commit(&mut self, retired: &[u64], last_id: u64) -> Result<(), IndexError> {
        retired.iter().for_each(|id| self.writer.remove(*id));
        if !retired.is_empty() || self.written != self.writer.position() {
            let committed = self.writer.commit(last_id);
            self.written = self.writer.position();
            committed?;
        }
        self.growth.removed += retired.len() as u64;
        Ok(())
    }
}
