//! Update channels: RSS 2.0 that every hub serves to members, and the follower that polls it.

mod channel;
mod follower;
mod rss;
mod service;

pub use channel::Channel;
pub use follower::Follower;
pub use service::router;
