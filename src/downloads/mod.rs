//! Downloads as an operator sees them: from an AXOID, a link or an item of news to a transfer.
//!
//! [`Downloader`] works out what is meant. The `transfers` module below it moves the bytes.

mod announced;
mod files;
mod manifest;
mod many;
mod pins;
mod placement;
mod previews;
mod service;

pub use files::{Diff, ListedFile};
pub use manifest::{ManifestFormat, NewManifest, WrittenManifest};
pub use many::{Downloads, GetMany, Skipped};
#[cfg(feature = "full")]
pub use placement::collection_titles;
pub use placement::{folder_name, nested_folder};
pub use previews::SavedPreviews;
pub use service::{Downloader, Get};
