//! Trackers: who is in which swarm.
//!
//! [`OpenTracker`] is what stock
//! clients know as a tracker, over HTTP and UDP, and [`client`] announces to any of that kind.

mod announce;
mod ban;
pub mod client;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod http;
mod http_wire;
mod open;
pub mod service;
mod table;
#[cfg(test)]
mod tests;
mod udp;
mod udp_wire;

pub use ban::Ban;
pub use open::{Listing, MAX_INTERVAL, OpenTracker, Policy};
