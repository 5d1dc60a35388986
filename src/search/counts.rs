//! The number of a search's hits, and its facets.
//!
//! One source counts by itself. Several sources may have the same object, and an outdated hub cannot count.
//! Then the hits are counted here, up to 1,000, and beyond that there are only lower bounds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use axep_core::object::field_name;
use axep_core::query::facet::{facet_condition, facet_values};
use axep_proto::messages::{FacetCount, FacetRequest, SearchTask};
use schemars::JsonSchema;
use serde::Serialize;

use super::plan::Plan;
use super::service::{Found, SearchService};
use super::types::{FacetValue, FoundRecord, Search};
use crate::error::Error;
use crate::overlay::{PageRequest, SearchPage};

/// The fields of `POST /facets`, unless the search names some.
const USUAL_FIELDS: [&str; 8] =
    ["member", "media", "type", "date", "creator", "subject", "language", "action"];
const USUAL_LIMIT: usize = 12;

/// What one source, or all of them, have counted.
#[derive(Default)]
pub struct Counts {
    pub total: u64,
    pub is_bound: bool,
    /// For each field, its values by their keys.
    facets: Vec<HashMap<String, FacetCount>>,
}

impl Counts {
    /// The lower bounds that hold without counting.
    pub fn unknown() -> Self {
        Self { is_bound: true, ..Self::default() }
    }

    /// Takes the counts out of a source's page.
    pub fn of_page(page: &mut SearchPage) -> Self {
        let facets = std::mem::take(&mut page.facets);
        let by_key =
            |values: Vec<FacetCount>| values.into_iter().map(|it| (it.key.clone(), it)).collect();
        Self {
            total: page.figures.first().copied().unwrap_or(0),
            is_bound: page.is_bound
                || page.figures.is_empty()
                || facets.iter().any(|it| it.is_partial),
            facets: facets.into_iter().map(|facet| by_key(facet.values)).collect(),
        }
    }

    fn of_records(records: &[FoundRecord], fields: &[String]) -> Self {
        let mut facets = vec![HashMap::new(); fields.len()];
        for record in records.iter().take_while(|_| !fields.is_empty()).map(FoundRecord::shown) {
            for (field, counts) in fields.iter().zip(&mut facets) {
                for (key, label) in facet_values(&record, field) {
                    let first = FacetCount { key: key.clone(), label: Some(label), count: 0 };
                    counts.entry(key).or_insert(first).count += 1;
                }
            }
        }
        Self { total: records.len() as u64, is_bound: false, facets }
    }

    /// The lower bounds for the union of two sets of hits.
    fn at_least(mut self, other: Self) -> Self {
        self.facets.resize(self.facets.len().max(other.facets.len()), HashMap::new());
        for (known, values) in self.facets.iter_mut().zip(other.facets) {
            for (key, value) in values {
                if known.get(&key).is_none_or(|it| it.count < value.count) {
                    known.insert(key, value);
                }
            }
        }
        Self { total: self.total.max(other.total), is_bound: true, facets: self.facets }
    }

    /// The most frequent values of each field.
    pub fn facets(&self, request: &FacetRequest) -> BTreeMap<String, Vec<FacetValue>> {
        let of_field = |(at, field): (usize, &String)| {
            let mut values =
                Vec::from_iter(self.facets.get(at).into_iter().flat_map(HashMap::values));
            values.sort_by_key(|value| (Reverse(value.count), &value.key));
            let shown =
                values.into_iter().take(request.limit).map(|FacetCount { key, label, count }| {
                    let value = label.as_ref().unwrap_or(key).clone();
                    FacetValue { query: facet_condition(field, &value), value, count: *count }
                });
            (field.clone(), shown.collect())
        };
        request.fields.iter().enumerate().map(of_field).collect()
    }
}

/// The most frequent values among the hits of a search.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Facets {
    /// The hits that were counted.
    pub counted: u64,
    /// Whether there may be more hits than those.
    pub truncated: bool,
    pub facets: Vec<Facet>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Facet {
    pub field: String,
    /// The values, most frequent first. Dates are grouped by decade.
    pub values: Vec<Narrowing>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Narrowing {
    pub value: String,
    pub hits: u64,
    /// The condition that finds these hits, to be joined with the query by `AND`.
    pub query: String,
}

impl SearchService {
    /// The counts of a search, of which a page has been found.
    pub(super) async fn counts(&self, plan: &Plan, found: &mut Found) -> Result<Counts, Error> {
        if let Some((total, is_exact)) = plan.total.filter(|_| plan.facets.fields.is_empty()) {
            return Ok(Counts { total, is_bound: !is_exact, ..Counts::default() });
        }
        let fields = &plan.facets.fields;
        if plan.page.after.is_none() && found.next.is_none() {
            return Ok(Counts::of_records(&found.records, fields));
        }
        let mut of_sources = std::mem::take(&mut found.counts);
        if of_sources.len() == 1 && found.coverage.outdated.is_empty() {
            let mut counts = of_sources.remove(0);
            counts.total = counts.total.max(found.records.len() as u64);
            return Ok(counts);
        }
        let page = PageRequest {
            task: SearchTask::Hits,
            limit: Search::MAX_LIMIT,
            after: None,
            ..plan.page.clone()
        };
        let first = self.find_hits(&mut Plan { page, ..plan.clone() }).await?;
        let counts = Counts::of_records(&first.records, fields);
        Ok(if first.next.is_none() {
            counts
        } else {
            of_sources.into_iter().fold(counts, Counts::at_least)
        })
    }

    /// The facets of a search, without its hits.
    pub async fn facets(&self, mut search: Search) -> Result<Facets, Error> {
        if search.facets.is_empty() {
            search.facets = USUAL_FIELDS.map(str::to_owned).into();
        }
        search.facet_limit.get_or_insert(USUAL_LIMIT);
        let fields = Vec::from_iter(search.facets.iter().map(|it| field_name(it)));
        let mut results = self.search(Search { limit: Some(1), ..search }).await?;
        let narrowing = |FacetValue { value, count, query }| {
            Some(Narrowing { value, hits: count, query: query? })
        };
        let facet = |field: String| {
            let values =
                Vec::from_iter(results.facets.remove(&field)?.into_iter().filter_map(narrowing));
            (!values.is_empty()).then_some(Facet { field, values })
        };
        let facets = fields.into_iter().filter_map(facet).collect();
        Ok(Facets { counted: results.total, truncated: !results.exact_counts, facets })
    }
}
