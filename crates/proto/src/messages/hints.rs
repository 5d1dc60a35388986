//! The messages by which a member subscribes to hints and receives them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// What one member gets hints of. Any more is left to polling.
pub const MAX_WATCHED_PUBLISHERS: usize = 10_000;
pub const MAX_WATCHED_QUERIES: usize = 64;

/// WATCH: what a member follows. HINT: the part of it that may have news.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Interests {
    pub publishers: BTreeSet<String>,
    /// As text.
    pub queries: BTreeSet<String>,
}
