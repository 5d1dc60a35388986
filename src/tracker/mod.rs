//! Trackers: who is in which swarm.
//!
//! [`Tracker`] is a hub's table of members, fed over their links. [`OpenTracker`] is what stock
//! clients know as a tracker, over HTTP and UDP, and [`client`] announces to any of that kind.

mod announce;
mod ban;
pub mod client;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod http;
mod http_wire;
mod members;
mod open;
pub mod service;
mod swarms;
mod table;
#[cfg(test)]
mod tests;
mod udp;
mod udp_wire;

pub use ban::Ban;
pub use members::{Announcement, MAX_HUBS_OF_PEER, Presence, SwarmPeer, Tracker, Traffic};
pub use open::{Listing, MAX_INTERVAL, OpenTracker, Policy};
pub use swarms::{Swarms, Told};
