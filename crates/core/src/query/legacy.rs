//! What a query means to release 1c93347, which compares every value as it is written.
//!
//! Such a node takes any other hit for a fault of the hub, and its summary has the keys of its own
//! folding.

use unicode_normalization::UnicodeNormalization;

use super::fold::is_normal_ascii;
use super::matcher::{Check, FieldCheck};
use super::scalar::ValueKind;
use super::tree::{Condition, Query};
use crate::object::{Grant, Record};

const DEFAULT_FIELDS: [&str; 4] = ["title", "creator", "subject", "description"];

/// NFKD without the marks U+0300 to U+036F, in lower case, with single spaces and none at the ends.
pub fn legacy_fold(text: &str) -> String {
    if is_normal_ascii(text) {
        return text.to_ascii_lowercase();
    }
    let unaccented = text.nfkd().filter(|c| !('\u{300}'..='\u{36f}').contains(c));
    // Σ has two lower-case forms, depending on its position in the word.
    let lower = unaccented.flat_map(char::to_lowercase).map(|c| if c == 'ς' { 'σ' } else { c });
    Vec::from_iter(String::from_iter(lower).split_whitespace()).join(" ")
}

/// A query in the legacy dialect.
#[derive(Clone, Debug)]
pub struct LegacyQuery(Query);

impl LegacyQuery {
    /// Reads `query` as that release does. A condition that it would refuse never holds.
    pub fn of(query: &Query) -> Self {
        Self(query.map(false, &mut |condition, in_grant| Condition {
            checks: checks(condition, in_grant),
            ..condition.clone()
        }))
    }

    /// Whether that release takes `record` for a hit.
    pub fn matches(&self, record: &Record) -> bool {
        self.0.holds(record, None, legacy_fold)
    }

    /// The tree, whose checks have texts in the legacy folding.
    pub fn tree(&self) -> &Query {
        &self.0
    }
}

fn checks(Condition { field, operator, value, .. }: &Condition, in_grant: bool) -> Vec<FieldCheck> {
    let targets = match field.as_deref() {
        None => DEFAULT_FIELDS.map(|name| (name, false)).into(),
        Some(name) if !in_grant && Grant::FIELDS.contains(&name) => {
            vec![(name, false), (name, true)]
        }
        Some(name) => vec![(name, in_grant)],
    };
    let check = |(field, in_grant): (&str, bool)| {
        let kind = match ValueKind::of(field, in_grant) {
            ValueKind::Date => ValueKind::LegacyDate,
            ValueKind::Duration => ValueKind::Open,
            kind => kind,
        };
        let check = Check::new(field, kind, *operator, value, legacy_fold).ok()?;
        Some(FieldCheck { field: field.to_owned(), in_grant, check })
    };
    targets.into_iter().filter_map(check).collect()
}

impl Query {
    /// Whether the query compares a value by what it stands for, so that the legacy dialect is likely to
    /// miss hits.
    pub fn compares_by_meaning(&self) -> bool {
        self.conditions(true).iter().flat_map(|it| it.checks()).any(|one| match &one.check {
            Check::Code(_) | Check::Within(ValueKind::Duration, _) => true,
            Check::Within(_, span) => span.durations.is_some(),
            _ => false,
        })
    }
}
