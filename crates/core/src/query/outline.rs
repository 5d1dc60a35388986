//! The query tree as JSON, for programs and editors that put a query together.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{QueryError, QueryProblem};
use super::limits::MAX_SYNTAX_DEPTH;
use super::tree::{Query, QueryOperator};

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
        /// Without one, `MATCH` looks in title, creator, subject and description.
        #[serde(default)]
        field: Option<String>,
        /// One of the XML syntax, such as `MATCH` or `EQ`, or `BETWEEN` with a value `low..high`.
        operator: String,
        /// The value to compare with.
        #[serde(default)]
        value: String,
    },
}

const BETWEEN: &str = "BETWEEN";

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
            Self::Test { field, operator, value } => {
                let range = (operator == BETWEEN).then_some(QueryOperator::Between);
                let unknown = || QueryProblem::UnknownOperator(operator.as_str().into());
                let operator = range.or(QueryOperator::from_xml(operator)).ok_or_else(unknown)?;
                Query::condition(field.as_deref(), operator, value, in_grant)?
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
