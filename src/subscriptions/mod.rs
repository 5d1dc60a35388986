//! Following objects, members, queries and outside feeds.

pub mod feed;
