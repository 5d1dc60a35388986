//! Update channels: the RSS 2.0 that nodes serve, and the follower of those and of outside feeds.

mod bookmark;
mod channel;
mod error;
mod follower;
pub mod opml;
mod outside;
mod reading;
mod rss;
mod service;
mod shape;
mod unread;
mod walk;

pub use bookmark::Start;
pub use channel::{Channel, Feed, Params, guid};
pub use error::FeedError;
pub use follower::{Follower, Subscribed};
pub use service::{Request, Service};
