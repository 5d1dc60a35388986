//! The reference matcher: what a query means, one record at a time.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::error::QueryProblem;
use super::fold::{fold, words};
use super::scalar::{ScalarRange, ValueKind};
use super::tree::{Query, QueryOperator};
use crate::object::{AxoidPattern, Grant, Record};

/// A check on one field. It holds if any value of the field passes.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldCheck {
    /// The field's canonical name.
    pub field: String,
    /// Whether the field is a grant's. Outside `grant(…)`, any grant will do.
    pub in_grant: bool,
    /// The check on each value.
    pub check: Check,
}

/// A condition on one folded value. Its texts are folded and never empty.
#[derive(Clone, Debug, PartialEq)]
pub enum Check {
    /// Any value passes.
    Exists,
    /// The value has these words in a row.
    Words {
        /// One or more words.
        words: Vec<String>,
        /// Whether the last word is only a prefix.
        prefix: bool,
    },
    /// The value is this text.
    Equals(String),
    /// The value has this text anywhere.
    Contains(String),
    /// The value starts with this text.
    StartsWith(String),
    /// The value, parsed as this kind, lies in the range.
    Within(ValueKind, ScalarRange),
}

impl Query {
    /// Whether `record` is a hit.
    pub fn matches(&self, record: &Record) -> bool {
        self.holds(record, None)
    }

    fn holds(&self, record: &Record, grant: Option<&Grant>) -> bool {
        match self {
            Self::All => true,
            Self::Condition(condition) => {
                condition.checks().iter().any(|field_check| field_check.holds(record, grant))
            }
            Self::Not(inner) => !inner.holds(record, grant),
            Self::And(parts) => parts.iter().all(|part| part.holds(record, grant)),
            Self::Or(parts) => parts.iter().any(|part| part.holds(record, grant)),
            Self::Grant(inner) => record.grants.iter().any(|one| inner.holds(record, Some(one))),
        }
    }
}

impl FieldCheck {
    pub(super) fn new(
        field: &str,
        in_grant: bool,
        operator: QueryOperator,
        value: &str,
    ) -> Result<Self, QueryProblem> {
        let check = match axoid_check(field, operator, value) {
            Some(check) => check,
            None => Check::new(field, ValueKind::of(field, in_grant), operator, value)?,
        };
        Ok(Self { field: field.to_owned(), in_grant, check })
    }

    pub(super) fn holds(&self, record: &Record, grant: Option<&Grant>) -> bool {
        let any = |values: &[String]| values.iter().any(|value| self.check.accepts(&fold(value)));
        match grant {
            _ if !self.in_grant => any(&record.values(&self.field)),
            Some(grant) => any(grant.values(&self.field)),
            None => record.grants.iter().any(|grant| any(grant.values(&self.field))),
        }
    }
}

/// A bare UUID, or its start, is accepted wherever an AXOID is.
fn axoid_check(field: &str, operator: QueryOperator, value: &str) -> Option<Check> {
    if field != "axoid" {
        return None;
    }
    match (operator, value.parse().ok()?) {
        (
            QueryOperator::Equal | QueryOperator::StartsWith | QueryOperator::Match,
            AxoidPattern::Whole(axoid),
        ) => Some(Check::Equals(axoid.to_string())),
        (QueryOperator::Equal | QueryOperator::StartsWith, AxoidPattern::Prefix(prefix)) => {
            Some(Check::StartsWith(prefix))
        }
        _ => None,
    }
}

impl Check {
    fn new(
        field: &str,
        kind: ValueKind,
        operator: QueryOperator,
        value: &str,
    ) -> Result<Self, QueryProblem> {
        let folded = fold(value);
        let text = folded.as_str();
        let within = |low, high| kind.span(low, high).map(|span| Self::Within(kind, span));
        let compare = |low, high| {
            within(low, high).ok_or_else(|| QueryProblem::BadBound(value.into(), kind.example()))
        };
        let equal_range = || match kind {
            ValueKind::Open => None,
            ValueKind::Date | ValueKind::Number => within(Included(text), Included(text)),
        };
        match operator {
            QueryOperator::Exists => Ok(Self::Exists),
            _ if text.is_empty() => Err(QueryProblem::MissingValue),
            QueryOperator::Match => {
                // A word search would not find a day in a timestamp, where "20" runs into "T06".
                if field == "published"
                    && let Some(period) = equal_range()
                {
                    return Ok(period);
                }
                let words: Vec<_> = words(text).map(str::to_owned).collect();
                if words.is_empty() {
                    return Err(QueryProblem::NoWords(value.into()));
                }
                Ok(Self::Words { words, prefix: value.ends_with('*') })
            }
            QueryOperator::Equal | QueryOperator::NotEqual => {
                Ok(equal_range().unwrap_or_else(|| Self::Equals(text.to_owned())))
            }
            QueryOperator::Contains => Ok(Self::Contains(text.to_owned())),
            QueryOperator::StartsWith => Ok(Self::StartsWith(text.to_owned())),
            QueryOperator::Less => compare(Unbounded, Excluded(text)),
            QueryOperator::AtMost => compare(Unbounded, Included(text)),
            QueryOperator::Greater => compare(Excluded(text), Unbounded),
            QueryOperator::AtLeast => compare(Included(text), Unbounded),
            QueryOperator::Between => {
                // The text syntax cannot quote the ends of a range.
                let plain = |c: char| c.is_ascii_alphanumeric() || "+-.:".contains(c);
                if !value.chars().all(plain) {
                    return Err(QueryProblem::BadRange(value.into()));
                }
                text.split_once("..")
                    .and_then(|(low, high)| kind.span(Included(low), Included(high)))
                    .filter(|span| !span.is_empty())
                    .map(|span| Self::Within(kind, span))
                    .ok_or_else(|| QueryProblem::BadRange(value.into()))
            }
        }
    }

    /// Whether a folded value satisfies the check.
    pub fn accepts(&self, folded: &str) -> bool {
        match self {
            Self::Exists => true,
            Self::Words { words: wanted, prefix } => {
                let Some((last, before)) = wanted.split_last() else { return false };
                words(folded).collect::<Vec<_>>().windows(wanted.len()).any(|run| {
                    let end = run[before.len()];
                    run[..before.len()] == *before
                        && if *prefix { end.starts_with(last) } else { end == last }
                })
            }
            Self::Equals(text) => folded == text,
            Self::Contains(text) => folded.contains(text),
            Self::StartsWith(text) => folded.starts_with(text),
            Self::Within(kind, span) => {
                kind.parse_scalar(folded).is_some_and(|at| span.contains(at))
            }
        }
    }
}
