//! Update channels: the RSS 2.0 that nodes serve, and the follower of those and of external feeds.

mod backpressure;
mod bookmark;
mod channel;
mod client;
mod error;
mod external;
mod follower;
#[cfg(feature = "full")]
mod hub_server;
mod limits;
pub mod opml;
mod poll;
mod rss;
mod server;

pub use bookmark::FeedStart;
pub use channel::{Channel, Feed, PageParams, guid};
pub use error::FeedError;
pub use follower::{Follower, SubscriptionStatus};
pub use server::{ChannelServer, FeedRequest};
