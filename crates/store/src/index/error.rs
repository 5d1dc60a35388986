//! The error type of the search index.

use std::io;
use std::path::PathBuf;

use tantivy::TantivyError;

/// Why an operation on the search index failed.
#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    /// The search timed out. The index is intact.
    #[error("the search timed out: narrow the query or allow more time")]
    Deadline,
    /// The index cannot be created.
    #[error("cannot create the search index in {} ({cause}): check its permissions and free space", dir.display())]
    Create {
        /// The index's folder.
        dir: PathBuf,
        /// The underlying error.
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
