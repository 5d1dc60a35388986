//! Searches of the whole network, and the verification of their hits.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{SignedRecord, Verifier, feature as record_feature};
use axep_core::query::{LegacyQuery, Order, Rank, Selection};
use axep_core::tasks::blocking;
use axep_proto::messages::{
    Coverage, FacetCounts, SEARCH_REVISION, SearchRequest, SearchResponse, SearchTask, Spelling,
};
use axep_proto::release::{Release, feature};

use super::query::verify_record;
use super::{Overlay, OverlayError};

/// One page of a search.
#[derive(Clone, Debug)]
pub struct PageRequest {
    pub selection: Selection,
    pub task: SearchTask,
    pub order: Order,
    pub after: Option<Rank>,
    pub limit: usize,
    /// How long to wait for a hub that is silent.
    pub timeout: Duration,
}

impl PageRequest {
    /// The first page of the best hits, without counts.
    pub fn new(selection: impl Into<Selection>, limit: usize, timeout: Duration) -> Self {
        let selection = selection.into();
        Self { selection, task: SearchTask::Hits, order: Order::Best, after: None, limit, timeout }
    }
}

/// A record that matches, whose signature has been checked here.
#[derive(Clone, Debug)]
pub struct VerifiedHit {
    pub signed: SignedRecord,
    pub rank: Rank,
    /// Members that have announced its content.
    pub seeds: BTreeSet<String>,
    /// Hubs that answered with it.
    pub hubs: BTreeSet<String>,
}

/// One page of results.
#[derive(Debug, Default)]
pub struct SearchPage {
    /// In order of rank, one for each object.
    pub hits: Vec<VerifiedHit>,
    /// The rank to continue after, if there may be more hits.
    pub next: Option<Rank>,
    pub coverage: Coverage,
    /// The custom fields in use, if the query names one that is not among them.
    pub fields: Option<BTreeSet<String>>,
    /// The figures that the task asks for. They are the hubs' word, as are the facets and spellings.
    pub figures: Vec<u64>,
    /// Whether the figures and facets are only lower bounds, although every hub is accounted for.
    pub is_bound: bool,
    pub facets: Vec<FacetCounts>,
    pub spellings: Vec<Option<Spelling>>,
}

impl Overlay {
    /// Searches every member's records.
    pub async fn search(&self, search: PageRequest) -> Result<SearchPage, OverlayError> {
        self.search_for(self.name(), search).await
    }

    /// Searches the records that `reader` may see. Only a hub can ask for another member.
    pub async fn search_for(
        &self,
        reader: &str,
        mut search: PageRequest,
    ) -> Result<SearchPage, OverlayError> {
        // The reader is another member if this hub serves it a channel.
        let release = self.links.get(reader).map_or_else(Release::current, |it| it.release.clone());
        let mut features = record_feature::ALL.map(str::to_owned).to_vec();
        features.retain(|name| release.has(name));
        search.selection.query = search.selection.query.resolved();
        let Selection { query, text } = &search.selection;
        let request = SearchRequest {
            order: search.order.clone(),
            after: search.after.clone(),
            features,
            revision: SEARCH_REVISION,
            text: text.as_ref().map(|text| (text.text().to_owned(), text.tuning())),
            task: search.task.clone(),
            ..SearchRequest::new(query.to_xml(), search.limit, search.timeout)
        };
        let unanswered = |outdated| SearchPage {
            coverage: Coverage { outdated, ..Coverage::default() },
            ..SearchPage::default()
        };
        if self.hub.is_none() && !request.suits_legacy_hubs() {
            self.await_hub().await?;
            let hubs = self.links.hubs();
            if !hubs.is_empty() && hubs.iter().all(|hub| !hub.release.has(feature::PLAIN_SEARCH)) {
                return Ok(unanswered(hubs.iter().map(|it| it.link.member.name.clone()).collect()));
            }
        }
        let body = cbor::encode(&request);
        let (hub, mut response): (_, SearchResponse) =
            self.query_for(reader, Function::AX_QUERY, body, search.timeout).await?;
        if response.revision < SEARCH_REVISION {
            if !request.suits_legacy_hubs() {
                return Ok(unanswered([hub].into()));
            }
            response.coverage.outdated.insert(hub.clone());
        }
        let verifier = self.verifier.clone();
        let reader = reader.to_owned();
        let mut page =
            blocking(move || check_page(&verifier, &reader, &search, &hub, response)).await;
        // A hub may not have heard of a takedown, or may ignore it.
        page.hits.retain(|hit| self.bulletins.takedown(&hit.signed.record.key()).is_none());
        Ok(page)
    }
}

/// Keeps the hits that their publishers signed and that do match. A hub that returned any other
/// counts as silent, unless an older release would take the record for a hit.
fn check_page(
    verifier: &Verifier,
    reader: &str,
    search: &PageRequest,
    hub: &str,
    response: SearchResponse,
) -> SearchPage {
    let SearchResponse {
        hits,
        mut next,
        mut coverage,
        fields,
        figures,
        is_bound,
        facets,
        spellings,
        ..
    } = response;
    let PageRequest { selection, order, .. } = search;
    let mut newest = HashMap::<_, VerifiedHit>::new();
    for (info, sealed) in hits.0 {
        let signed = verify_record(verifier, hub, sealed)
            .filter(|it| !it.record.withdrawn && it.record.is_visible_to(reader));
        let rank = signed.as_ref().and_then(|it| selection.rank(order, &it.record));
        let is_legacy_hit = |it: &SignedRecord| {
            selection.text.is_none() && LegacyQuery::of(&selection.query).matches(&it.record)
        };
        if rank.is_none() && !signed.as_ref().is_some_and(is_legacy_hit) {
            coverage.silent.extend(info.hubs.is_empty().then(|| hub.to_owned()));
            coverage.silent.extend(info.hubs.iter().cloned());
        }
        let Some((rank, signed)) = rank.zip(signed) else { continue };
        let key = signed.record.key();
        if newest.get(&key).is_none_or(|known| known.signed.record.version < signed.record.version)
        {
            // An older hub may rank a hit earlier, and would not return it with the next page.
            let rank = next.iter().fold(rank, |rank, next| rank.min(next.clone()));
            newest.insert(key, VerifiedHit { signed, rank, seeds: info.seeds, hubs: info.hubs });
        }
    }
    let mut hits: Vec<_> = newest.into_values().collect();
    hits.sort_by(|a, b| a.rank.cmp(&b.rank));
    // A page that does not advance would be requested forever.
    if next.is_some() && next <= search.after {
        coverage.silent.insert(hub.to_owned());
        next = None;
    }
    SearchPage { hits, next, coverage, fields, figures, is_bound, facets, spellings }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::{TestNetwork, signed_version};
    use axep_core::object::Bundle;
    use axep_core::query::{Query, rank};
    use axep_proto::messages::HitInfo;

    use super::*;

    #[test]
    fn a_hit_that_is_altered_or_does_not_match_is_dropped_and_its_hub_distrusted() {
        let studio = TestNetwork::new().member("studio", Role::Leaf);
        let query = "title:tide".parse::<Query>().unwrap();
        let order = Order::Best;
        let hit = |signed: SignedRecord, hub: &str| {
            let rank = rank(&query, &order, &signed.record);
            let hubs = [hub.to_owned()].into();
            (HitInfo { hubs, ..HitInfo::new(rank) }, signed.sealed)
        };
        let mut altered = signed_version(&studio, "tide", 9);
        altered.sealed.signature = signed_version(&studio, "tide", 1).sealed.signature;
        let hits = Bundle(vec![
            hit(altered, "forger"),
            hit(signed_version(&studio, "tide", 2), "honest"),
            hit(signed_version(&studio, "tide", 1), "behind"),
            hit(signed_version(&studio, "ebb", 1), "careless"),
        ]);
        let search = PageRequest::new(query, 9, Duration::ZERO);
        let response = SearchResponse { hits, ..SearchResponse::default() };
        let page =
            check_page(&Verifier::new(studio.trust().clone()), "buyer", &search, "entry", response);
        assert_eq!(page.hits.iter().map(|hit| hit.signed.record.version).collect::<Vec<_>>(), [2]);
        assert_eq!(Vec::from_iter(page.coverage.silent), ["careless", "forger"]);
    }
}
