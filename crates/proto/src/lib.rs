//! The axep overlay without I/O: events and the time go in, actions come out.
//!
//! The `axep` crate drives these state machines with tokio, and [`sim`] runs them on virtual time.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
pub mod history;
#[cfg(feature = "hub")]
pub mod lease;
pub mod log;
pub mod merge;
pub mod messages;
pub mod rate;
pub mod routing;
pub mod seen;
#[cfg(feature = "hub")]
pub mod sim;
pub mod summary;
pub mod survey;
pub mod topology;
pub mod tracker;
pub mod uplink;

/// A member's certified name.
pub type Name = std::sync::Arc<str>;
