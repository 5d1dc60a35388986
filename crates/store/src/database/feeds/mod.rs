//! What this node follows, and the news that has come from it.

pub mod follows;
pub mod news;
