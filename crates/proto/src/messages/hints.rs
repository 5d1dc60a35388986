//! The messages by which a member subscribes to hints and receives them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The most publishers that one member gets hints about. Any more are left to polling.
pub const MAX_WATCHED_PUBLISHERS: usize = 10_000;
/// The most queries that one member gets hints about.
pub const MAX_WATCHED_QUERIES: usize = 64;

/// In WATCH, what a member follows. In HINT, the part of that which may have news.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Interests {
    /// The names of publishers.
    pub publishers: BTreeSet<String>,
    /// Queries in their text form.
    pub queries: BTreeSet<String>,
}
