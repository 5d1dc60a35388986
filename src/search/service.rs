//! Searching the network and the node's own collections, and merging their hits.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::{Denial, ObjectKey};
use axep_core::query::Rank;
use axep_proto::messages::{Coverage, SearchTask};
use axep_store::Store;

use super::counts::Counts;
use super::hints::{field_hints, result_hints};
use super::indexes::Indexes;
use super::plan::{Cursor, Plan};
use super::sources::SourcePage;
use super::types::{FoundRecord, Hit, Results, Search, Source};
use crate::error::Error;
use crate::overlay::Overlay;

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

/// One page of the merged hits of all sources.
#[derive(Default)]
pub(super) struct Found {
    pub records: Vec<FoundRecord>,
    pub next: Option<Rank>,
    pub coverage: Coverage,
    /// What each source has counted.
    pub counts: Vec<Counts>,
    pub hints: Vec<String>,
    /// Whether the network was left out, because no hub is linked.
    pub is_offline: bool,
}

impl SearchService {
    /// Runs a search. A silent hub makes the result incomplete, and does not fail it.
    pub async fn search(&self, search: Search) -> Result<Results, Error> {
        let highlight = search.highlight;
        let mut plan = Plan::new(search, self.timeout)?;
        if plan.total.is_none() || !plan.facets.fields.is_empty() {
            plan.page.task = SearchTask::CountedHits(plan.facets.clone());
        }
        let mut found = self.find_hits(&mut plan).await?;
        let mut suggestion = None;
        if found.records.is_empty() && plan.page.after.is_none() {
            if let Some(error) = plan.page.selection.query.unreadable_date() {
                return Err(error.into());
            }
            // Another round would wait for the same silent hubs.
            if found.coverage.silent.is_empty() {
                suggestion = self.suggestion(plan.clone()).await.unwrap_or_default();
            }
        }
        let counts = self.counts(&plan, &mut found).await?;
        Ok(Results { suggestion, ..self.results(&plan, found, counts, highlight).await? })
    }

    /// The same without counts and suggestions, for work that only goes through the hits.
    pub async fn find(&self, search: Search) -> Result<Results, Error> {
        let mut plan = Plan::new(search, self.timeout)?;
        let found = self.find_hits(&mut plan).await?;
        self.results(&plan, found, Counts::unknown(), false).await
    }

    /// Fills one page. It tunes the plan's text, and takes the network from its sources if there is none.
    pub(super) async fn find_hits(&self, plan: &mut Plan) -> Result<Found, Error> {
        let mut found = Found::default();
        if plan.sources.len() > 1
            && plan.sources.contains(&Source::Network)
            && let Err(why) = self.overlay.await_hub().await
        {
            plan.sources.remove(&Source::Network);
            found.is_offline = true;
            found.hints.push(format!("the network was not searched: {why}"));
        }
        let mut exact_word_hits = self.tune(plan, &mut found.coverage).await?;
        let mut page = plan.page.clone();
        let mut listed = HashSet::new();
        for number in 0..MAX_PAGES {
            page.limit = plan.page.limit - found.records.len();
            let mut pages = self.ask_all(&plan.sources, &page).await?;
            if number == 0 {
                found
                    .hints
                    .extend(field_hints(&page.selection.query, pages.iter().map(|it| &it.answer)));
                found.counts.extend(pages.iter_mut().map(|it| Counts::of_page(&mut it.answer)));
                page.task = SearchTask::Hits;
            }
            for SourcePage { answer, .. } in &mut pages {
                found.coverage.merge(std::mem::take(&mut answer.coverage));
            }
            if let Some(text) = &page.selection.text
                && exact_word_hits.is_none()
                && !found.coverage.outdated.is_empty()
            {
                exact_word_hits =
                    Some(self.exact_word_hits(&page, text, &mut found.coverage).await?);
            }
            pages.extend(exact_word_hits.iter().map(|hits| hits.page(&page)));
            let (records, next) = merge(pages, page.limit);
            found
                .records
                .extend(records.into_iter().filter(|it| listed.insert(it.signed.record.key())));
            page.after = next;
            if page.after.is_none() || found.records.len() >= plan.page.limit {
                break;
            }
        }
        Ok(Found { next: page.after, ..found })
    }

    async fn results(
        &self,
        plan: &Plan,
        mut found: Found,
        counts: Counts,
        highlight: bool,
    ) -> Result<Results, Error> {
        let selection = &plan.page.selection;
        found.hints.extend(result_hints(&plan.page, &found));
        let Coverage { answered, skipped, mut silent, outdated, absent } = found.coverage;
        silent.extend(absent.iter().cloned());
        let needs_this_release = selection.text.is_some() || selection.query.compares_by_meaning();
        let complete =
            silent.is_empty() && !found.is_offline && (outdated.is_empty() || !needs_this_release);
        let exact_counts = complete && !counts.is_bound;
        let hit = |record: FoundRecord| {
            let shown = highlight.then(|| record.shown());
            let mut hit = Hit::new(record);
            if let Some(shown) = shown {
                hit.matched_words.extend(selection.matching_words(&shown));
                hit.matched_grants = selection.query.matching_grants(&shown);
            }
            hit
        };
        let mut hits = Vec::from_iter(found.records.into_iter().map(hit));
        self.mark_withdrawn(&mut hits).await?;
        let tuning = selection.text.as_ref().map(|text| text.tuning());
        Ok(Results {
            hits,
            complete,
            truncated: found.next.is_some(),
            silent_hubs: silent.into_iter().collect(),
            skipped_hubs: skipped.into_iter().collect(),
            answered_hubs: answered.into_iter().collect(),
            hints: found.hints,
            next: found
                .next
                .map(|rank| Cursor { rank, tuning, total: (counts.total, exact_counts) }.encode()),
            total: counts.total,
            exact_counts,
            facets: counts.facets(&plan.facets),
            suggestion: None,
            absent_hubs: absent.into_iter().collect(),
            outdated_hubs: outdated.into_iter().collect(),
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
