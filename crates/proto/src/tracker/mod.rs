//! Which members are in which swarm: a hub's [`Tracker`], and the [`LocalSwarms`] that a member announces.

mod announcement;
mod swarms;

pub use announcement::{
    Announcement, MAX_HUBS_OF_PEER, Participation, RestrictedSwarms, SwarmPeer, Traffic,
};
pub use swarms::{AnnouncedSwarms, LocalSwarms};
