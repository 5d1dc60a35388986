//! Why a channel or a feed could not be read.

use axep_store::StoreError;

use crate::overlay::OverlayError;

/// Why a poll has failed.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    /// The feed cannot be fetched or parsed.
    #[error("cannot read {url}: {cause}")]
    Fetch { url: String, cause: String },
    /// Some hubs did not answer. What the others gave has been stored.
    #[error("{} did not answer, so there may be more news", .0.join(", "))]
    Incomplete(Vec<String>),
    /// No hub is linked.
    #[error(transparent)]
    Overlay(#[from] OverlayError),
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}
