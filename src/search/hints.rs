//! Hints about the fields of a search that are probably mistyped.

use std::collections::BTreeSet;

use axep_core::object::{Grant, is_standard_field, standard_fields};
use axep_core::query::{Order, Query, nearest_field};

use super::types::FoundRecord;
use crate::overlay::SearchPage;

/// A hint for each field of the query that no record has.
pub fn query_hints<'a>(query: &Query, pages: impl Iterator<Item = &'a SearchPage>) -> Vec<String> {
    let pages: Vec<_> = pages.collect();
    // A page has no list of fields if it knows all those that the query names.
    let Some(lists) = pages.iter().map(|page| page.fields.as_ref()).collect::<Option<Vec<_>>>()
    else {
        return Vec::new();
    };
    let mut custom: BTreeSet<_> = lists.into_iter().flatten().map(String::as_str).collect();
    // The lists leave out restricted records.
    let records = pages.iter().flat_map(|page| &page.hits).map(|hit| &hit.signed.record);
    let restricted = records.filter(|record| !record.to.is_empty());
    custom.extend(restricted.flat_map(|record| record.metadata.iter().map(|(field, _)| field)));
    let unknown = query
        .fields()
        .into_iter()
        .filter(|f| !is_standard_field(f) && !custom.contains(f.as_str()));
    let hint = |field: String| {
        format!("no record has a field {field:?}{}", suggestion(&field, custom.iter().copied()))
    };
    unknown.map(hint).collect()
}

/// A hint about a sort field that no hit has. Hits without the field sort last, so checking the
/// first is enough.
pub fn sort_hint(order: &Order, first: &FoundRecord) -> Option<String> {
    let Order::Field { name, .. } = order else { return None };
    let metadata = first.mapped.as_ref().unwrap_or(&first.signed.record.metadata);
    let is_known = is_standard_field(name) || Grant::FIELDS.contains(&name.as_str());
    (!is_known && metadata.get(name).is_empty()).then(|| {
        let others = metadata.iter().map(|(field, _)| field);
        format!("no hit has a field {name:?} to sort by{}", suggestion(name, others))
    })
}

fn suggestion<'a>(field: &str, custom: impl Iterator<Item = &'a str>) -> String {
    let known = standard_fields().map(|name| -> &str { name }).chain(custom);
    nearest_field(field, known).map(|near| format!(": did you mean {near}?")).unwrap_or_default()
}
