//! Adds up the facets of hubs that have each counted other publishers.
//!
//! A hub lists only its most frequent values. If that leaves the count of a leading value in doubt, all hubs
//! are asked again for just the leading ones.

use std::cmp::Reverse;
use std::collections::HashMap;

use crate::messages::{FACET_CANDIDATES, FacetCount, FacetCounts, FacetRequest};

/// The facets so far.
pub struct FacetMerge {
    limit: usize,
    fields: Vec<HashMap<String, FacetCount>>,
    hubs: usize,
    is_cut: bool,
    is_partial: bool,
}

impl FacetMerge {
    /// Starts on the responses to a request.
    pub fn new(request: &FacetRequest) -> Self {
        let fields = vec![HashMap::new(); request.fields.len()];
        Self { limit: request.limit, fields, hubs: 0, is_cut: false, is_partial: false }
    }

    /// Adds one hub's facets.
    pub fn add(&mut self, facets: Vec<FacetCounts>) {
        self.hubs += 1;
        for (sums, FacetCounts { values, is_cut, is_partial }) in self.fields.iter_mut().zip(facets)
        {
            self.is_cut |= is_cut;
            self.is_partial |= is_partial;
            let values = values.into_iter().take(FACET_CANDIDATES);
            for FacetCount { key, label, count } in values {
                let sum =
                    sums.entry(key.clone()).or_insert(FacetCount { key, label: None, count: 0 });
                sum.count = sum.count.saturating_add(count);
                sum.label = [sum.label.take(), label].into_iter().flatten().min();
            }
        }
    }

    fn leading(values: &HashMap<String, FacetCount>, limit: usize) -> Vec<&FacetCount> {
        let mut values = Vec::from_iter(values.values());
        values.sort_by_key(|value| (Reverse(value.count), &value.key));
        values.truncate(limit);
        values
    }

    /// The keys to ask for in a second round, if one is needed.
    pub fn keys_in_doubt(&self) -> Option<Vec<Vec<String>>> {
        let mut shown = self.fields.iter().flat_map(|values| Self::leading(values, self.limit));
        let keys = |values| {
            Self::leading(values, 2 * self.limit).iter().map(|it| it.key.clone()).collect()
        };
        (self.hubs > 1 && (self.is_cut || shown.any(|value| value.label.is_none())))
            .then(|| self.fields.iter().map(keys).collect())
    }

    /// The leading values of each field.
    pub fn finish(self) -> Vec<FacetCounts> {
        let counts = |values: &HashMap<_, _>| FacetCounts {
            values: Self::leading(values, self.limit).into_iter().cloned().collect(),
            is_cut: values.len() > self.limit,
            is_partial: self.is_partial,
        };
        self.fields.iter().map(counts).collect()
    }
}
