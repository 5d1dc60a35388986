//! What can be said about a query and its hits: why one has matched, and what looks like a mistake.

use std::collections::BTreeSet;

use super::error::{QueryError, QueryProblem};
use super::fold::{fold, words};
use super::matcher::Check;
use super::scalar::ValueKind;
use super::tree::{Condition, Query, QueryOperator};
use crate::object::Record;

impl Query {
    /// The positions of the record's grants that the query asks for. Conditions outside `grant(…)` may
    /// hold for different grants, and then those that meet the most count.
    pub fn matching_grants(&self, record: &Record) -> Vec<usize> {
        let grants = 0..record.grants.len();
        let met = Vec::from_iter(grants.clone().map(|at| self.conditions_met(record, at)));
        let most = met.iter().copied().max().unwrap_or(0).max(1);
        grants.filter(|at| met[*at] == most).collect()
    }

    /// How many conditions a grant meets. A whole `grant(…)` outweighs all others, and equals another.
    fn conditions_met(&self, record: &Record, at: usize) -> usize {
        const WHOLE_GRANT: usize = 1 << 16;
        let grant = Some(&record.grants[at]);
        match self {
            Self::Grant(inner) => usize::from(inner.holds(record, grant, fold)) * WHOLE_GRANT,
            Self::Condition(it) => {
                it.checks().iter().any(|one| one.in_grant && one.holds(record, grant, fold)).into()
            }
            Self::Not(_) => 0,
            _ => self.children().iter().map(|child| child.conditions_met(record, at)).sum(),
        }
    }

    /// Whether the query asks for this folded word in a field.
    pub fn asks_for(&self, field: &str, word: &str) -> bool {
        let conditions = self.conditions(false);
        let checks = conditions.iter().flat_map(|it| it.checks());
        checks.filter(|one| one.field == field && !one.in_grant).any(|one| match &one.check {
            Check::Words { words: wanted, prefix } => {
                wanted.iter().any(|wanted| wanted == word)
                    || *prefix && wanted.last().is_some_and(|last| word.starts_with(last))
            }
            Check::Equals(text) | Check::StartsWith(text) => words(text).any(|it| it == word),
            Check::Contains(text) => words(text).any(|it| word.contains(it)),
            _ => false,
        })
    }

    /// Whether it compares a price, and says nothing of the currency.
    pub fn lacks_currency(&self) -> bool {
        let conditions = self.conditions(true);
        let tests = |name| conditions.iter().filter(move |it| it.field.as_deref() == Some(name));
        tests("price").any(|it| it.operator != QueryOperator::Exists)
            && tests("currency").count() == 0
    }

    /// The error for a value in a date field that is not a date. Such a condition still finds the same
    /// text, as `date=unknown` does.
    pub fn unreadable_date(&self) -> Option<QueryError> {
        let is_unreadable = |Condition { operator, value, checks, .. }: &&Condition| {
            let text = fold(value);
            matches!(operator, QueryOperator::Equal | QueryOperator::Match)
                && !value.ends_with('*')
                && checks.iter().all(|one| {
                    ValueKind::of(&one.field, one.in_grant) == ValueKind::Date
                        && !matches!(one.check, Check::Within(..))
                })
                && super::dates::query_period(&text).is_none()
        };
        let condition = self.conditions(false).into_iter().find(is_unreadable)?;
        Some(
            QueryProblem::NotADate(condition.value.as_str().into(), ValueKind::Date.example())
                .into(),
        )
    }

    /// The folded words that it looks for in text, and that could be misspelt.
    pub fn spelled_words(&self) -> BTreeSet<String> {
        let conditions = self.conditions(false).into_iter().filter(|it| it.is_spelled());
        let texts = Vec::from_iter(conditions.map(|it| fold(&it.value)));
        texts.iter().flat_map(|text| words(text)).map(str::to_owned).collect()
    }

    /// The query with other words wherever `correct` knows one.
    pub fn respelled(&self, correct: &dyn Fn(&str) -> Option<String>) -> Self {
        let wanted = self.conditions(false);
        self.map(false, &mut |condition, in_grant| {
            let is_wanted = condition.is_spelled() && wanted.contains(&condition);
            let changed = is_wanted.then(|| respell(&condition.value, correct));
            let changed = changed.and_then(|value| condition.with_value(&value, in_grant));
            changed.unwrap_or_else(|| condition.clone())
        })
    }

    /// Whether it has this bare word.
    pub fn has_bare_word(&self, word: &str) -> bool {
        self.conditions(true).iter().any(|it| it.field.is_none() && fold(&it.value) == fold(word))
    }
}

impl Condition {
    fn is_spelled(&self) -> bool {
        self.checks.first().is_some_and(|first| {
            matches!(first.check, Check::Equals(_) | Check::Words { prefix: false, .. })
                && !first.in_grant
                && !["axoid", "member"].contains(&first.field.as_str())
        })
    }
}

/// `text` with other words wherever `correct` knows one for a folded word. The rest stays as typed.
pub fn respell(text: &str, correct: &dyn Fn(&str) -> Option<String>) -> String {
    let mut respelled = String::new();
    let mut rest = text;
    for word in words(text) {
        let (before, after) = rest.split_once(word).unwrap_or((rest, ""));
        respelled += before;
        respelled += correct(&fold(word)).as_deref().unwrap_or(word);
        rest = after;
    }
    respelled + rest
}
