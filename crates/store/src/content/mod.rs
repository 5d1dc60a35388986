//! Content on disk: the folders of a home, and durable file operations.

mod files;
mod folders;

pub use files::{FileError, create_private, same_bytes, sync_folder};
pub use folders::{Folders, StorageAway};
