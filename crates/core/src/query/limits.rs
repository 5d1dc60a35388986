//! Limits on the cost of a query.
//!
//! The limits that a real query can meet apply to the tree. Those on the two syntaxes only stop a
//! parser early, and are wide enough for any legal tree, so a query converts both ways.

use super::error::QueryProblem;
use super::matcher::Check;
use super::tree::Query;

/// The most conditions in one query. That leaves room for a pasted list of identifiers.
pub const MAX_CONDITIONS: usize = 256;
/// The most conditions with `~` or `word*`, each of which may read a large part of an index.
pub const MAX_EXPENSIVE_CONDITIONS: usize = 16;
/// The most words in all phrases together. Each is one lookup in an index.
pub const MAX_WORDS: usize = 1024;
/// The most levels of AND, OR, NOT and grant. All code that walks the tree is recursive.
pub const MAX_DEPTH: usize = 32;
/// The most bytes in all field names and values. That is enough for an AXOID in every condition.
pub const MAX_CONTENT_BYTES: usize = 16 * 1024;

/// The longest text query. It fits the content with every byte escaped, and the syntax around it.
pub const MAX_TEXT_BYTES: usize = 64 * 1024;
/// The longest XML query. It fits the escaped content, the markup and indentation.
pub const MAX_XML_BYTES: usize = 1024 * 1024;
/// The most open parentheses or elements. One level of the tree takes up to three, and a condition
/// takes a few more.
pub const MAX_SYNTAX_DEPTH: usize = 3 * MAX_DEPTH + 8;
/// The most elements in an XML query. A condition and its nesting take about twenty at most.
pub const MAX_XML_ELEMENTS: usize = 32 * MAX_CONDITIONS;

/// The cost of the conditions that have been parsed so far.
#[derive(Default)]
pub struct Budget {
    conditions: usize,
    expensive: usize,
    words: usize,
    bytes: usize,
}

impl Budget {
    /// Adds the cost of every condition in `query`, and fails if a limit is exceeded.
    pub fn spend(&mut self, query: &Query) -> Result<(), QueryProblem> {
        self.add(query, 0)?;
        let limits = [
            (self.conditions > MAX_CONDITIONS, QueryProblem::TooManyConditions),
            (self.expensive > MAX_EXPENSIVE_CONDITIONS, QueryProblem::TooExpensive),
            (self.bytes > MAX_CONTENT_BYTES, QueryProblem::TooMuchContent),
            (self.words > MAX_WORDS, QueryProblem::TooManyWords),
        ];
        limits.into_iter().find(|(over, _)| *over).map_or(Ok(()), |(_, problem)| Err(problem))
    }

    fn add(&mut self, query: &Query, depth: usize) -> Result<(), QueryProblem> {
        if depth > MAX_DEPTH {
            return Err(QueryProblem::TooDeep);
        }
        self.conditions += usize::from(query.children().is_empty());
        if let Query::Condition(condition) = query {
            self.bytes += condition.field.as_ref().map_or(0, String::len) + condition.value.len();
            match condition.checks().first().map(|field_check| &field_check.check) {
                Some(Check::Contains(_)) => self.expensive += 1,
                Some(Check::Words { words, prefix }) => {
                    self.expensive += usize::from(*prefix);
                    self.words += words.len();
                }
                _ => {}
            }
        }
        query.children().iter().try_for_each(|child| self.add(child, depth + 1))
    }
}
