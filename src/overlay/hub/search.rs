//! The entry hub's part in a search: it merges the hubs' hits, figures, facets and spellings.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::is_standard_field;
use axep_core::query::Selection;
use axep_core::query::plain::Statistics;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::hub::{FacetMerge, SearchMerge, TallyMerge};
use axep_proto::messages::{
    FacetCounts, FacetRequest, MAX_SPELLED_WORDS, Refusal, SEARCH_REVISION, SearchRequest,
    SearchResponse, SearchTask, Spelling, read_request,
};
use axep_proto::routing::Recipients;
use axep_proto::summary::Probe;
use futures_util::future::join_all;

use super::Hub;
use super::coordinator::MemberRequest;

/// How many hits all hubs together are asked for. With many hubs each returns less than a page, and
/// the requester asks again if one of them had more.
const HITS_IN_FLIGHT: usize = 16_000;
const MIN_HITS_PER_HUB: usize = 50;

impl Hub {
    pub(super) async fn gather_search(
        &self,
        incoming: MemberRequest<'_>,
    ) -> Result<SearchResponse, Refusal> {
        let mut request: SearchRequest = read_request(&incoming.body)?;
        let (selection, limit, timeout) = request.validate()?;
        let requester = incoming.requester;
        let (probe, figures) = match (&request.task, &selection.text) {
            (SearchTask::Spellings(words), _) => (Probe::for_spellings(words, requester), 0),
            (SearchTask::Statistics, Some(text)) => (
                Probe::for_selection(&selection, requester),
                Statistics::WORDS + text.words().len(),
            ),
            (SearchTask::Facets(_), _) => return Err(Refusal::invalid("only a hub asks for that")),
            (task, _) => {
                let is_counted = matches!(task, SearchTask::CountedHits(_));
                (Probe::for_selection(&selection, requester), is_counted.into())
            }
        };
        let (matching_hubs, snapshot) =
            self.router.with(|router, _| (router.count_matching(&probe), router.snapshot()));
        request.limit = limit.min((HITS_IN_FLIGHT / matching_hubs.max(1)).max(MIN_HITS_PER_HUB));

        let mut hits = SearchMerge::new(limit);
        let mut tallies = TallyMerge::new(figures);
        let mut spellings = Vec::new();
        let mut outdated = Vec::new();
        let mut superseded_by = HashMap::new();
        let mut superseding = |log, held| {
            superseded_by
                .entry((log, held))
                .or_insert_with(|| snapshot.superseding(log, held))
                .clone()
        };
        let incoming = MemberRequest { timeout, body: cbor::encode(&request), ..incoming };
        let each = |hub: &Name, mut page: SearchResponse| {
            let is_legacy = page.revision < SEARCH_REVISION;
            // The router has judged the hubs whose summaries it has.
            outdated.extend((is_legacy && !snapshot.is_current(hub)).then(|| hub.to_string()));
            if !is_legacy || request.suits_legacy_hubs() {
                tallies.add(hub, &page.tallies, &mut superseding);
                keep_best(&mut spellings, std::mem::take(&mut page.spellings));
                hits.add(hub, page, &mut superseding);
            }
        };
        let mut coverage =
            self.collect_responses(incoming, Recipients::Matching(probe), each).await?;
        coverage.outdated.extend(outdated);
        coverage.absent = self.router.with(|router, _| lock(&self.known_hubs).absent(router));
        let totals = tallies.finish(&coverage);

        let page = self.drop_retracted(hits.finish(coverage), requester, &snapshot, timeout).await;
        let mut response = SearchResponse {
            revision: SEARCH_REVISION,
            fields: self.fields_if_unknown(&selection),
            figures: totals.figures,
            is_bound: totals.is_bound,
            spellings,
            ..page
        };
        if let SearchTask::CountedHits(facets) = &request.task
            && !facets.fields.is_empty()
        {
            let counter = FacetRounds { hub: self, requester, request: &request, timeout };
            let (facets, is_whole) = counter.count(facets, &totals.publishers).await;
            response.facets = facets;
            response.is_bound |= !is_whole;
        }
        Ok(response)
    }

    /// The custom fields in use, if the query names one that is not among them.
    fn fields_if_unknown(&self, selection: &Selection) -> Option<BTreeSet<String>> {
        let mut custom = selection.query.fields();
        custom.retain(|field| !is_standard_field(field));
        let known = (!custom.is_empty()).then(|| self.router.with(|router, _| router.fields()));
        known.filter(|known| !custom.is_subset(known))
    }
}

fn keep_best(best: &mut Vec<Option<Spelling>>, others: Vec<Option<Spelling>>) {
    let others = Vec::from_iter(others.into_iter().take(MAX_SPELLED_WORDS));
    best.resize(best.len().max(others.len()), None);
    for (best, other) in best.iter_mut().zip(others) {
        *best = [best.take(), other].into_iter().flatten().min();
    }
}

/// Asks each hub for the facets of the publishers that are counted there.
struct FacetRounds<'a> {
    hub: &'a Hub,
    requester: &'a Name,
    request: &'a SearchRequest,
    timeout: Duration,
}

impl FacetRounds<'_> {
    /// The facets, and whether every hub has answered.
    async fn count(
        &self,
        wanted: &FacetRequest,
        publishers: &BTreeMap<Name, Vec<u64>>,
    ) -> (Vec<FacetCounts>, bool) {
        let mut round = self.round(wanted, Vec::new(), publishers).await;
        if let Some(keys) = round.0.keys_in_doubt() {
            round = self.round(wanted, keys, publishers).await;
        }
        (round.0.finish(), round.1)
    }

    async fn round(
        &self,
        wanted: &FacetRequest,
        keys: Vec<Vec<String>>,
        publishers: &BTreeMap<Name, Vec<u64>>,
    ) -> (FacetMerge, bool) {
        let Self { hub, requester, request, timeout } = *self;
        let ask = async |(name, publishers): (&Name, &Vec<u64>)| {
            let facets = FacetRequest {
                publishers: publishers.clone(),
                keys: keys.clone(),
                ..wanted.clone()
            };
            let body = cbor::encode(&SearchRequest {
                task: SearchTask::Facets(facets),
                ..request.clone()
            });
            let asked = MemberRequest { function: Function::AX_QUERY, requester, body, timeout };
            let mut facets = None;
            let each = |_: &Name, page: SearchResponse| facets = Some(page.facets);
            hub.collect_responses(asked, Recipients::One(name.clone()), each).await.ok()?;
            facets
        };
        let answers = join_all(Vec::from_iter(publishers.iter().map(ask))).await;
        let is_whole = answers.iter().all(Option::is_some);
        let mut merge = FacetMerge::new(wanted);
        answers.into_iter().flatten().for_each(|facets| merge.add(facets));
        (merge, is_whole)
    }
}
