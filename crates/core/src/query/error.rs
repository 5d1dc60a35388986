//! Errors in a query, with their location.

use std::fmt;

use super::limits::*;
use super::tree::QueryOperator;
use crate::object::{Grant, MAX_NAME_BYTES};

/// The most characters of the input that a message repeats. That is enough to recognise the input,
/// and too few to flood a log.
const EXCERPT_CHARS: usize = 40;

/// A query or sort order that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{location}{problem}")]
pub struct QueryError {
    location: ErrorLocation,
    problem: QueryProblem,
}

impl QueryError {
    /// The column of a text query at which the error starts, in characters, counting from 1.
    pub fn column(&self) -> Option<usize> {
        match self.location {
            ErrorLocation::Column(column) => Some(column),
            ErrorLocation::Line(_) | ErrorLocation::Unknown => None,
        }
    }

    /// The line and the cause, worded for an XML document that is not a query.
    pub fn line_and_cause(&self) -> (usize, String) {
        let cause = match &self.problem {
            QueryProblem::Empty => "the XML has no element: add one".to_owned(),
            QueryProblem::TooManyConditions => {
                format!("the XML has over {MAX_XML_ELEMENTS} elements: shorten it")
            }
            problem => problem.to_string(),
        };
        let line = if let ErrorLocation::Line(line) = self.location { line } else { 1 };
        (line, cause)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ErrorLocation {
    Unknown,
    Column(usize),
    Line(usize),
}

impl fmt::Display for ErrorLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => Ok(()),
            Self::Column(column) => write!(f, "at column {column} of the query, "),
            Self::Line(line) => write!(f, "on line {line} of the XML query, "),
        }
    }
}

/// A short, escaped piece of the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt(String);

impl From<&str> for Excerpt {
    fn from(text: &str) -> Self {
        let more = text.chars().nth(EXCERPT_CHARS).map(|_| '…');
        Self(text.chars().take(EXCERPT_CHARS).chain(more).collect())
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

/// What is wrong with a query.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QueryProblem {
    #[error("the query is empty: give a word, a condition such as creator:bach, or * for all")]
    Empty,
    #[error("a term is missing: add a word or a condition such as creator:bach")]
    MissingTerm,
    #[error("{0} lacks a term beside it: add one, or put the word in quotes to search for it")]
    LoneKeyword(Excerpt),
    #[error("\"not\" could be a word or an operator: put it in quotes, or write NOT")]
    AmbiguousNot,
    #[error("{0} is not an operator here: write {1}, or put the text in quotes")]
    ForeignOperator(Excerpt, &'static str),
    #[error("this parenthesis is never closed: add a ) after its last term")]
    UnclosedParenthesis,
    #[error("this parenthesis closes nothing: remove it, or put the text in quotes")]
    StrayParenthesis,
    #[error("this quote is never closed: add one after the text")]
    UnclosedQuote,
    #[error("the operator has no field: name one before it, as in creator=bach")]
    MissingField,
    #[error("the condition has no value: give one, or write FIELD:* to test for the field")]
    MissingValue,
    #[error("a field takes one value: repeat the field, as in (media=audio OR media=video)")]
    GroupAsValue,
    #[error("* stands only at the end of a word: use FIELD~text to find text anywhere")]
    InnerStar,
    #[error("{0} has no letter or digit: use FIELD~text to find other characters")]
    NoWords(Excerpt),
    #[error("{0} cannot name a field: use 1 to {MAX_NAME_BYTES} bytes and no control characters")]
    BadField(Excerpt),
    #[error("{0} cannot be compared: give {1}")]
    BadBound(Excerpt, &'static str),
    #[error("{0} is not a date: give {1}, or find the text with ~")]
    NotADate(Excerpt, &'static str),
    #[error("{0} is not a range: give the lower end first, as in 1990..2004, or quote the text")]
    BadRange(Excerpt),
    #[error("a grant has no such field: use one of {}, on, exclusive", Grant::FIELDS.join(", "))]
    NotAGrantField,
    #[error("a grant cannot hold a grant: put them side by side")]
    NestedGrant,
    #[error("{0} is not a sort order: give a field, as in date, -date or date:desc")]
    BadOrder(Excerpt),

    #[error("the query is over the length limit of {0} bytes: shorten it")]
    TooLong(usize),
    #[error(
        "the fields and values are over the length limit of {MAX_CONTENT_BYTES} bytes: shorten them"
    )]
    TooMuchContent,
    #[error("the nesting is over the depth limit of {MAX_DEPTH} levels: flatten it")]
    TooDeep,
    #[error("the query is over the cost limit of {MAX_CONDITIONS} conditions: split it")]
    TooManyConditions,
    #[error("the query is over the cost limit of {MAX_WORDS} words: shorten its phrases")]
    TooManyWords,
    #[error(
        "the query is over the cost limit of {MAX_EXPENSIVE_CONDITIONS} conditions with ~ or word*: \
         split it"
    )]
    TooExpensive,

    #[error("a DTD is not allowed: remove the DOCTYPE")]
    Dtd,
    #[error("the entity {0} is not allowed: write the character itself or its number")]
    Entity(Excerpt),
    #[error("the XML is not well-formed ({0}): correct it")]
    Malformed(String),
    #[error("{0} does not belong here: expected {1}")]
    Unexpected(Excerpt, &'static str),
    #[error("{0} is incomplete: add {1}")]
    Incomplete(Excerpt, &'static str),
    #[error("the operator {0} is unknown: use one of {names}", names = QueryOperator::xml_names())]
    UnknownOperator(Excerpt),
}

impl QueryProblem {
    pub(super) fn at_column(self, column: usize) -> QueryError {
        QueryError { location: ErrorLocation::Column(column), problem: self }
    }

    pub(super) fn on_line(self, line: usize) -> QueryError {
        QueryError { location: ErrorLocation::Line(line), problem: self }
    }
}

impl From<QueryProblem> for QueryError {
    fn from(problem: QueryProblem) -> Self {
        Self { location: ErrorLocation::Unknown, problem }
    }
}
