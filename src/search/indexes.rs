//! The search indexes of a node's three collections.

use std::path::Path;

use axep_store::collection::IndexedCollection;
use axep_store::{Collection, Store};

use crate::error::Error;

/// One search index for each collection. Clones share them.
#[derive(Clone)]
pub struct Indexes {
    pub published: IndexedCollection,
    pub inbox: IndexedCollection,
    pub library: IndexedCollection,
}

impl Indexes {
    /// Opens the indexes in `dir`, and creates those that are missing.
    pub async fn open(store: &Store, dir: &Path) -> Result<Self, Error> {
        Ok(Self {
            published: IndexedCollection::open(
                store,
                Collection::Published,
                &dir.join("published"),
            )
            .await?,
            inbox: IndexedCollection::open(store, Collection::Inbox, &dir.join("inbox")).await?,
            library: IndexedCollection::open(store, Collection::Library, &dir.join("library"))
                .await?,
        })
    }
}
