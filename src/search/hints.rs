//! Hints about a search that may not do what was meant.

use std::collections::BTreeSet;

use axep_core::object::{Grant, is_standard_field, standard_fields};
use axep_core::query::plain::{MAX_PLAIN_BYTES, MAX_PLAIN_WORDS};
use axep_core::query::{Order, Query, nearest_field};

use super::service::Found;
use super::types::FoundRecord;
use crate::overlay::{PageRequest, SearchPage};

/// A hint for each field of the query that no record has.
pub fn field_hints<'a>(query: &Query, pages: impl Iterator<Item = &'a SearchPage>) -> Vec<String> {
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
    let has_hits = pages.iter().any(|page| !page.hits.is_empty());
    let mut unknown = query.fields();
    unknown.retain(|field| !is_standard_field(field) && !custom.contains(field.as_str()));
    // The `Tide:` of a pasted title has been found as a word.
    unknown.retain(|field| !(has_hits && query.has_bare_word(field)));
    let hint = |field: String| {
        format!("no record has a field {field:?}{}", suggestion(&field, custom.iter().copied()))
    };
    unknown.into_iter().map(hint).collect()
}

/// The hints that depend on what a search has found.
pub fn result_hints(page: &PageRequest, found: &Found) -> Vec<String> {
    let query = &page.selection.query;
    let first = found.records.first().filter(|_| page.after.is_none());
    let is_cut = page.selection.text.as_ref().is_some_and(|text| text.is_cut());
    let outdated = Vec::from_iter(found.coverage.outdated.iter().cloned()).join(", ");
    let hints = [
        first.and_then(|first| sort_hint(&page.order, first)),
        currency_hint(query, &found.records),
        query.unreadable_date().map(|error| error.to_string()),
        is_cut.then(|| format!(
            "only the first {MAX_PLAIN_WORDS} different words and {MAX_PLAIN_BYTES} bytes were searched for"
        )),
        (!outdated.is_empty()).then(|| format!(
            "an older release runs on {outdated}, where only what is spelled as you typed it is found"
        )),
    ];
    hints.into_iter().flatten().collect()
}

/// A hint if prices in different currencies have been compared with one number.
fn currency_hint(query: &Query, found: &[FoundRecord]) -> Option<String> {
    if !query.lacks_currency() {
        return None;
    }
    let records = found.iter().map(|it| &it.signed.record);
    let grants = records
        .flat_map(|record| query.matching_grants(record).into_iter().map(|at| &record.grants[at]));
    let priced = grants.filter(|grant| grant.price.is_some());
    let currencies =
        BTreeSet::from_iter(priced.filter_map(|it| Some(it.currency.as_ref()?.to_uppercase())));
    let named = Vec::from_iter(currencies.iter().take(5).map(|it| format!("{it:.10}")));
    (named.len() > 1).then(|| {
        format!(
            "the prices are in {}, and are not converted: add currency={}",
            named.join(", "),
            named[0]
        )
    })
}

/// A hint about a sort field that no hit has. Hits without the field sort last, so checking the
/// first is enough.
fn sort_hint(order: &Order, first: &FoundRecord) -> Option<String> {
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
