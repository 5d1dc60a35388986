//! Facets: the most frequent values among a search's hits, by which it can be narrowed.

use std::collections::{BTreeMap, HashMap};

use axep_core::query::{Query, Scalar, ValueKind, fold};
use schemars::JsonSchema;
use serde::Serialize;

use super::service::SearchService;
use super::types::{Hit, Search};
use crate::error::Error;

const FIELDS: [&str; 8] =
    ["member", "media", "type", "date", "creator", "subject", "language", "action"];
const VALUES_PER_FIELD: usize = 12;

/// The most frequent values among the first 1,000 hits of a search.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Facets {
    /// The hits that were counted.
    pub counted: usize,
    /// Whether there are more hits than those.
    pub truncated: bool,
    pub facets: Vec<Facet>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Facet {
    pub field: &'static str,
    /// The values, most frequent first. Dates are grouped by decade.
    pub values: Vec<FacetValue>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct FacetValue {
    pub value: String,
    pub hits: usize,
    /// The condition that finds these hits, to be joined with the query by `AND`.
    pub query: String,
}

impl SearchService {
    pub async fn facets(&self, search: Search) -> Result<Facets, Error> {
        let results = self.search(Search { limit: Some(Search::MAX_LIMIT), ..search }).await?;
        let facets = FIELDS.into_iter().map(|field| count(field, &results.hits));
        let facets = facets.filter(|facet| !facet.values.is_empty()).collect();
        Ok(Facets { counted: results.hits.len(), truncated: results.truncated, facets })
    }
}

fn count(field: &'static str, hits: &[Hit]) -> Facet {
    let mut counts = HashMap::<String, (usize, String)>::new();
    for hit in hits {
        // Spellings that a query cannot tell apart are one value, and a hit counts once for it.
        let values = BTreeMap::from_iter(values(field, hit).into_iter().map(|v| (fold(&v), v)));
        for (folded, value) in values {
            counts.entry(folded).or_insert((0, value)).0 += 1;
        }
    }
    let mut counts = Vec::from_iter(counts.into_values());
    counts.sort_by(|a, b| b.0.cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    let describe = |(hits, value): (usize, String)| {
        let query = match field {
            "date" => format!("date:{}", value.replace('–', "..")),
            _ => Query::equals(field, &value).to_string(),
        };
        // A value that is too long for a query is left out.
        query.parse::<Query>().is_ok().then_some(FacetValue { value, hits, query })
    };
    Facet {
        field,
        values: counts.into_iter().filter_map(describe).take(VALUES_PER_FIELD).collect(),
    }
}

fn values(field: &str, hit: &Hit) -> Vec<String> {
    let own = hit.metadata.get(field).iter();
    match field {
        "member" => vec![hit.publisher.clone()],
        "action" => own.chain(hit.grants.iter().map(|grant| &grant.action)).cloned().collect(),
        "date" => own.filter_map(|date| decade(date)).collect(),
        _ => own.cloned().collect(),
    }
}

fn decade(date: &str) -> Option<String> {
    let year = Scalar::year(ValueKind::of("date", false).parse_scalar(&fold(date))?.ordinal());
    (year >= 0).then(|| format!("{0:03}0–{0:03}9", year / 10))
}
