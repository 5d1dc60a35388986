//! What all parts of axep share: records, queries, the message frame, and a few helpers.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

// The query samples name this crate by its full name, because other crates' tests include them.
#[cfg(test)]
extern crate self as axep_core;

pub mod backoff;
pub mod cbor;
pub mod document;
pub mod fair_queue;
#[doc(hidden)]
pub mod fixture;
pub mod frame;
#[doc(hidden)]
pub mod fuzz;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
pub mod object;
pub mod query;
pub mod quota;
pub mod sanitize;
pub mod tasks;
pub mod text;
pub mod time;
