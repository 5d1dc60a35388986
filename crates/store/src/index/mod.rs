//! The search index of one collection, which also yields the keys of a hub's summary.
//!
//! The index returns exactly the hits that [`Selection::rank`] accepts, in that order,
//! without storing any record. tantivy keeps the terms, postings
//! and columns. Queries are evaluated here, because tantivy's scores depend on what else an index
//! holds, and so differ from hub to hub. Every call blocks.

mod docs;
mod error;
mod facets;
mod fingerprint;
mod lexicon;
mod plain;
mod ranking;
mod schema;
mod segment;
mod select;
mod spelling;
mod tally;
mod writer;

#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use axep_core::query::plain::PlainQuery;
use axep_core::query::{Order, Rank, Selection};
use axep_proto::messages::{FacetRequest, Spelling, Tallies};
use axep_proto::summary::keys;
use axep_proto::summary::terms::{Term, TermClass};
use docs::Docs;
pub use error::IndexError;
use facets::{CountedValue, FacetCounter};
use plain::{PlainSelector, Prepared};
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
    /// The number of all hits of each publisher, on this page or not.
    pub totals: Tallies,
}

impl Index {
    /// Returns the first `limit` hits that rank after `after`, among the records that `reader` may
    /// see.
    pub fn search(
        &self,
        reader: &str,
        selection: &Selection,
        order: &Order,
        after: Option<&Rank>,
        limit: usize,
        deadline: Instant,
    ) -> Result<HitPage, IndexError> {
        let mut ranking = Ranking::new(&selection.query, order, after, limit);
        let mut totals = Tallies::new();
        self.for_each_segment(reader, selection, deadline, |selector, text, hits| {
            tally::count(selector.segment, &hits, 0, 1, &mut totals);
            ranking.add(selector, text, &hits)
        })?;
        let (hits, more) = ranking.finish();
        Ok(HitPage { hits, more, totals })
    }

    /// For each field of the request, its values among all hits, the most frequent first, and whether it
    /// has too many for all to be counted.
    pub fn facets(
        &self,
        reader: &str,
        selection: &Selection,
        request: &FacetRequest,
        deadline: Instant,
    ) -> Result<Vec<(Vec<CountedValue>, bool)>, IndexError> {
        let publishers = HashSet::<&u64>::from_iter(&request.publishers);
        let fields = request.fields.iter().enumerate();
        let mut counters = Vec::from_iter(
            fields.map(|(at, field)| FacetCounter::new(field, request.keys.get(at))),
        );
        self.for_each_segment(reader, selection, deadline, |selector, _, mut hits| {
            if !publishers.is_empty() {
                let column = &selector.segment.publishers;
                hits = selector.filter(&hits, |doc| publishers.contains(&column.get_val(doc)));
            }
            let counted = if hits.is_empty() { &mut [] } else { &mut counters[..] };
            counted.iter_mut().try_for_each(|counter| counter.add(selector, &hits))
        })?;
        let finish = |counter: FacetCounter<'_>| {
            let is_partial = counter.is_partial;
            (counter.into_sorted(), is_partial)
        };
        Ok(counters.into_iter().map(finish).collect())
    }

    /// The [statistics](axep_core::query::plain::Statistics) of a text, by publisher.
    pub fn statistics(
        &self,
        reader: &str,
        text: &PlainQuery,
        deadline: Instant,
    ) -> Result<Tallies, IndexError> {
        let text = Prepared::new(text);
        let mut tallies = Tallies::new();
        for segment in self.segments().iter() {
            let selector = Selector::new(segment, deadline);
            PlainSelector::new(&selector, &text)?.add_statistics(reader, &mut tallies)?;
        }
        Ok(tallies)
    }

    /// The best spelling of each folded word.
    pub fn spellings(
        &self,
        reader: &str,
        words: &[String],
        deadline: Instant,
    ) -> Result<Vec<Option<Spelling>>, IndexError> {
        let segments = self.segments();
        let selectors = Vec::from_iter(segments.iter().map(|it| Selector::new(it, deadline)));
        words.iter().map(|word| spelling::best_spelling(&selectors, reader, word)).collect()
    }

    /// Passes the hits of each segment that `reader` may see to `each`.
    fn for_each_segment(
        &self,
        reader: &str,
        Selection { query, text }: &Selection,
        deadline: Instant,
        mut each: impl FnMut(&Selector<'_>, Option<&PlainSelector<'_>>, Docs) -> Result<(), IndexError>,
    ) -> Result<(), IndexError> {
        let text = text.as_ref().map(Prepared::new);
        for segment in self.segments().iter() {
            let selector = Selector::new(segment, deadline);
            let text = text.as_ref().map(|text| PlainSelector::new(&selector, text)).transpose()?;
            let scope = text.as_ref().map_or_else(|| selector.every(), PlainSelector::hits);
            let hits = selector.query(query, None, &scope)?;
            each(&selector, text.as_ref(), selector.visible(hits, reader)?)?;
        }
        Ok(())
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
