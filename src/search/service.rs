//! Searching the network and the node's own collections, and merging their hits.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::object::{Denial, ObjectKey};
use axep_core::object::{Metadata, SignedRecord};
use axep_core::query::{Order, Query, Rank, XmlQuery};
use axep_proto::messages::{Coverage, MAX_DEADLINE};
use axep_store::collection::IndexedCollection;
use axep_store::{Store, StoreError};
use data_encoding::HEXLOWER;

use super::hints::{query_hints, sort_hint};
use super::indexes::Indexes;
use super::types::{FoundRecord, Hit, Results, Search, Source};
use crate::error::Error;
use crate::overlay;
use crate::overlay::{Overlay, SearchPage};

const DEFAULT_LIMIT: usize = 50;

/// The limit on pages that are read to fill one result. The first is nearly always enough.
const MAX_PAGES: usize = 64;

/// Searches the network and this node's three collections.
#[derive(Clone)]
pub struct SearchService {
    /// This member's name.
    pub member: String,
    /// How long to wait for a silent hub, unless the search says otherwise.
    pub timeout: Duration,
    /// The folder in which exports are written.
    pub scratch: PathBuf,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    pub indexes: Indexes,
}

/// The next hits of one source.
struct SourcePage {
    source: Source,
    answer: SearchPage,
    mapped: HashMap<Rank, Metadata>,
}

impl SearchService {
    /// Runs a search. A silent hub makes the result incomplete, and does not fail it.
    pub async fn search(&self, search: Search) -> Result<Results, Error> {
        let (mut page, mut sources) = self.plan(search)?;
        let mut no_hub = None;
        if sources.len() > 1 && sources.contains(&Source::Network) {
            no_hub = self.overlay.await_hub().await.err();
            sources.retain(|source| no_hub.is_none() || *source != Source::Network);
        }
        let limit = page.limit;
        let from_the_start = page.after.is_none();
        let mut hits = Vec::new();
        let mut listed = HashSet::new();
        let mut coverage = Coverage::default();
        let mut hints = None;
        for _ in 0..MAX_PAGES {
            page.limit = limit - hits.len();
            let mut pages = Vec::new();
            for source in &sources {
                pages.push(self.next_page(*source, &page).await?);
            }
            hints.get_or_insert_with(|| {
                query_hints(&page.query, pages.iter().map(|page| &page.answer))
            });
            for SourcePage { answer, .. } in &mut pages {
                coverage.answered.append(&mut answer.coverage.answered);
                coverage.skipped.append(&mut answer.coverage.skipped);
                coverage.silent.append(&mut answer.coverage.silent);
            }
            let (found, next) = merge(pages, page.limit);
            hits.extend(found.into_iter().filter(|found| listed.insert(found.signed.record.key())));
            page.after = next;
            if page.after.is_none() || hits.len() >= limit {
                break;
            }
        }
        let mut hints = hints.unwrap_or_default();
        if from_the_start && let Some(first) = hits.first() {
            hints.extend(sort_hint(&page.order, first));
        }
        hints.extend(no_hub.iter().map(|why| format!("the network was not searched: {why}")));
        let mut hits = Vec::from_iter(hits.into_iter().map(Hit::new));
        self.mark_withdrawn(&mut hits).await?;
        Ok(Results {
            hits,
            complete: coverage.silent.is_empty() && no_hub.is_none(),
            truncated: page.after.is_some(),
            silent_hubs: coverage.silent.into_iter().collect(),
            skipped_hubs: coverage.skipped.difference(&coverage.answered).cloned().collect(),
            answered_hubs: coverage.answered.into_iter().collect(),
            hints,
            next: page.after.map(|rank| HEXLOWER.encode(&cbor::encode(&rank))),
        })
    }

    /// Marks the held copies whose objects have been withdrawn or taken down.
    async fn mark_withdrawn(&self, hits: &mut [Hit]) -> Result<(), Error> {
        let key = |hit: &Hit| ObjectKey { member: hit.publisher.clone(), axoid: hit.axoid };
        let is_copy =
            |hit: &Hit| hit.found_in.iter().all(|it| matches!(it, Source::Inbox | Source::Library));
        let copies = Vec::from_iter(hits.iter().filter(|hit| is_copy(hit)).map(key));
        let removals = self.store.removals(&copies).await?;
        for hit in hits {
            if let Some(removal) = removals.get(&key(hit)) {
                hit.withdrawn = true;
                hit.taken_down = *removal == Denial::TakenDown;
            }
        }
        Ok(())
    }

    fn plan(&self, search: Search) -> Result<(overlay::PageRequest, BTreeSet<Source>), Error> {
        let XmlQuery { query, network, library } = match (search.query, search.xml) {
            (Some(text), None) => XmlQuery { query: text.parse()?, network: true, library: false },
            (None, Some(xml)) => XmlQuery::parse(&xml)?,
            _ => return Err(Error::usage("give the query either as text or as XML")),
        };
        let mut sources = BTreeSet::from_iter(search.sources);
        if sources.is_empty() {
            sources.extend(network.then_some(Source::Network));
            sources.extend(library.then_some(Source::Library));
        }
        let limit = search.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=Search::MAX_LIMIT).contains(&limit) {
            return Err(Error::usage(format!(
                "ask for 1 to {} hits, and page with `after`",
                Search::MAX_LIMIT
            )));
        }
        let cursor = |text: String| {
            let rank =
                HEXLOWER.decode(text.as_bytes()).ok().and_then(|bytes| cbor::decode(&bytes).ok());
            rank.ok_or_else(|| Error::usage("`after` has to be the `next` of earlier results"))
        };
        let timeout = search.timeout_ms.map_or(self.timeout, Duration::from_millis);
        let plan = overlay::PageRequest {
            query,
            order: search
                .sort
                .map_or(Ok(Order::Best), |sort| sort.parse())
                .map_err(Error::usage)?,
            after: search.after.map(cursor).transpose()?,
            limit,
            timeout: timeout.min(MAX_DEADLINE),
        };
        Ok((plan, sources))
    }

    async fn next_page(
        &self,
        source: Source,
        search: &overlay::PageRequest,
    ) -> Result<SourcePage, Error> {
        let mut query = search.query.clone();
        let index: &IndexedCollection = match source {
            Source::Network => {
                let answer = self.overlay.search(search.clone()).await?;
                return Ok(SourcePage { source, answer, mapped: HashMap::new() });
            }
            Source::Published => &self.indexes.published,
            Source::Inbox => &self.indexes.inbox,
            Source::Library => &self.indexes.library,
        };
        let on_hub =
            if source == Source::Published { self.overlay.refresh_index().await } else { None };
        match on_hub {
            // On a hub, the published collection holds its leaves' records too.
            Some(refreshed) => {
                query = refreshed.map(|()| query.and(Query::equals("member", &self.member)))?
            }
            None => drop(index.catch_up(false).await?),
        }
        let order = search.order.clone();
        let after = search.after.clone();
        let deadline = Instant::now() + MAX_DEADLINE;
        let found = index.search(&self.member, query, order, after, search.limit, deadline).await?;
        let hit = |(rank, sealed): (Rank, axep_core::object::SealedRecord)| {
            let signed = SignedRecord {
                record: sealed.decode_unverified().map_err(StoreError::damaged)?,
                sealed,
            };
            Ok(overlay::VerifiedHit { signed, rank, seeds: BTreeSet::new(), hubs: BTreeSet::new() })
        };
        let hits = found.hits.into_iter().map(hit).collect::<Result<_, Error>>()?;
        let answer = SearchPage {
            hits,
            next: found.next,
            coverage: Coverage::default(),
            fields: Some(index.field_names().await?),
        };
        Ok(SourcePage { source, answer, mapped: found.mapped })
    }
}

/// Merges pages into their first `limit` objects, and returns the cursor for the next page. It
/// stops at the rank up to which all the pages are complete.
fn merge(pages: Vec<SourcePage>, limit: usize) -> (Vec<FoundRecord>, Option<Rank>) {
    let mut next = pages.iter().filter_map(|page| page.answer.next.clone()).min();
    let mut objects = HashMap::<_, (Rank, FoundRecord)>::new();
    for SourcePage { source, answer, mut mapped } in pages {
        for hit in
            answer.hits.into_iter().filter(|hit| next.as_ref().is_none_or(|cut| hit.rank <= *cut))
        {
            let key = hit.signed.record.key();
            let rank = hit.rank.clone();
            let found =
                FoundRecord { mapped: mapped.remove(&rank), ..FoundRecord::new(hit, source) };
            match objects.get_mut(&key) {
                Some((known_rank, known)) => {
                    // An object is ranked by the metadata that is shown.
                    if found.outranks(known) {
                        *known_rank = rank;
                    }
                    known.merge_from(found);
                }
                None => drop(objects.insert(key, (rank, found))),
            }
        }
    }
    let mut ranked: Vec<_> = objects.into_values().collect();
    ranked.sort_by(|a, b| a.0.cmp(&b.0));
    if ranked.len() > limit {
        ranked.truncate(limit);
        next = ranked.last().map(|(rank, _)| rank.clone());
    }
    (ranked.into_iter().map(|(_, found)| found).collect(), next)
}
