//! How far a channel or a feed has been read. It is stored, so fields may only be added.

use axep_core::object::unix_time;
use axep_proto::messages::Cursor;
use axep_store::IngestMode;
use serde::{Deserialize, Serialize};

/// What becomes of the items that are there when following begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FeedStart {
    /// They are skipped.
    Now,
    /// They are news too.
    Backlog,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bookmark {
    /// Set until the first poll is complete.
    pub start: Option<FeedStart>,
    /// Older entries are ignored, in Unix seconds. This applies only to entries that have no
    /// position in the log at `cursor`.
    pub since: i64,
    /// The position in a publisher's log.
    pub cursor: Cursor,
    /// The ETag of the first page at the last complete poll.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// Pages of an external feed that may have items which have not been seen.
    pub older: Vec<String>,
    /// The title of an external feed.
    pub title: Option<String>,
}

impl Bookmark {
    pub fn new(start: Option<FeedStart>) -> Self {
        let now = unix_time();
        Self {
            start,
            since: if start == Some(FeedStart::Backlog) { i64::MIN } else { now },
            ..Self::default()
        }
    }

    pub fn taking(&self) -> IngestMode {
        match self.start {
            Some(FeedStart::Now) => IngestMode::Past,
            Some(FeedStart::Backlog) => IngestMode::Backlog,
            None => IngestMode::News,
        }
    }
}
