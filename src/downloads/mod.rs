//! Downloads as an operator sees them: from an AXOID, a link or an item of news to a transfer.
//!
//! [`Downloader`] works out what is meant. The `transfers` module below it moves the bytes.

mod announced;
mod files;
mod manifest;
mod pins;
mod service;

pub use files::{Diff, ListedFile};
pub use manifest::{ManifestFormat, NewManifest, WrittenManifest};
pub use service::{Downloader, Get};
