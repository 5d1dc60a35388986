//! How axep reaches the network: mutual TLS between members, and HTTP to everybody else.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
pub mod http;
pub mod link;
pub mod parcel;
