//! Content on disk: the folders of a home, and durable file operations.

mod files;
mod folders;
mod previews;

pub use files::{FileError, create_private, same_bytes, sync_folder};
pub use folders::{Folders, StorageAway};
pub use previews::{OWN_PREVIEWS, PreviewFiles};
