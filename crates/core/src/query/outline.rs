//! The query tree as JSON, for programs and editors that put a query together.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{QueryError, QueryProblem};
use super::lexer::unquoted_match;
use super::limits::MAX_SYNTAX_DEPTH;
use super::scalar::ValueKind;
use super::tree::{Query, QueryOperator};
use crate::object::field_name;

/// A query as a tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "lowercase", deny_unknown_fields)]
pub enum Outline {
    /// Holds when all parts do. Without any, it holds always.
    And {
        /// The operands.
        parts: Vec<Outline>,
    },
    /// Holds when one of the parts does.
    Or {
        /// The operands.
        parts: Vec<Outline>,
    },
    /// Holds when none of them does.
    Not {
        /// The operands.
        parts: Vec<Outline>,
    },
    /// Holds when all of them do for one and the same grant.
    Grant {
        /// The operands.
        parts: Vec<Outline>,
    },
    /// One condition on one field.
    Test {
        /// Without one, `MATCH` looks in title, creator, subject, description and identifier.
        #[serde(default)]
        field: Option<String>,
        /// One of the XML syntax, such as `MATCH` or `EQ`, or `BETWEEN` with a value `low..high`.
        /// `WORDS` reads its value as typed text, in which each word, phrase in quotes or range is a
        /// condition on the field.
        operator: String,
        /// The value to compare with.
        #[serde(default)]
        value: String,
    },
}

const BETWEEN: &str = "BETWEEN";
const WORDS: &str = "WORDS";

impl Outline {
    /// Converts a query to its outline.
    pub fn of(query: &Query) -> Self {
        let all = |parts: &[Query]| parts.iter().map(Self::of).collect();
        let parts = match (query, query.children()) {
            (Query::Not(_), [Query::Or(parts)]) | (Query::Grant(_), [Query::And(parts)]) => {
                all(parts)
            }
            (_, parts) => all(parts),
        };
        match query {
            Query::All | Query::And(_) => Self::And { parts },
            Query::Or(_) => Self::Or { parts },
            Query::Not(_) => Self::Not { parts },
            Query::Grant(_) => Self::Grant { parts },
            Query::Condition(test) => {
                let is_range = test.operator == QueryOperator::Between;
                let operator = if is_range { BETWEEN } else { test.operator.spelling().1 }.into();
                Self::Test { field: test.field.clone(), operator, value: test.value.clone() }
            }
        }
    }

    /// Converts the outline to a query, and checks it against the limits.
    pub fn to_query(&self) -> Result<Query, QueryError> {
        let query = self.build(0, false)?;
        // Parsing the text form applies every limit on a query.
        query.to_string().parse()
    }

    fn build(&self, depth: usize, in_grant: bool) -> Result<Query, QueryProblem> {
        if depth > MAX_SYNTAX_DEPTH {
            return Err(QueryProblem::TooDeep);
        }
        let each = |parts: &[Self], in_grant| -> Result<Vec<_>, _> {
            parts.iter().map(|part| part.build(depth + 1, in_grant)).collect()
        };
        let all = |parts: Vec<_>| if parts.is_empty() { Query::All } else { Query::all_of(parts) };
        let any = |parts: Vec<_>| {
            if parts.is_empty() { Query::All.negated() } else { Query::any_of(parts) }
        };
        Ok(match self {
            Self::And { parts } => all(each(parts, in_grant)?),
            Self::Or { parts } => any(each(parts, in_grant)?),
            Self::Not { parts } => any(each(parts, in_grant)?).negated(),
            Self::Grant { .. } if in_grant => return Err(QueryProblem::NestedGrant),
            Self::Grant { parts } => Query::Grant(Box::new(all(each(parts, true)?))),
            Self::Test { field, operator, value } if operator == WORDS => {
                all(typed_conditions(field.as_deref(), value, in_grant)?)
            }
            Self::Test { field, operator, value } => {
                let range = (operator == BETWEEN).then_some(QueryOperator::Between);
                let unknown = || QueryProblem::UnknownOperator(operator.as_str().into());
                let operator = range.or(QueryOperator::from_xml(operator)).ok_or_else(unknown)?;
                Query::condition(field.as_deref(), operator, value, in_grant)?
            }
        })
    }
}

/// The conditions that the text form has for `field:` before each part of what was typed.
fn typed_conditions(
    field: Option<&str>,
    typed: &str,
    in_grant: bool,
) -> Result<Vec<Query>, QueryProblem> {
    let condition = |operator, value: &str| Query::condition(field, operator, value, in_grant);
    let word = |word: &str| match field {
        Some(_) => unquoted_match(word).and_then(|(operator, value)| condition(operator, value)),
        None => condition(QueryOperator::Match, word),
    };
    // The spaces in `19th century`, `95 min` or `United States` do not separate values.
    let is_one_value = field.map(field_name).is_some_and(|name| {
        ValueKind::of(&name, in_grant) != ValueKind::Open
            || ["territory", "language", "identifier", "on"].contains(&&*name)
    });
    let mut conditions = Vec::new();
    for (position, part) in typed.split(['"', '“', '”', '„']).map(str::trim).enumerate() {
        if position % 2 == 1 {
            conditions.push(condition(QueryOperator::Match, part));
        } else if is_one_value && !part.is_empty() {
            conditions.push(word(&part.replace(" ..", "..").replace(".. ", "..")));
        } else {
            conditions.extend(part.split_whitespace().map(word));
        }
    }
    // Loose punctuation is ignored, as it is in the text form.
    if conditions.iter().any(Result::is_ok) {
        conditions.retain(|it| !matches!(it, Err(QueryProblem::NoWords(_))));
    }
    conditions.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_words_give_what_the_same_words_give_as_text() {
        for (field, typed, text) in [
            (Some("creator"), "Joseph  Turner", "creator:Joseph creator:Turner"),
            (Some("title"), "\"old man\" & se*", "title:\"old man\" title:se*"),
            (None, "Joseph Turner", "Joseph Turner"),
            (Some("date"), "1990..", "date:1990.."),
            (Some("date"), "1990 .. 2004", "date:1990..2004"),
            (Some("date"), "19th century", "date:\"19th century\""),
            (Some("territory"), "IT, FR", "territory:\"IT, FR\""),
        ] {
            let field = field.map(str::to_owned);
            let outline = Outline::Test { field, operator: WORDS.into(), value: typed.into() };
            assert_eq!(outline.to_query(), text.parse(), "{typed}");
        }
    }

    #[test]
    fn a_query_comes_back_from_its_outline_as_it_was() {
        for text in [
            "*",
            "NOT *",
            "river AND \"two words\" AND title:wor* AND date:1990..2004 AND rights:*",
            "NOT (media=audio OR media=video) OR NOT (a~b AND size>=3)",
            "grant(action=play AND price<=5 AND NOT territory=IT) AND grant(*)",
        ] {
            let query: Query = text.parse().unwrap();
            let json = serde_json::to_string(&Outline::of(&query)).unwrap();
            let outline: Outline = serde_json::from_str(&json).unwrap();
            assert_eq!(outline.to_query().unwrap(), query, "{json}");
        }
    }
}
