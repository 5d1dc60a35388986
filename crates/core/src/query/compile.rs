//! Compiles a condition into the checks of which one has to hold.

use std::borrow::Cow;
use std::ops::Bound::{Excluded, Included, Unbounded};

use chrono::{DateTime, Utc};

use super::codes::{CodeCheck, IDENTIFIER_FIELDS, Territory, yes_or_no};
use super::dates::{absolute, year_or_period};
use super::error::QueryProblem;
use super::fold::{fold, words};
use super::matcher::{Check, FieldCheck, Folding};
use super::scalar::ValueKind;
use super::tree::QueryOperator;
use crate::object::{AxoidPattern, Grant, parse_exclusive};

/// The fields in which a bare word is searched, the most important first.
pub(super) const DEFAULT_FIELDS: [&str; 5] =
    ["title", "creator", "subject", "description", "identifier"];

/// The checks of a condition whose field has its canonical name.
pub(super) fn compile(
    field: Option<&str>,
    operator: QueryOperator,
    value: &str,
    in_grant: bool,
) -> Result<Vec<FieldCheck>, QueryProblem> {
    let value = &*absolute_value(field, operator, value, in_grant, Utc::now());
    let checks_on = |name, in_grant| field_checks(name, in_grant, operator, value);
    match field {
        Some(name @ ("on" | "exclusive")) if in_grant => {
            let check = Check::Code(derived_check(name, operator, value)?);
            Ok(vec![FieldCheck { field: name.to_owned(), in_grant, check }])
        }
        Some(name) if Grant::FIELDS.contains(&name) && in_grant => checks_on(name, true),
        _ if in_grant => Err(QueryProblem::NotAGrantField),
        // A bare `price<5` may mean a custom field or a grant's, so it looks at both.
        Some(name) if Grant::FIELDS.contains(&name) => {
            Ok([checks_on(name, false)?, checks_on(name, true).unwrap_or_default()].concat())
        }
        Some(name) => checks_on(name, false),
        None if operator == QueryOperator::Match => {
            let all = DEFAULT_FIELDS.iter().map(|name| checks_on(name, false));
            Ok(all.collect::<Result<Vec<_>, _>>()?.concat())
        }
        None => Err(QueryProblem::MissingField),
    }
}

/// The value with a time in place of `now-7d` and the like, wherever a date can be meant.
pub(super) fn absolute_value<'a>(
    field: Option<&str>,
    operator: QueryOperator,
    value: &'a str,
    in_grant: bool,
    now: DateTime<Utc>,
) -> Cow<'a, str> {
    let is_date =
        |name| ValueKind::of(name, in_grant) == ValueKind::Date || in_grant && name == "on";
    let takes_date = match operator {
        QueryOperator::Match | QueryOperator::Equal => field.is_some_and(is_date),
        QueryOperator::Contains | QueryOperator::StartsWith => false,
        _ => true,
    };
    if takes_date { absolute(value, now) } else { value.into() }
}

/// The check for `on` or `exclusive`, which no grant has as text.
fn derived_check(
    name: &str,
    operator: QueryOperator,
    value: &str,
) -> Result<CodeCheck, QueryProblem> {
    let is_equal = matches!(operator, QueryOperator::Equal | QueryOperator::Match);
    if name == "on" {
        let check = CodeCheck::in_force(&fold(value));
        let example = "on=2027-03-01, on=today or on:2027-03..2027-06";
        check
            .filter(|_| is_equal || operator == QueryOperator::Between && is_plain_range(value))
            .ok_or_else(|| QueryProblem::BadBound(value.into(), example))
    } else {
        let check =
            parse_exclusive(value).map(|it| CodeCheck::HasAll(vec![yes_or_no(it).to_owned()]));
        check
            .filter(|_| is_equal)
            .ok_or_else(|| QueryProblem::BadBound(value.into(), "exclusive=yes or exclusive=no"))
    }
}

/// The check on the value as it is written, and those on what it stands for.
fn field_checks(
    field: &str,
    in_grant: bool,
    operator: QueryOperator,
    value: &str,
) -> Result<Vec<FieldCheck>, QueryProblem> {
    let kind = ValueKind::of(field, in_grant);
    let on_field = |field: &str, check| FieldCheck { field: field.to_owned(), in_grant, check };
    let literal = Check::new(field, kind, operator, value, fold)?;
    let is_text = matches!(literal, Check::Equals(_) | Check::Words { prefix: false, .. });
    let mut checks = vec![on_field(field, literal)];
    if !is_text {
        return Ok(checks);
    }
    let text = &*fold(value);
    if (field, in_grant) == ("territory", true) {
        let (wanted, is_exact) = Territory::wanted(text);
        // The text would also be found where a grant excludes it.
        checks.retain(|_| !is_exact);
        checks.push(on_field(field, Check::Code(CodeCheck::Covers(wanted))));
    } else if let Some(check) = CodeCheck::of_field(field, text) {
        // `isbn:978…` is also how an identifier is pasted.
        let pasted = IDENTIFIER_FIELDS.contains(&field).then_some("identifier");
        let fields = [field].into_iter().chain(pasted);
        checks.extend(fields.map(|field| on_field(field, Check::Code(check.clone()))));
    } else if let Some(span) = kind.span(Included(text), Included(text)) {
        let has_other_spellings = match kind {
            ValueKind::Date => year_or_period(text).is_none(),
            ValueKind::Duration => true,
            _ => span.durations.is_some(),
        };
        checks.extend(has_other_spellings.then(|| on_field(field, Check::Within(kind, span))));
    }
    Ok(checks)
}

/// The text syntax cannot quote the ends of a range.
fn is_plain_range(value: &str) -> bool {
    value.contains("..") && value.chars().all(|c| c.is_ascii_alphanumeric() || "+-.:".contains(c))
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
    /// The check on a value as it is written.
    pub(super) fn new(
        field: &str,
        kind: ValueKind,
        operator: QueryOperator,
        value: &str,
        fold: Folding,
    ) -> Result<Self, QueryProblem> {
        if let Some(check) = axoid_check(field, operator, value) {
            return Ok(check);
        }
        let folded = fold(value);
        let text = folded.as_str();
        let within = |low, high| kind.span(low, high).map(|span| Self::Within(kind, span));
        let compare = |low, high| {
            within(low, high).ok_or_else(|| QueryProblem::BadBound(value.into(), kind.example()))
        };
        let equal_range = || match kind {
            ValueKind::Open => None,
            _ => within(Included(text), Included(text)),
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
                if !is_plain_range(value) {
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
}
