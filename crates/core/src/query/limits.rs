//! Bounds on what a query may ask of a hub.
//!
//! The limits that a real query can meet apply to the tree. Those on the two syntaxes only stop a
//! parser early, and are wide enough for any legal tree, so a query converts both ways.

use super::error::Problem;
use super::matcher::Check;
use super::tree::Query;

/// Tests in one query: room for a pasted list of identifiers.
pub const MAX_TESTS: usize = 256;
/// Tests with `~` or `word*`, each of which may read a large part of an index.
pub const MAX_EXPENSIVE_TESTS: usize = 16;
/// Words in all phrases together. Each is one look-up in an index.
pub const MAX_WORDS: usize = 1024;
/// Levels of AND, OR, NOT and grant. Everything that walks the tree recurses.
pub const MAX_DEPTH: usize = 32;
/// Field names and values together: enough for an AXOID in every test.
pub const MAX_CONTENT_BYTES: usize = 16 * 1024;

/// A text query: the content with every byte escaped, and the syntax of every test.
pub const MAX_TEXT_BYTES: usize = 64 * 1024;
/// An XML query, by the same reckoning and indented.
pub const MAX_XML_BYTES: usize = 1024 * 1024;
/// Open parentheses or elements. One level of the tree takes up to three, and a test a few more.
pub const MAX_SYNTAX_DEPTH: usize = 3 * MAX_DEPTH + 8;
/// Elements in an XML query. A test with its share of the nesting takes about twenty at most.
pub const MAX_XML_ELEMENTS: usize = 32 * MAX_TESTS;

/// What the terms read so far have used up.
#[derive(Default)]
pub struct Budget {
    tests: usize,
    expensive: usize,
    words: usize,
    bytes: usize,
}

impl Budget {
    /// Adds the cost of every test in `query`, and checks its depth.
    pub fn spend(&mut self, query: &Query) -> Result<(), Problem> {
        self.add(query, 0)?;
        let limits = [
            (self.tests > MAX_TESTS, Problem::TooManyTests),
            (self.expensive > MAX_EXPENSIVE_TESTS, Problem::TooExpensive),
            (self.bytes > MAX_CONTENT_BYTES, Problem::TooMuchContent),
            (self.words > MAX_WORDS, Problem::TooManyWords),
        ];
        limits.into_iter().find(|(over, _)| *over).map_or(Ok(()), |(_, problem)| Err(problem))
    }

    fn add(&mut self, query: &Query, depth: usize) -> Result<(), Problem> {
        if depth > MAX_DEPTH {
            return Err(Problem::TooDeep);
        }
        self.tests += usize::from(query.children().is_empty());
        if let Query::Test(test) = query {
            self.bytes += test.field.as_ref().map_or(0, String::len) + test.value.len();
            match test.targets().first().map(|target| &target.check) {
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
