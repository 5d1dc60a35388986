//! The axep overlay without I/O.
//!
//! Each state machine takes input through its `handle_*` methods and gives output through `poll`.
//! The time is always an argument. The `axep` crate drives them with tokio, and the `sim` module
//! runs the same code on virtual time.
//!
//! Every member needs [`messages`], [`log`], [`recovery`], [`summary`], [`topology`], [`tracker`]
//! and [`uplink`]. The feature `hub` adds the modules `routing`, `hub` and `sim`.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

pub mod duplicates;
#[cfg(all(feature = "hub", any(test, feature = "fuzz")))]
pub mod fuzzing;
pub mod holding;
#[cfg(feature = "hub")]
pub mod hub;
pub mod log;
pub mod mail;
pub mod messages;
pub mod recovery;
pub mod release;
pub mod retractions;
#[cfg(feature = "hub")]
pub mod routing;
pub mod seen;
#[cfg(feature = "hub")]
pub mod sim;
pub mod summary;
pub mod survey;
#[cfg(feature = "hub")]
pub mod token_bucket;
pub mod topology;
pub mod tracker;
pub mod uplink;

/// A member's certified name.
pub type Name = std::sync::Arc<str>;
