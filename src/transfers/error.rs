//! The errors of snapshots, downloads and exports.

use std::path::PathBuf;

use axep_bittorrent::discovery::DiscoveryError;
use axep_bittorrent::swarm::{CreateError, NoSuchFile, StorageError};
use axep_core::object::{Denial, ObjectKey};
use axep_store::{BucketError, FileError, StoreError};

/// Why content cannot be published, downloaded or copied out.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file could not be copied, moved or removed.
    #[error("{0}; check the path, its permissions and the free space")]
    File(#[from] FileError),
    /// The files to be published could not be hashed.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The files of a torrent could not be read or written.
    #[error(transparent)]
    Storage(StorageError),
    /// A bucket has refused a request, or lacks an object.
    #[error(transparent)]
    Bucket(BucketError),
    /// Stored files do not match their hashes.
    #[error("{0}: run `axep verify`")]
    Damaged(String),
    /// A download would exceed a disk or the quota.
    #[error("the download does not fit: {0}")]
    NoSpace(String),
    /// The requested files are not in the torrent.
    #[error(transparent)]
    FileSelection(#[from] NoSuchFile),
    /// The public ports cannot be set up.
    #[error(transparent)]
    Outside(#[from] DiscoveryError),
    /// The engine stopped the torrent.
    #[error("{0}")]
    Swarm(String),
    /// An HTTP server did not deliver the file.
    #[error("cannot fetch {url}: {cause}; run `axep get` again to resume")]
    Server { url: String, cause: String },
    /// The swarm's content differs from what this publisher signed.
    #[error("the files do not match the signed record and were discarded; report this to {0}")]
    Mismatch(String),
    /// A link leads to content that can only be verified against its signed record.
    #[error("that torrent is an object for members only: get it by its AXOID")]
    MembersOnly,
    /// A different file exists where a file should go.
    #[error("{} exists and differs: choose another --out, or replace it with --force", .0.display())]
    TargetDiffers(PathBuf),
    /// A folder or a link is where a file should go, or the reverse.
    #[error("{} is in the way: move it, or choose another --out", .0.display())]
    TargetBlocked(PathBuf),
    /// Publishing the path would expose the node's key.
    #[error("{} would expose files in this node's home, which holds its private key: publish another path", .0.display())]
    ExposesHome(PathBuf),
    /// The URL is, holds or lies in the prefix of the node's storage.
    #[error("{0} overlaps this node's storage: choose another prefix")]
    OverlapsStorage(axep_store::BucketUrl),
    /// The configuration no longer names the bucket that holds the content.
    #[error(
        "the content is in a bucket, and storage.path says otherwise: set it back, and run `axep storage move`"
    )]
    InBucket,
    /// No transfer has that name.
    #[error("there is no transfer {0:?}: `axep transfers` lists them")]
    Unknown(String),
    /// Several transfers match the name.
    #[error("{0:?} matches several transfers: use one of the IDs that `axep transfers` lists")]
    Ambiguous(String),
    /// The content is published or in the library, so its transfer cannot be cancelled.
    #[error(
        "that content is published by this member or is in its library: use `axep pause`, `axep unpublish` or `axep unload`"
    )]
    InUse,
    /// A later version replaces the requested one.
    #[error("nobody offers this version any more; a later version was downloaded in its place")]
    Superseded,
    /// This member may not have the object's files now.
    #[error("{} cannot be downloaded, because {}{}", .0.axoid, .1, advice(.0, *.1))]
    Denied(ObjectKey, Denial),
    /// An encrypted delivery cannot be made or read.
    #[error("the encrypted copy cannot be used: {0}")]
    Parcel(String),
    /// The storage or the destination is not mounted, or its server does not answer.
    #[error("{0}")]
    Away(String),
    /// A package cannot be published as it is.
    #[cfg(feature = "full")]
    #[error("{0}")]
    Package(String),
    /// The operator cancelled it.
    #[error("the transfer was cancelled")]
    Cancelled,
}

impl From<StorageError> for TransferError {
    fn from(error: StorageError) -> Self {
        match &error {
            StorageError::Io { cause, .. }
                if let Some(away @ BucketError::Unavailable(..)) = BucketError::within(cause) =>
            {
                Self::Away(away.to_string())
            }
            _ => Self::Storage(error),
        }
    }
}

impl From<BucketError> for TransferError {
    fn from(error: BucketError) -> Self {
        match error {
            BucketError::Unavailable(..) => Self::Away(error.to_string()),
            BucketError::File(error) => Self::File(error),
            BucketError::Stopped => Self::Cancelled,
            error => Self::Bucket(error),
        }
    }
}

impl From<BucketError> for crate::error::Error {
    fn from(error: BucketError) -> Self {
        TransferError::from(error).into()
    }
}

impl TransferError {
    /// Whether an error, which may have come over the API, says that a licence is needed.
    pub fn is_unlicensed(error: &crate::error::Error) -> bool {
        error.kind() == crate::error::ErrorKind::Forbidden
            && Self::says_unlicensed(&error.to_string())
    }

    /// Whether an error's message says that a licence is needed.
    pub fn says_unlicensed(message: &str) -> bool {
        message.contains(&format!("because {}", Denial::Unlicensed))
    }
}

fn advice(ObjectKey { member, axoid }: &ObjectKey, denial: Denial) -> String {
    match denial {
        Denial::Unlicensed => format!(
            ": ask {member} for one with `axep request {}`, or ask and wait with `axep get --request`",
            axoid.uuid()
        ),
        _ => String::new(),
    }
}

impl From<TransferError> for crate::error::Error {
    fn from(error: TransferError) -> Self {
        use crate::error::ErrorKind;
        let kind = match &error {
            TransferError::Store(StoreError::Unreachable(_)) | TransferError::Away(_) => {
                ErrorKind::Unavailable
            }
            TransferError::File(file) if file.is_missing() => ErrorKind::NotFound,
            TransferError::Bucket(BucketError::Missing(_)) => ErrorKind::NotFound,
            TransferError::Bucket(BucketError::InvalidUrl(..)) => ErrorKind::Usage,
            TransferError::Denied(..) => ErrorKind::Forbidden,
            TransferError::Unknown(_) => ErrorKind::NotFound,
            TransferError::TargetDiffers(_)
            | TransferError::TargetBlocked(_)
            | TransferError::ExposesHome(_)
            | TransferError::OverlapsStorage(_)
            | TransferError::Ambiguous(_)
            | TransferError::InUse => ErrorKind::Conflict,
            _ => ErrorKind::Failed,
        };
        Self::new(kind, error)
    }
}
