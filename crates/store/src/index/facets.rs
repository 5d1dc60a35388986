//! Counts the values of one field among hits, from the postings of its terms.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use axep_core::object::Grant;
use axep_core::query::facet::{Grouping, decade_key};
use axep_proto::summary::terms::{CONTINUED, TermClass};
use tantivy::postings::TermInfo;

use super::IndexError;
use super::docs::Docs;
use super::select::Selector;

/// The most values of a field that are counted.
const MAX_VALUES: usize = 200_000;

/// A value's key, how many hits have it, and the id of one of them.
pub type CountedValue = (String, u64, u64);

/// The counts of one field so far.
pub struct FacetCounter<'a> {
    field: &'a str,
    /// If any are given, only these keys are counted.
    keys: Option<HashSet<&'a str>>,
    counts: HashMap<String, (u64, u64)>,
    pub is_partial: bool,
}

impl<'a> FacetCounter<'a> {
    pub fn new(field: &'a str, keys: Option<&'a Vec<String>>) -> Self {
        let keys = keys.map(|keys| keys.iter().map(String::as_str).collect());
        Self { field, keys, counts: HashMap::new(), is_partial: false }
    }

    /// Counts the hits of one segment.
    pub fn add(&mut self, selector: &Selector<'_>, hits: &Docs) -> Result<(), IndexError> {
        let grouping = Grouping::of(self.field);
        let mut grants = vec![None];
        while Grant::FIELDS.contains(&self.field) {
            let next = Some(grants.len() - 1);
            if selector.having(&TermClass::Present.head("", next), hits)?.is_empty() {
                break;
            }
            grants.push(next);
        }
        let classes: &[_] = match grouping {
            Grouping::Decade => &[TermClass::Date],
            Grouping::Language => &[TermClass::Code],
            Grouping::Text => &[TermClass::Value, TermClass::Facet],
        };
        // A hit counts once for a key, so the terms that share one are read together.
        let shares_keys = grouping == Grouping::Decade || grants.len() > 1;
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for head in
            classes.iter().flat_map(|class| grants.iter().map(|it| class.head(self.field, *it)))
        {
            let mut stream = selector.segment.starting_with(&head)?;
            while let Some((term, info)) = stream.next() {
                let text = String::from_utf8_lossy(&term[head.len()..]);
                let key = match grouping {
                    Grouping::Decade => {
                        decade_key(u64::from_str_radix(&text, 16).unwrap_or(0)).into()
                    }
                    Grouping::Language if text.contains('-') => continue,
                    _ if text.is_empty() || text.contains(CONTINUED) => continue,
                    _ => text,
                };
                if self.keys.as_ref().is_some_and(|keys| !keys.contains(&*key)) {
                    continue;
                }
                if shares_keys {
                    groups.entry(key.into_owned()).or_default().push(info.clone());
                } else {
                    self.count(selector, &key, std::slice::from_ref(info), hits)?;
                }
            }
        }
        groups.iter().try_for_each(|(key, terms)| self.count(selector, key, terms, hits))
    }

    fn count(
        &mut self,
        selector: &Selector<'_>,
        key: &str,
        terms: &[TermInfo],
        hits: &Docs,
    ) -> Result<(), IndexError> {
        let mut docs = selector.builder();
        terms.iter().try_for_each(|info| selector.collect(info, hits, &mut docs))?;
        let docs = docs.finish();
        let Some(first) = docs.iter().next() else { return Ok(()) };
        if let Some((count, _)) = self.counts.get_mut(key) {
            *count += docs.len() as u64;
        } else if self.counts.len() < MAX_VALUES {
            self.counts
                .insert(key.to_owned(), (docs.len() as u64, selector.segment.ids.get_val(first)));
        } else {
            self.is_partial = true;
        }
        Ok(())
    }

    /// All values, the most frequent first.
    pub fn into_sorted(self) -> Vec<CountedValue> {
        let mut values =
            Vec::from_iter(self.counts.into_iter().map(|(key, (count, id))| (key, count, id)));
        values.sort_unstable_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
        values
    }
}
