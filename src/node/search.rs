//! Searching the network and the node's own shelves as one.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::object::{Axoid, Grant, InfoHash, Metadata, Record, SignedRecord};
use axep_core::query::{Order, Query, Rank, XmlQuery};
use axep_proto::messages::{Coverage, MAX_DEADLINE, MAX_PAGE_HITS};
use axep_store::StoreError;
use axep_store::collection::Searchable;
use data_encoding::HEXLOWER;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::typos::{query_hints, sort_hint};
use super::{Error, Node};
use crate::overlay;
use crate::overlay::SearchPage;

const DEFAULT_LIMIT: usize = 50;

/// Pages read to fill one result. Nearly always the first does.
const MAX_PAGES: usize = 64;

/// Where to search.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Source {
    /// What every member has published.
    Network,
    /// What this member has published.
    Published,
    /// What this member has downloaded.
    Inbox,
    /// What this member has loaded into its library.
    Library,
}

/// A search. Give either `query` or `xml`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// The query as text.
    pub query: Option<String>,
    /// The query as AXMEDIS XML.
    pub xml: Option<String>,
    /// Where to search: by default where the XML says, or else the network.
    pub sources: Vec<Source>,
    /// A field to sort by, with `-` before it for falling order. By default best matches come first.
    pub sort: Option<String>,
    /// The most hits to give: 50 by default, and no more than [`Search::MAX_LIMIT`].
    pub limit: Option<usize>,
    /// Goes on from the `next` of earlier results.
    pub after: Option<String>,
    /// How long to wait for a hub that is silent. By default `search.timeout` holds.
    pub timeout_ms: Option<u64>,
}

impl Search {
    /// The most hits in one result. Further ones are had by passing `next` as `after`.
    pub const MAX_LIMIT: usize = MAX_PAGE_HITS;

    /// A search of the network for a query in text.
    pub fn new(query: &str) -> Self {
        Self { query: Some(query.to_owned()), ..Self::default() }
    }
}

/// An object that matches, at its newest version.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Hit {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The member that signed it.
    pub publisher: String,
    /// When, in RFC 3339.
    pub published: String,
    /// The name of its file or folder, if it has content.
    pub filename: Option<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// The swarm of its content.
    pub info_hash: Option<InfoHash>,
    /// Whether outsiders may have its content too.
    pub open: bool,
    /// The members that it is restricted to, if it is.
    #[serde(default)]
    pub to: Vec<String>,
    /// Its fields: as they were signed, or as a mapping table has made them for the library.
    pub metadata: Metadata,
    /// The signed fields, if `metadata` has the mapped ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Metadata>,
    /// The rights on offer.
    pub grants: Vec<Grant>,
    /// Members to get it from: its publisher, then others that are known to seed it.
    pub sources: Vec<String>,
    /// The hubs that answered with it.
    pub hubs: Vec<String>,
    /// Which of the places searched have it.
    pub found_in: Vec<Source>,
}

impl Hit {
    pub(super) fn new(found: Found) -> Self {
        let Found { signed, mapped, seeds, hubs, found_in } = found;
        let published = signed.record.published_text();
        let Record { axoid, member, version, metadata, grants, content, open, to, .. } =
            signed.record;
        let (metadata, original) = match mapped {
            Some(mapped) => (mapped, Some(metadata)),
            None => (metadata, None),
        };
        let others = seeds.into_iter().filter(|seed| *seed != member);
        Self {
            axoid,
            version,
            published,
            open,
            to: to.into_iter().collect(),
            size: content.as_ref().map(|content| content.size),
            info_hash: content.as_ref().map(|content| content.info_hash),
            filename: content.map(|content| content.name),
            metadata,
            original,
            grants,
            sources: [member.clone()].into_iter().chain(others).collect(),
            hubs: hubs.into_iter().collect(),
            found_in,
            publisher: member,
        }
    }
}

/// What a search found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Results {
    /// In order, one for each object.
    pub hits: Vec<Hit>,
    /// Whether every record of the network has been accounted for.
    pub complete: bool,
    /// Whether there are more hits than these.
    pub truncated: bool,
    /// Hubs that did not answer and whose records nobody else holds.
    pub silent_hubs: Vec<String>,
    /// Hubs that were asked and answered.
    pub answered_hubs: Vec<String>,
    /// Hubs whose summary ruled them out.
    pub skipped_hubs: Vec<String>,
    /// Remarks on the query, such as a field that no record has.
    pub hints: Vec<String>,
    /// The `after` for the next hits, if there are more.
    pub next: Option<String>,
}

/// A record with where it was found.
pub(super) struct Found {
    pub signed: SignedRecord,
    /// The library's own metadata for it.
    pub mapped: Option<Metadata>,
    pub seeds: BTreeSet<String>,
    pub hubs: BTreeSet<String>,
    pub found_in: Vec<Source>,
}

impl Found {
    pub fn new(hit: overlay::Hit, source: Source) -> Self {
        Self { seeds: hit.seeds, hubs: hit.hubs, ..Self::here(hit.signed, source) }
    }

    pub fn here(signed: SignedRecord, source: Source) -> Self {
        let (seeds, hubs) = Default::default();
        Self { signed, mapped: None, seeds, hubs, found_in: vec![source] }
    }

    /// Whether this is shown rather than `other`: the newer version is, and then the mapped one.
    fn prevails_over(&self, other: &Self) -> bool {
        let standing = |found: &Self| (found.signed.record.precedence(), found.mapped.is_some());
        standing(self) > standing(other)
    }

    /// Takes in the same object from another place.
    pub fn absorb(&mut self, mut other: Self) {
        if other.prevails_over(self) {
            std::mem::swap(self, &mut other);
        }
        if other.signed.record.precedence() == self.signed.record.precedence() {
            self.seeds.append(&mut other.seeds);
            self.hubs.append(&mut other.hubs);
        }
        self.found_in.append(&mut other.found_in);
        self.found_in.sort();
    }
}

/// The next hits of one source.
struct Page {
    source: Source,
    answer: SearchPage,
    mapped: HashMap<Rank, Metadata>,
}

impl Node {
    /// Searches. A hub that stays silent does not fail the search; it makes it incomplete.
    pub async fn search(&self, search: Search) -> Result<Results, Error> {
        let (mut page, mut sources) = self.plan(search)?;
        let mut alone = None;
        if sources.len() > 1 && sources.contains(&Source::Network) {
            alone = self.0.overlay.await_hub().await.err();
            sources.retain(|source| alone.is_none() || *source != Source::Network);
        }
        let (limit, from_the_start) = (page.limit, page.after.is_none());
        let (mut hits, mut listed) = (Vec::new(), HashSet::new());
        let (mut coverage, mut hints) = (Coverage::default(), None);
        for _ in 0..MAX_PAGES {
            page.limit = limit - hits.len();
            let mut pages = Vec::new();
            for source in &sources {
                pages.push(self.page_of(*source, &page).await?);
            }
            hints.get_or_insert_with(|| {
                query_hints(&page.query, pages.iter().map(|page| &page.answer))
            });
            for Page { answer, .. } in &mut pages {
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
        hints.extend(
            hits.first().filter(|_| from_the_start).and_then(|first| sort_hint(&page.order, first)),
        );
        hints.extend(alone.iter().map(|why| format!("the network was not searched: {why}")));
        Ok(Results {
            hits: hits.into_iter().map(Hit::new).collect(),
            complete: coverage.silent.is_empty() && alone.is_none(),
            truncated: page.after.is_some(),
            silent_hubs: coverage.silent.into_iter().collect(),
            skipped_hubs: coverage.skipped.difference(&coverage.answered).cloned().collect(),
            answered_hubs: coverage.answered.into_iter().collect(),
            hints,
            next: page.after.map(|rank| HEXLOWER.encode(&cbor::encode(&rank))),
        })
    }

    fn plan(&self, search: Search) -> Result<(overlay::Search, BTreeSet<Source>), Error> {
        let XmlQuery { query, network, library } = match (search.query, search.xml) {
            (Some(text), None) => XmlQuery { query: text.parse()?, network: true, library: false },
            (None, Some(xml)) => XmlQuery::parse(&xml)?,
            _ => return Err(Error::usage("give the query either as text or as XML")),
        };
        let mut sources = BTreeSet::from_iter(search.sources);
        if sources.is_empty() {
            sources.extend(
                network
                    .then_some(Source::Network)
                    .into_iter()
                    .chain(library.then_some(Source::Library)),
            );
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
        let patience = search.timeout_ms.map_or(self.0.home.config.patience, Duration::from_millis);
        let plan = overlay::Search {
            query,
            order: search
                .sort
                .map_or(Ok(Order::Best), |sort| sort.parse())
                .map_err(Error::usage)?,
            after: search.after.map(cursor).transpose()?,
            limit,
            patience: patience.min(MAX_DEADLINE),
        };
        Ok((plan, sources))
    }

    async fn page_of(&self, source: Source, search: &overlay::Search) -> Result<Page, Error> {
        let (parts, mut query) = (&self.0, search.query.clone());
        let shelf: &Searchable = match source {
            Source::Network => {
                let answer = parts.overlay.search(search.clone()).await?;
                return Ok(Page { source, answer, mapped: HashMap::new() });
            }
            Source::Published => &parts.published,
            Source::Inbox => &parts.inbox,
            Source::Library => &parts.library,
        };
        let on_hub =
            if source == Source::Published { parts.overlay.refresh_index().await } else { None };
        match on_hub {
            // A hub's AXDBOUT holds its leaves' records too.
            Some(refreshed) => {
                query = refreshed.map(|()| query.and(Query::equals("member", self.name())))?
            }
            None => drop(shelf.catch_up(false).await?),
        }
        let (order, after) = (search.order.clone(), search.after.clone());
        let deadline = Instant::now() + MAX_DEADLINE;
        let found = shelf.search(self.name(), query, order, after, search.limit, deadline).await?;
        let hit = |(rank, sealed): (Rank, axep_core::object::Sealed)| {
            let signed =
                SignedRecord { record: sealed.peek().map_err(StoreError::damaged)?, sealed };
            Ok(overlay::Hit { signed, rank, seeds: BTreeSet::new(), hubs: BTreeSet::new() })
        };
        let hits = found.hits.into_iter().map(hit).collect::<Result<_, Error>>()?;
        let answer = SearchPage {
            hits,
            next: found.next,
            coverage: Coverage::default(),
            fields: Some(shelf.field_names().await?),
        };
        Ok(Page { source, answer, mapped: found.mapped })
    }
}

/// The first `limit` objects of several pages, as far as all of them reach, and where to go on.
fn merge(pages: Vec<Page>, limit: usize) -> (Vec<Found>, Option<Rank>) {
    let mut next = pages.iter().filter_map(|page| page.answer.next.clone()).min();
    let mut objects = HashMap::<_, (Rank, Found)>::new();
    for Page { source, answer, mut mapped } in pages {
        for hit in
            answer.hits.into_iter().filter(|hit| next.as_ref().is_none_or(|cut| hit.rank <= *cut))
        {
            let (key, rank) = (hit.signed.record.key(), hit.rank.clone());
            let found = Found { mapped: mapped.remove(&rank), ..Found::new(hit, source) };
            match objects.get_mut(&key) {
                Some((place, known)) => {
                    // An object is ranked by the metadata that is shown.
                    if found.prevails_over(known) {
                        *place = rank;
                    }
                    known.absorb(found);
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
