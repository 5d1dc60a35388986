//! AX_QUERY and its response.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use axep_core::object::{Bundle, MAX_NAME_BYTES};
use axep_core::query::plain::{PlainQuery, Tuning, can_be_misspelt};
use axep_core::query::{Order, Rank, Selection, XmlQuery};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Coverage, HasCoverage, MAX_DEADLINE, MAX_PAGE_HITS, Refusal};
use crate::holding::Holding;
use crate::retractions::RetractionDigest;

/// The revision of what a search means: plain texts, counts, and values that are compared by meaning.
pub const SEARCH_REVISION: u8 = 1;

/// The most fields that one search counts.
pub const MAX_FACETS: usize = 16;
/// The most values that it gives for each.
pub const MAX_FACET_VALUES: usize = 200;
/// How many values of a field each hub lists, among which the most frequent of all hubs are looked for.
pub const FACET_CANDIDATES: usize = 1000;
/// The most words for which one search suggests a spelling.
pub const MAX_SPELLED_WORDS: usize = 8;

/// Figures by [`publisher_id`](crate::holding::publisher_id). The first is a number of records.
pub type Tallies = HashMap<u64, Vec<u64>>;

/// AX_QUERY: one page of a search.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SearchRequest {
    /// The query in AXMEDIS XML.
    pub query: String,
    /// The order of the hits.
    #[serde(default)]
    pub order: Order,
    /// The page starts after this rank.
    #[serde(default)]
    pub after: Option<Rank>,
    /// The most hits to return.
    pub limit: usize,
    /// How long to wait for silent hubs.
    pub deadline_ms: u64,
    /// The features of records that the requester knows. It gets no hit that requires another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<String>,
    /// The [`SEARCH_REVISION`] of the requester, or 0 if it compares values as they are written.
    #[serde(default)]
    pub revision: u8,
    /// A plain text, for which the query is the filter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<(String, Tuning)>,
    /// What is wanted.
    #[serde(default)]
    pub task: SearchTask,
}

/// What a search is to give.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SearchTask {
    /// A page of hits.
    #[default]
    Hits,
    /// A page of hits, their number as the one figure, and the facets.
    CountedHits(FacetRequest),
    /// The [statistics](axep_core::query::plain::Statistics) of the text, as figures.
    Statistics,
    /// For each of these folded words, the nearest that a record has.
    Spellings(Vec<String>),
    /// Only the facets. The entry hub asks this of each hub, for the publishers that it counts there.
    Facets(FacetRequest),
}

/// The facets to count.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FacetRequest {
    /// Canonical field names.
    pub fields: Vec<String>,
    /// The number of values for each.
    pub limit: usize,
    /// Counts only the hits of these publishers, by [id](crate::holding::publisher_id). Without any, it counts all.
    pub publishers: Vec<u64>,
    /// Counts only the values with these keys, for each field. Without any, it counts the most frequent.
    pub keys: Vec<Vec<String>>,
}

/// The values of one field, the most frequent first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FacetCounts {
    /// The values.
    pub values: Vec<FacetCount>,
    /// Whether rarer values are left out.
    pub is_cut: bool,
    /// Whether the field has too many values for all to be counted.
    pub is_partial: bool,
}

/// How many hits have one value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FacetCount {
    /// The key of the value.
    pub key: String,
    /// The value as some record spells it. Only the first values have one.
    pub label: Option<String>,
    /// The number of hits.
    pub count: u64,
}

/// A word that some record has, in the place of one that was typed. The least is the best.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Spelling {
    /// The typing errors between the two.
    pub typos: u8,
    /// How often the word occurs.
    pub frequency: Reverse<u64>,
    /// The folded word.
    pub word: String,
}

impl SearchRequest {
    /// The first page of a structured query, as a node of release 1c93347 asks for it.
    pub fn new(query: String, limit: usize, timeout: Duration) -> Self {
        Self {
            query,
            order: Order::Best,
            after: None,
            limit,
            deadline_ms: timeout.as_millis() as u64,
            features: Vec::new(),
            revision: 0,
            text: None,
            task: SearchTask::Hits,
        }
    }

    /// Parses the query, checks the task, and clamps the number of hits and the timeout to their limits.
    pub fn validate(&self) -> Result<(Selection, usize, Duration), Refusal> {
        let query = XmlQuery::parse(&self.query).map_err(Refusal::invalid)?.query;
        let text = self.text.as_ref().map(|(text, tuning)| PlainQuery::new(text).tuned(tuning));
        let is_valid = match &self.task {
            SearchTask::Hits => true,
            SearchTask::Statistics => text.is_some(),
            SearchTask::Spellings(words) => {
                words.len() <= MAX_SPELLED_WORDS && words.iter().all(|word| can_be_misspelt(word))
            }
            SearchTask::CountedHits(facets) | SearchTask::Facets(facets) => {
                facets.fields.len() <= MAX_FACETS
                    && facets.fields.iter().all(|field| (1..=MAX_NAME_BYTES).contains(&field.len()))
                    && facets.limit <= MAX_FACET_VALUES
                    && facets.keys.iter().all(|keys| keys.len() <= 2 * MAX_FACET_VALUES)
            }
        };
        if !is_valid {
            return Err(Refusal::invalid("the search's task is malformed or over a limit"));
        }
        let timeout = Duration::from_millis(self.deadline_ms).min(MAX_DEADLINE);
        Ok((Selection { query, text }, self.limit.clamp(1, MAX_PAGE_HITS), timeout))
    }

    /// Whether the response of a hub of release 1c93347 is of any use.
    pub fn suits_legacy_hubs(&self) -> bool {
        self.text.is_none() && matches!(self.task, SearchTask::Hits | SearchTask::CountedHits(_))
    }
}

/// What a hub says about a hit, beside the signed record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HitInfo {
    /// Its position in the order of the search.
    pub rank: Rank,
    /// Members that have announced the whole content.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub seeds: BTreeSet<String>,
    /// The hubs that returned this record. The entry hub fills this in.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub hubs: BTreeSet<String>,
    /// If the publisher is offline, the key of its log and what is held of it. Only the entry hub
    /// sees this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holding: Option<(u64, Holding)>,
    /// The retractions of the publisher that the responding hub has applied. Only the entry hub
    /// sees this.
    #[serde(default, skip_serializing_if = "RetractionDigest::is_empty")]
    pub retractions: RetractionDigest,
}

impl HitInfo {
    /// A hit of which nothing is known but its rank.
    pub fn new(rank: Rank) -> Self {
        Self {
            rank,
            seeds: BTreeSet::new(),
            hubs: BTreeSet::new(),
            holding: None,
            retractions: RetractionDigest::default(),
        }
    }
}

/// The response to AX_QUERY.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SearchResponse {
    /// The hits in order of rank.
    pub hits: Bundle<HitInfo>,
    /// The rank to continue after, if there may be more hits.
    pub next: Option<Rank>,
    /// Which hubs the response accounts for.
    pub coverage: Coverage,
    /// The custom fields in use in the network, if the query names one that is not among them.
    pub fields: Option<BTreeSet<String>>,
    /// The [`SEARCH_REVISION`] of the hub.
    pub revision: u8,
    /// The figures for each publisher, in the rows that `pack_tallies` writes. Only the
    /// entry hub sees this.
    #[serde(skip_serializing_if = "Bytes::is_empty")]
    pub tallies: Bytes,
    /// The figures that the task asks for, with each object counted once.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub figures: Vec<u64>,
    /// Whether the figures and facets are only lower bounds, although every hub is accounted for.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_bound: bool,
    /// The facets, in the order of their fields.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub facets: Vec<FacetCounts>,
    /// The spellings, in the order of their words.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub spellings: Vec<Option<Spelling>>,
}

impl HasCoverage for SearchResponse {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}
