//! A BitTorrent tracker, and the client for trackers.
//!
//! [`OpenTracker`] serves standard clients over HTTP and UDP, [`service`] runs one on a port of its
//! own, and [`client`] talks to trackers.

mod announce;
mod ban;
pub mod client;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzzing;
mod http;
mod http_wire;
mod open;
pub mod service;
mod table;
#[cfg(test)]
mod tests;
mod udp;
mod udp_wire;

pub use ban::{Ban, BanError};
pub use open::{CatalogueEntry, ListedTorrent, MAX_INTERVAL, OpenTracker, TrackerPolicy};
