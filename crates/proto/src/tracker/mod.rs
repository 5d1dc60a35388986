//! How a member tells its hubs' trackers which swarms it is in.

mod announcement;
mod swarms;

pub use announcement::{
    Announcement, MAX_HUBS_OF_PEER, Participation, RestrictedSwarms, SwarmPeer, Traffic,
};
pub use swarms::{AnnouncedSwarms, LocalSwarms};
