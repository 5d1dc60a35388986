//! The error type of the library, and its conversions from those of the lower crates.

use axep_bittorrent::discovery::ResolveError;
use axep_catalog::CatalogError;
use axep_core::object::{AxoidError, RecordError};
use axep_core::query::QueryError;
use axep_store::collection::CollectionError;
use axep_store::{FileError, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request cannot be understood. Correct it.
    Usage,
    /// What it names does not exist, or cannot be used.
    NotFound,
    /// This member may not do that.
    Forbidden,
    /// It conflicts with what exists already, or is ambiguous.
    Conflict,
    /// The network or the database cannot be reached, or is busy. Try again.
    Unavailable,
    /// Something failed on this node.
    #[serde(other)]
    Failed,
}

/// A failure, in one sentence that names the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn usage(message: impl ToString) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn not_found(message: impl ToString) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn forbidden(message: impl ToString) -> Self {
        Self::new(ErrorKind::Forbidden, message)
    }

    pub(crate) fn conflict(message: impl ToString) -> Self {
        Self::new(ErrorKind::Conflict, message)
    }

    pub(crate) fn failed(message: impl ToString) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    pub(crate) fn stopping() -> Self {
        Self::new(ErrorKind::Unavailable, "the node is stopping: start it and try again")
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

macro_rules! convert {
    ($kind:ident: $($from:ty),+) => {$(
        impl From<$from> for Error {
            fn from(error: $from) -> Self {
                Self::new(ErrorKind::$kind, error)
            }
        }
    )+};
}

convert!(Usage: AxoidError, QueryError, RecordError, axep_certs::NameError);
convert!(Failed: CatalogError, axep_certs::Error);

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let is_outage = matches!(error, StoreError::Unreachable(_) | StoreError::InDoubt(_));
        Self::new(if is_outage { ErrorKind::Unavailable } else { ErrorKind::Failed }, error)
    }
}

impl From<axep_bittorrent::Error> for Error {
    fn from(error: axep_bittorrent::Error) -> Self {
        use axep_bittorrent::Error::{
            Failed, InvalidInput, NoTorrent, Refused, Stopped, Unavailable,
        };
        let kind = match error {
            InvalidInput(_) => ErrorKind::Usage,
            NoTorrent(_) => ErrorKind::NotFound,
            Refused(_) => ErrorKind::Forbidden,
            Unavailable(_) => ErrorKind::Unavailable,
            Stopped(_) | Failed(_) => ErrorKind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<axep_core::tasks::TaskFailure> for Error {
    fn from(failure: axep_core::tasks::TaskFailure) -> Self {
        Self::failed(format!("{failure}: restart the node, and report this bug with its log"))
    }
}

impl From<ResolveError> for Error {
    fn from(error: ResolveError) -> Self {
        axep_bittorrent::Error::from(error).into()
    }
}

impl From<CollectionError> for Error {
    fn from(error: CollectionError) -> Self {
        match error {
            CollectionError::Store(error) => error.into(),
            error => Self::failed(error),
        }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        let kind = if error.is_missing() { ErrorKind::NotFound } else { ErrorKind::Failed };
        Self::new(kind, format!("{error}; check the path, its permissions and the free space"))
    }
}
