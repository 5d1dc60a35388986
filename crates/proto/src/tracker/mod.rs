//! Which members are in which swarm: a hub's [`Tracker`], and the [`LocalSwarms`] that a member announces.

mod members;
mod swarms;

pub use members::{Announcement, MAX_HUBS_OF_PEER, Participation, SwarmPeer, Tracker, Traffic};
pub use swarms::{LocalSwarms, AnnouncedSwarms};
