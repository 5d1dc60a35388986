//! The values by which hits are counted.

use std::collections::BTreeMap;

use super::codes::language_codes;
use super::fold::fold;
use super::scalar::{Scalar, ValueKind};
use super::tree::Query;
use crate::object::{Digest, Record};

/// A longer value has a digest as its key.
pub const MAX_FACET_KEY_BYTES: usize = 64;

/// How the values of a field are grouped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    /// By decade.
    Decade,
    /// By language, whatever its region.
    Language,
    /// By folded text, of the field itself and of that in any grant.
    Text,
}

impl Grouping {
    /// The grouping of a field.
    pub fn of(field: &str) -> Self {
        match field {
            "language" => Self::Language,
            _ if ValueKind::of(field, false) == ValueKind::Date => Self::Decade,
            _ => Self::Text,
        }
    }
}

/// The key of a folded text.
pub fn text_key(folded: &str) -> String {
    if folded.len() <= MAX_FACET_KEY_BYTES {
        return folded.to_owned();
    }
    format!("#{:016x}", Digest::of(folded.as_bytes()).short())
}

/// The key of a date, which is also its label: `1990–1999` or `459BC–450BC`.
pub fn decade_key(ordinal: u64) -> String {
    match Scalar::year(ordinal) {
        year @ 1.. => format!("{0:03}0–{0:03}9", year / 10),
        year => {
            let last = (1 - year) / 10 * 10;
            format!("{}BC–{}BC", last + 9, last.max(1))
        }
    }
}

/// The values under which a record counts: each key, with its spelling in this record.
pub fn facet_values(record: &Record, field: &str) -> BTreeMap<String, String> {
    let own = record.values(field);
    let folded = own.iter().map(|value| fold(value));
    let keys: Vec<_> = match Grouping::of(field) {
        Grouping::Decade => folded
            .filter_map(|date| Some(decade_key(ValueKind::Date.parse_scalar(&date)?.ordinal())))
            .collect(),
        Grouping::Language => folded
            .flat_map(|value| Vec::from_iter(language_codes(&value).map(|it| it[0].clone())))
            .collect(),
        Grouping::Text => {
            let of_grants = record.grants.iter().flat_map(|grant| grant.values(field));
            let all = own.iter().chain(of_grants).map(|it| (text_key(&fold(it)), it.clone()));
            return all.filter(|(key, _)| !key.is_empty()).collect();
        }
    };
    keys.into_iter().map(|key| (key.clone(), key)).collect()
}

/// The condition that finds the hits under a value, as text, unless it is too long for a query.
pub fn facet_condition(field: &str, label: &str) -> Option<String> {
    let text = match Grouping::of(field) {
        Grouping::Decade => format!("{field}:{}", label.replace('–', "..")),
        Grouping::Language | Grouping::Text => Query::equals(field, label).to_string(),
    };
    text.parse::<Query>().is_ok().then_some(text)
}
