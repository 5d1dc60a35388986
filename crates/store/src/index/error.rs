//! What can go wrong with an index.

use std::io;
use std::path::PathBuf;

use tantivy::TantivyError;

/// A call on the index that failed.
#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    /// The search was given up. The index is sound.
    #[error("the search ran past its deadline: narrow the query or allow more time")]
    Deadline,
    /// No index can be made in this folder.
    #[error("cannot create the search index in {} ({cause}): check its permissions and free space", dir.display())]
    Create {
        /// The index's folder.
        dir: PathBuf,
        /// What the system said.
        cause: TantivyError,
    },
    /// Reading or writing failed.
    #[error("the search index failed ({0}): check that its disk is writable and has room")]
    Storage(TantivyError),
}

impl From<TantivyError> for IndexError {
    fn from(cause: TantivyError) -> Self {
        Self::Storage(cause)
    }
}

impl From<io::Error> for IndexError {
    fn from(cause: io::Error) -> Self {
        Self::Storage(cause.into())
    }
}
