//! The query tree, which both syntaxes read into and write from.

use std::collections::BTreeSet;

use chrono::Utc;

use super::compile::{absolute_value, compile};
use super::error::QueryProblem;
use super::matcher::FieldCheck;
use crate::object::{Grant, field_name, is_field_name};

/// A predicate on records.
#[derive(Clone, Debug, PartialEq)]
pub enum Query {
    /// Holds always.
    All,
    /// One condition on one field.
    Condition(Condition),
    /// Holds when the query inside does not.
    Not(Box<Query>),
    /// Holds when all of two or more queries do.
    And(Vec<Query>),
    /// Holds when one of two or more queries does.
    Or(Vec<Query>),
    /// Holds when the query inside does for one and the same grant.
    Grant(Box<Query>),
}

/// A field, an operator and a value, both as written and as compiled checks.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    /// `None` stands for the fields of a bare word.
    pub(super) field: Option<String>,
    pub(super) operator: QueryOperator,
    pub(super) value: String,
    pub(super) checks: Vec<FieldCheck>,
}

/// How a condition compares a field with its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryOperator {
    /// `:` matches words in a row.
    Match,
    /// `=` matches the whole value.
    Equal,
    /// `!=` never appears in a tree, which uses `NOT` and `=` instead.
    NotEqual,
    /// `~` matches text anywhere in the value.
    Contains,
    /// `^=` matches a prefix of the value.
    StartsWith,
    /// `<` compares numbers, sizes or dates.
    Less,
    /// `<=` compares numbers, sizes or dates.
    AtMost,
    /// `>` compares numbers, sizes or dates.
    Greater,
    /// `>=` compares numbers, sizes or dates.
    AtLeast,
    /// `:*` matches any value.
    Exists,
    /// The value is `low..high`. Unlike two comparisons, one value must meet both ends.
    Between,
}

impl QueryOperator {
    /// Each operator with its text and its XML name.
    const SPELLINGS: [(Self, &str, &str); 10] = [
        (Self::Match, ":", "MATCH"),
        (Self::Equal, "=", "EQ"),
        (Self::NotEqual, "!=", "NE"),
        (Self::Contains, "~", "CONTAINS"),
        (Self::StartsWith, "^=", "STARTWITH"),
        (Self::Less, "<", "LT"),
        (Self::AtMost, "<=", "LE"),
        (Self::Greater, ">", "GT"),
        (Self::AtLeast, ">=", "GE"),
        (Self::Exists, ":*", "EXISTS"),
    ];

    /// The text and the XML name. A range has no name of its own.
    pub(super) fn spelling(self) -> (&'static str, &'static str) {
        let found = Self::SPELLINGS.into_iter().find(|(operator, ..)| *operator == self);
        found.map_or((":", ""), |(_, text, xml)| (text, xml))
    }

    pub(super) fn from_xml(name: &str) -> Option<Self> {
        let found = Self::SPELLINGS.into_iter().find(|(.., xml)| xml.eq_ignore_ascii_case(name));
        found.map(|(operator, ..)| operator)
    }

    pub(super) fn xml_names() -> String {
        Self::SPELLINGS.map(|(.., xml)| xml).join(", ")
    }
}

impl Condition {
    /// The compiled checks. The condition holds when any of them does.
    pub fn checks(&self) -> &[FieldCheck] {
        &self.checks
    }

    pub(super) fn with_value(&self, value: &str, in_grant: bool) -> Option<Self> {
        let Self { field, operator, .. } = self.clone();
        let checks = compile(field.as_deref(), operator, value, in_grant).ok()?;
        Some(Self { field, operator, value: value.to_owned(), checks })
    }
}

/// The canonical form of a field name, if a record could have that field.
pub(super) fn checked_field(typed: &str) -> Result<String, QueryProblem> {
    let name = field_name(typed);
    if !is_field_name(&name) {
        return Err(QueryProblem::BadField(typed.into()));
    }
    Ok(name)
}

impl Query {
    /// `field=value`. It finds nothing if the value is blank or no record could have the field.
    pub fn equals(field: &str, value: &str) -> Self {
        Self::condition(Some(field), QueryOperator::Equal, value, false)
            .unwrap_or(Self::All.negated())
    }

    /// `field^=value`. Every value starts with a blank one.
    pub fn starts_with(field: &str, value: &str) -> Self {
        Self::condition(Some(field), QueryOperator::StartsWith, value, false)
            .or_else(|_| Self::condition(Some(field), QueryOperator::Exists, "", false))
            .unwrap_or(Self::All.negated())
    }

    /// Holds when both do.
    pub fn and(self, other: Self) -> Self {
        Self::all_of([self, other])
    }

    /// The record fields that the query names. A grant's fields are not among them.
    pub fn fields(&self) -> BTreeSet<String> {
        match self {
            Self::Grant(_) => BTreeSet::new(),
            Self::Condition(test) => test
                .field
                .iter()
                .filter(|f| !Grant::FIELDS.contains(&f.as_str()))
                .cloned()
                .collect(),
            _ => self.children().iter().flat_map(Self::fields).collect(),
        }
    }

    /// Builds a condition. Without a `field`, it searches the default fields. `in_grant` says that
    /// it stands inside `grant(…)`.
    pub fn condition(
        field: Option<&str>,
        operator: QueryOperator,
        value: &str,
        in_grant: bool,
    ) -> Result<Self, QueryProblem> {
        let field = field.map(checked_field).transpose()?;
        let value = if operator == QueryOperator::Exists { "" } else { value.trim() };
        let checks = match (field.as_deref(), operator) {
            (None, QueryOperator::Exists) => return Ok(Self::All),
            (Some(name), QueryOperator::NotEqual) => return Self::not_equal(name, value, in_grant),
            (None, QueryOperator::Match) if in_grant && value.eq_ignore_ascii_case("exclusive") => {
                return Self::condition(Some("exclusive"), QueryOperator::Equal, "yes", true);
            }
            (field, _) => compile(field, operator, value, in_grant)?,
        };
        Ok(Self::Condition(Condition { field, operator, value: value.to_owned(), checks }))
    }

    /// `field!=value`, which a tree holds as `NOT field=value`.
    fn not_equal(field: &str, value: &str, in_grant: bool) -> Result<Self, QueryProblem> {
        Self::condition(Some(field), QueryOperator::Equal, value, in_grant).map(Self::negated)
    }

    /// The negation of this query. A double negation cancels out.
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    /// The conjunction of `parts`, with nested conjunctions flattened.
    pub fn all_of(parts: impl IntoIterator<Item = Self>) -> Self {
        let flat = parts.into_iter().flat_map(|part| match part {
            Self::And(parts) => parts,
            other => vec![other],
        });
        Self::joined(flat.collect(), Self::And)
    }

    /// The disjunction of `parts`, with nested disjunctions flattened.
    pub fn any_of(parts: impl IntoIterator<Item = Self>) -> Self {
        let flat = parts.into_iter().flat_map(|part| match part {
            Self::Or(parts) => parts,
            other => vec![other],
        });
        Self::joined(flat.collect(), Self::Or)
    }

    fn joined(parts: Vec<Self>, join: fn(Vec<Self>) -> Self) -> Self {
        <[Self; 1]>::try_from(parts).map_or_else(join, |[only]| only)
    }

    /// The query with the present time in place of `now` and `today`. A query that is kept has to be
    /// resolved before each use, and one that goes to other nodes so that their clocks do not matter.
    pub fn resolved(&self) -> Self {
        let now = Utc::now();
        self.map(false, &mut |condition, in_grant| {
            let Condition { field, operator, value, .. } = condition;
            let time = absolute_value(field.as_deref(), *operator, value, in_grant, now);
            let changed = (time != *value).then(|| condition.with_value(&time, in_grant));
            changed.flatten().unwrap_or_else(|| condition.clone())
        })
    }

    /// The same tree with other conditions. `change` is told whether each stands in a grant.
    pub(super) fn map(
        &self,
        in_grant: bool,
        change: &mut dyn FnMut(&Condition, bool) -> Condition,
    ) -> Self {
        match self {
            Self::All => Self::All,
            Self::Condition(condition) => Self::Condition(change(condition, in_grant)),
            Self::Not(inner) => Self::Not(inner.map(in_grant, change).into()),
            Self::Grant(inner) => Self::Grant(inner.map(true, change).into()),
            Self::And(parts) => {
                Self::And(parts.iter().map(|it| it.map(in_grant, change)).collect())
            }
            Self::Or(parts) => Self::Or(parts.iter().map(|it| it.map(in_grant, change)).collect()),
        }
    }

    /// All its conditions, or only those that are not under a `NOT`.
    pub(super) fn conditions(&self, with_negated: bool) -> Vec<&Condition> {
        match self {
            Self::Condition(condition) => vec![condition],
            Self::Not(_) if !with_negated => Vec::new(),
            _ => self.children().iter().flat_map(|child| child.conditions(with_negated)).collect(),
        }
    }

    pub(super) fn children(&self) -> &[Self] {
        match self {
            Self::All | Self::Condition(_) => &[],
            Self::Not(inner) | Self::Grant(inner) => std::slice::from_ref(inner),
            Self::And(parts) | Self::Or(parts) => parts,
        }
    }
}
