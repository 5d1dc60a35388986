//! Searching a collection: the index finds and counts, and the database has the records.

use std::collections::HashMap;
use std::time::Instant;

use axep_core::object::{Metadata, Record, SealedRecord};
use axep_core::query::facet::facet_values;
use axep_core::query::plain::PlainQuery;
use axep_core::query::{Order, Rank, Selection};
use axep_proto::messages::{
    FACET_CANDIDATES, FacetCount, FacetCounts, FacetRequest, PAGE_BYTES, Spelling, Tallies,
};

use super::{CollectionError, IndexedCollection};
use crate::database::records::Collection;
use crate::error::StoreError;

/// The records that are read at once to fill a page. This limits how many are read in vain.
const RECORDS_PER_READ: usize = 100;

/// A longer value is shown by its start.
const MAX_LABEL_BYTES: usize = 1024;

/// One page of a query's hits, with their records.
pub struct SearchHits {
    /// The hits in order of rank.
    pub hits: Vec<(Rank, SealedRecord)>,
    /// The library's own metadata for the hits that a mapping table has converted.
    pub mapped: HashMap<Rank, Metadata>,
    /// The cursor for the next page, if there may be more hits.
    pub next: Option<Rank>,
    /// The number of all hits of each publisher, on this page or not.
    pub totals: Tallies,
}

impl IndexedCollection {
    /// Returns up to `limit` hits that rank after `after`, among the records that the member
    /// `reader` may see. An empty `reader` sees no restricted record.
    pub async fn search(
        &self,
        reader: &str,
        selection: Selection,
        order: Order,
        after: Option<Rank>,
        limit: usize,
        deadline: Instant,
    ) -> Result<SearchHits, CollectionError> {
        let reader = reader.to_owned();
        let page = self.read_index(move |index| {
            index.search(&reader, &selection, &order, after.as_ref(), limit, deadline)
        });
        let page = page.await?;
        let hits = Vec::with_capacity(page.hits.len());
        let mut found =
            SearchHits { hits, mapped: HashMap::new(), next: None, totals: page.totals };
        let mut bytes = 0;
        for chunk in page.hits.chunks(RECORDS_PER_READ) {
            let ids: Vec<_> = chunk.iter().map(|(_, id)| *id).collect();
            // This is read first, so that a record that is replaced meanwhile does not appear
            // without its mapping.
            let mut mapped = self.mapped(&ids).await?;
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
                    return Ok(SearchHits { next: Some(rank.clone()), ..found });
                }
            }
        }
        if page.more {
            found.next = page.hits.last().map(|(rank, _)| rank.clone());
        }
        Ok(found)
    }

    async fn mapped(&self, ids: &[u64]) -> Result<HashMap<u64, (Metadata, usize)>, StoreError> {
        match self.collection {
            Collection::Library => self.store.mapped_by_id(ids).await,
            Collection::Published | Collection::Inbox => Ok(HashMap::new()),
        }
    }

    /// Counts the values of the request's fields among all hits. Beyond the request's limit, further values
    /// come without labels, for a merge with other hubs' counts.
    pub async fn facets(
        &self,
        reader: &str,
        selection: Selection,
        request: FacetRequest,
        deadline: Instant,
    ) -> Result<Vec<FacetCounts>, CollectionError> {
        let reader = reader.to_owned();
        let asked = request.clone();
        let counted =
            self.read_index(move |index| index.facets(&reader, &selection, &asked, deadline));
        let labelled = if request.keys.is_empty() { request.limit } else { usize::MAX };
        let mut facets = Vec::new();
        for (field, (mut values, is_partial)) in request.fields.iter().zip(counted.await?) {
            let is_cut = values.len() > FACET_CANDIDATES;
            values.truncate(FACET_CANDIDATES);
            let ids = Vec::from_iter(values.iter().take(labelled).map(|(.., id)| *id));
            let mut labels = HashMap::new();
            for ids in ids.chunks(RECORDS_PER_READ) {
                let mut mapped = self.mapped(ids).await?;
                for (id, sealed) in self.store.records_by_id(ids).await? {
                    let mut record: Record =
                        sealed.decode_unverified().map_err(StoreError::damaged)?;
                    record.metadata = mapped.remove(&id).map_or(record.metadata, |(it, _)| it);
                    labels.extend(
                        facet_values(&record, field).into_iter().map(|(key, it)| ((id, key), it)),
                    );
                }
            }
            let values = values.into_iter().map(|(key, count, id)| {
                let mut label = labels.remove(&(id, key.clone()));
                label
                    .iter_mut()
                    .for_each(|it| it.truncate(it.floor_char_boundary(MAX_LABEL_BYTES)));
                FacetCount { key, label, count }
            });
            facets.push(FacetCounts { values: values.collect(), is_cut, is_partial });
        }
        Ok(facets)
    }

    /// The statistics of a plain text, by publisher, among the records that `reader` may see.
    pub async fn statistics(
        &self,
        reader: &str,
        text: PlainQuery,
        deadline: Instant,
    ) -> Result<Tallies, CollectionError> {
        let reader = reader.to_owned();
        self.read_index(move |index| index.statistics(&reader, &text, deadline)).await
    }

    /// The best spelling of each folded word among the records that `reader` may see.
    pub async fn spellings(
        &self,
        reader: &str,
        words: Vec<String>,
        deadline: Instant,
    ) -> Result<Vec<Option<Spelling>>, CollectionError> {
        let reader = reader.to_owned();
        self.read_index(move |index| index.spellings(&reader, &words, deadline)).await
    }
}
