//! The language as its users meet it.

mod meaning;
mod order;
mod text;
mod xml;

use super::Query;

fn parse(text: &str) -> Query {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}
