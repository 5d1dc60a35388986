//! The query language: one tree, its text and XML syntax, and what it means.
//!
//! [`Query::matches`], [`rank`] and [`Selection::rank`] are the reference. Anything faster must agree with them.

pub mod codes;
mod compile;
mod dates;
mod duration;
mod error;
mod explain;
pub mod facet;
mod fold;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod legacy;
mod lexer;
pub mod limits;
mod matcher;
mod order;
mod outline;
pub mod plain;
mod scalar;
mod selection;
mod suggest;
mod text;
mod tree;
mod xml;
pub mod xml_tree;

#[cfg(test)]
#[expect(dead_code, reason = "the tests of the search index use the rest")]
mod samples;
#[cfg(test)]
mod tests;

pub use error::QueryError;
pub use explain::respell;
pub use fold::{fold, words};
pub use legacy::{LegacyQuery, legacy_fold};
pub use matcher::{Check, FieldCheck};
pub use order::{Boost, Order, Rank, Scoring, rank, sort_key, tie_break, title_length};
pub use outline::Outline;
pub use scalar::{Scalar, ScalarRange, ValueKind};
pub use selection::Selection;
pub use suggest::nearest_field;
pub use tree::{Query, QueryOperator};
pub use xml::XmlQuery;
