//! The reference matcher: what a query means, one record at a time.

use super::codes::{CodeCheck, grant_code, value_codes};
use super::fold::{fold, words};
use super::scalar::{ScalarRange, ValueKind};
use super::tree::Query;
use crate::object::{Grant, Record};

/// The function that normalises a record's values.
pub(super) type Folding = fn(&str) -> String;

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
    /// The codes of all the field's values together pass this.
    Code(CodeCheck),
}

impl Query {
    /// Whether `record` is a hit.
    pub fn matches(&self, record: &Record) -> bool {
        self.holds(record, None, fold)
    }

    pub(super) fn holds(&self, record: &Record, grant: Option<&Grant>, fold: Folding) -> bool {
        let holds = |query: &Self| query.holds(record, grant, fold);
        match self {
            Self::All => true,
            Self::Condition(condition) => {
                condition.checks().iter().any(|one| one.holds(record, grant, fold))
            }
            Self::Not(inner) => !holds(inner),
            Self::And(parts) => parts.iter().all(holds),
            Self::Or(parts) => parts.iter().any(holds),
            Self::Grant(inner) => {
                record.grants.iter().any(|one| inner.holds(record, Some(one), fold))
            }
        }
    }
}

impl FieldCheck {
    pub(super) fn holds(&self, record: &Record, grant: Option<&Grant>, fold: Folding) -> bool {
        let Self { field, in_grant, check } = self;
        let any = |values: &[String]| values.iter().any(|value| check.accepts(&fold(value)));
        let of_grant = |grant: &Grant| match check {
            Check::Code(check) => check.accepts(&[grant_code(grant, field)]),
            _ => any(grant.values(field)),
        };
        match (check, grant) {
            (_, Some(grant)) if *in_grant => of_grant(grant),
            _ if *in_grant => record.grants.iter().any(of_grant),
            (Check::Code(check), _) => {
                let values = record.metadata.get(field).iter();
                check.accepts(&Vec::from_iter(values.flat_map(|it| value_codes(field, &fold(it)))))
            }
            _ => any(&record.values(field)),
        }
    }
}

impl Check {
    /// Whether a folded value satisfies the check.
    pub fn accepts(&self, folded: &str) -> bool {
        match self {
            Self::Exists => true,
            Self::Code(_) => false,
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
