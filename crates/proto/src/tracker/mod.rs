//! Which members are in which swarm: a hub's [`Tracker`], and the [`Swarms`] that a member announces.

mod members;
mod swarms;

pub use members::{Announcement, MAX_HUBS_OF_PEER, Presence, SwarmPeer, Tracker, Traffic};
pub use swarms::{Swarms, Told};
