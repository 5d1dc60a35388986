//! The search index of one collection, which also yields the keys of a hub's summary.
//!
//! The index returns exactly the hits of [`Query::matches`], in the order of
//! [`rank`](axep_core::query::rank), without storing any record. tantivy keeps the terms, postings
//! and columns. Queries are evaluated here, because tantivy's scores depend on what else an index
//! holds, and so differ from hub to hub. Every call blocks.

mod docs;
mod error;
mod fingerprint;
mod lexicon;
mod ranking;
mod schema;
mod segment;
mod select;
mod writer;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use axep_core::query::{Order, Query, Rank};
use axep_proto::summary::keys;
use axep_proto::summary::terms::{Term, TermClass};
pub use error::IndexError;
use ranking::Ranking;
use segment::Segment;
use select::Selector;
pub use writer::Writer;

/// Opens the index in `dir`, which must hold nothing else.
///
/// An index that is missing, damaged or of another format is recreated, empty and at position 0.
pub fn open(dir: &Path) -> Result<(Index, Writer), IndexError> {
    let writer = Writer::open(dir)?;
    Ok((writer.index(), writer))
}

/// The reading side. Each call sees one commit, the latest when it starts.
#[derive(Clone, Default)]
pub struct Index {
    segments: Arc<RwLock<Arc<[Segment]>>>,
}

/// One page of hits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HitPage {
    /// Ranks with their documents' ids, best first.
    pub hits: Vec<(Rank, u64)>,
    /// Whether more hits follow.
    pub more: bool,
}

impl Index {
    /// Returns the first `limit` hits that rank after `after`, among the records that `reader` may
    /// see.
    pub fn search(
        &self,
        reader: &str,
        query: &Query,
        order: &Order,
        after: Option<&Rank>,
        limit: usize,
        deadline: Instant,
    ) -> Result<HitPage, IndexError> {
        let mut ranking = Ranking::new(query, order, after, limit);
        for segment in self.segments().iter() {
            let selector = Selector::new(segment, deadline);
            ranking.add(&selector, &selector.visible(selector.hits(query)?, reader)?)?;
        }
        Ok(ranking.into_page())
    }

    /// The names of the fields that some unrestricted record has, except the fields of grants.
    pub fn field_names(&self) -> Result<BTreeSet<String>, IndexError> {
        let mut names = BTreeSet::new();
        self.live_terms(TermClass::Present, |term| {
            if !term.in_grant {
                names.insert(term.field.to_owned());
            }
        })?;
        Ok(names)
    }

    /// Passes the summary keys of all indexed records to `each`. Some keys come more than once.
    pub fn keys(&self, mut each: impl FnMut(u64)) -> Result<(), IndexError> {
        // Adjacent terms share their prefix keys, and those repeats are cheap to skip.
        let mut previous = [None; keys::MAX_KEYS_PER_TERM];
        keys::KEYED.into_iter().try_for_each(|class| {
            self.live_terms(class, |term| {
                let mut slots = previous.iter_mut();
                keys::term_keys(term, |key| {
                    if slots.next().and_then(|slot| slot.replace(key)) != Some(key) {
                        each(key);
                    }
                });
            })
        })
    }

    /// How many records are in the index.
    pub fn len(&self) -> u64 {
        self.segments().iter().map(|segment| u64::from(segment.reader.num_docs())).sum()
    }

    fn live_terms(
        &self,
        class: TermClass,
        mut each: impl FnMut(Term<'_>),
    ) -> Result<(), IndexError> {
        self.segments().iter().try_for_each(|segment| segment.live_terms(class, &mut each))
    }

    fn segments(&self) -> Arc<[Segment]> {
        self.segments.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Makes these segments the ones that searches see.
    fn publish(&self, segments: Arc<[Segment]>) {
        *self.segments.write().unwrap_or_else(PoisonError::into_inner) = segments;
    }
}
