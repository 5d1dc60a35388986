//! Tests of the query language: both syntaxes, matching and order.

mod matching;
mod meaning;
mod order;
mod plain;
mod text;
mod xml;

use super::Query;

fn parse(text: &str) -> Query {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}
