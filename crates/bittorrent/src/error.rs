//! The crate's error type, which sorts the specific errors by what the caller does next.

use crate::discovery::{DiscoveryError, ResolveError, WebFileError};
use crate::swarm::{
    CreateError, MagnetError, MetainfoError, NoSuchFile, StorageError, TorrentError,
};
use crate::tracker::BanError;
use crate::tracker::client::AnnounceError;
use crate::tracker::service::ServiceError;

/// The specific error inside an [`Error`]. It can be downcast to the type that it was made from.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Any error of this crate, classified by what the caller should do about it.
///
/// Each function returns a specific error, such as [`StorageError`], for callers that handle single
/// cases. All of those convert into this type with `?`, and keep their message.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An argument is malformed or out of range. Correct it.
    #[error(transparent)]
    InvalidInput(Cause),
    /// The path, URL or bytes do not hold a usable torrent. Get the torrent from another source.
    #[error(transparent)]
    NoTorrent(Cause),
    /// A tracker has refused the request. Repeating it will not help without its operator.
    #[error(transparent)]
    Refused(Cause),
    /// A tracker or web server is unreachable or gave no usable response. Retry later.
    #[error(transparent)]
    Unavailable(Cause),
    /// The work was cancelled, or the torrent was removed. There is nothing to repair.
    #[error(transparent)]
    Stopped(Cause),
    /// A file, a socket or a download has failed. Report the message, which names the cause.
    #[error(transparent)]
    Failed(Cause),
}

impl From<MagnetError> for Error {
    fn from(error: MagnetError) -> Self {
        Self::InvalidInput(error.into())
    }
}

impl From<NoSuchFile> for Error {
    fn from(error: NoSuchFile) -> Self {
        Self::InvalidInput(error.into())
    }
}

impl From<BanError> for Error {
    fn from(error: BanError) -> Self {
        Self::InvalidInput(error.into())
    }
}

impl From<MetainfoError> for Error {
    fn from(error: MetainfoError) -> Self {
        Self::NoTorrent(error.into())
    }
}

impl From<ResolveError> for Error {
    fn from(error: ResolveError) -> Self {
        match error {
            ResolveError::Magnet(_) => Self::InvalidInput(error.into()),
            ResolveError::Unreadable { .. } | ResolveError::Unusable { .. } => {
                Self::NoTorrent(error.into())
            }
        }
    }
}

impl From<CreateError> for Error {
    fn from(error: CreateError) -> Self {
        match error {
            CreateError::PieceLength(_) => Self::InvalidInput(error.into()),
            CreateError::Stopped => Self::Stopped(error.into()),
            _ => Self::Failed(error.into()),
        }
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Stopped => Self::Stopped(error.into()),
            _ => Self::Failed(error.into()),
        }
    }
}

impl From<TorrentError> for Error {
    fn from(error: TorrentError) -> Self {
        match error {
            TorrentError::Stopped => Self::Stopped(error.into()),
            TorrentError::Failed(_) => Self::Failed(error.into()),
        }
    }
}

impl From<DiscoveryError> for Error {
    fn from(error: DiscoveryError) -> Self {
        match error {
            DiscoveryError::NoBootstrap => Self::InvalidInput(error.into()),
            _ => Self::Failed(error.into()),
        }
    }
}

impl From<WebFileError> for Error {
    fn from(error: WebFileError) -> Self {
        match error {
            WebFileError::Transient(_) => Self::Unavailable(error.into()),
            WebFileError::Permanent(_) => Self::Failed(error.into()),
        }
    }
}

impl From<AnnounceError> for Error {
    fn from(error: AnnounceError) -> Self {
        match error {
            AnnounceError::Url => Self::InvalidInput(error.into()),
            AnnounceError::Refused(_) => Self::Refused(error.into()),
            _ => Self::Unavailable(error.into()),
        }
    }
}

impl From<ServiceError> for Error {
    fn from(error: ServiceError) -> Self {
        Self::Failed(error.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_converted_error_is_classified_and_keeps_its_message_and_type() {
        let error = Error::from(AnnounceError::Timeout);
        assert_eq!(error.to_string(), AnnounceError::Timeout.to_string());
        assert!(matches!(error, Error::Unavailable(cause) if cause.is::<AnnounceError>()));
        assert!(matches!(AnnounceError::Url.into(), Error::InvalidInput(_)));
        assert!(matches!(MetainfoError::Syntax.into(), Error::NoTorrent(_)));
        assert!(matches!(TorrentError::Stopped.into(), Error::Stopped(_)));
    }
}
