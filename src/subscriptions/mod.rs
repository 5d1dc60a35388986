//! Following objects, members, queries and external feeds.
//!
//! [`Subscriptions`] is what an operator works with. Below it, `feed` serves and polls the channels.

mod destination;
pub mod feed;
mod news;
mod service;
pub mod urls;

pub use destination::FollowDestination;
pub use news::{Fetch, FetchState, NewsItem};
pub use service::{Follow, Following, Subscriptions};
