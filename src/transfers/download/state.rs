//! The states of a download, and every transition between them. Nothing here does I/O.
//!
//! ```text
//! Queued ─► CheckingDisk ─► Preparing ─► Fetching ─► Verifying ─► CleaningUp ─► Delivering
//!   │            │                          └─ failed ───────────────▲ │          ▲  │
//!   │            │                                                     ▼          │  │
//!   │            │                                                Rechecking      │  │
//!   │            │                                                     ▼          │  ▼
//!   │            └─ already on disk ───────────────────────────────► Reusing ─────┘ Finished
//!   └─► FetchingHttp ────────────────────────────────────────────────────────────────▲
//! ```
//!
//! A database outage leads to `WaitingForDatabase`, and a disk that is away to `WaitingForDisk`. Both go
//! back to `Queued`. Any other error leads to `Finished`. Once the swarm has been joined, all go through
//! `CleaningUp` first.

use std::path::PathBuf;

use axep_bittorrent::discovery::WebFile;
use axep_bittorrent::swarm::{Metainfo, Torrent};
use axep_store::{HeldContent, StoreError};

use crate::transfers::error::TransferError;
use crate::transfers::location::LocalCopy;
use crate::transfers::origin::DownloadOrigin;
use crate::transfers::request::DownloadRequest;

/// What a download does next. Each state has one step in [`super::steps`].
pub enum State {
    /// Waits until no other task works on the same content.
    Queued,
    /// Downloads a file from an HTTP server, and copies it out.
    FetchingHttp(WebFile),
    /// Looks for an intact copy on disk.
    CheckingDisk,
    /// Uses the copy that is on disk in place of a download.
    Reusing(HeldContent),
    /// Waits for a download slot, and turns a damaged copy into a partial download.
    Preparing,
    /// Makes sure that the download fits, and runs the torrent until the requested pieces have arrived.
    Fetching { destination: PathBuf },
    /// Checks the files against the signed record. Those for the inbox are moved there and seeded.
    Verifying(Fetched),
    /// Leaves the swarm unless the content is seeded, and removes partial data of no further use.
    CleaningUp(Result<LocalContent, TransferError>),
    /// Looks on disk again after the engine has stopped the torrent. The engine does that when the
    /// same content is published or restored during the download.
    Rechecking { cause: TransferError },
    /// Prunes older versions, and copies the files to the requested folder.
    Delivering(LocalContent),
    /// Waits for the end of a database outage.
    WaitingForDatabase(StoreError),
    /// Waits until the storage and the destination are mounted.
    WaitingForDisk(String),
    /// The download has ended, with the path of its file or folder if it succeeded.
    Finished(Result<PathBuf, TransferError>),
}

/// The result of one step.
pub enum StepResult {
    Locked(Result<(), TransferError>),
    CheckedDisk(Result<Option<HeldContent>, TransferError>),
    Reused(Result<LocalContent, TransferError>),
    Prepared(Result<PathBuf, TransferError>),
    Fetched(Result<Fetched, TransferError>),
    Verified(Result<LocalContent, TransferError>),
    CleanedUp(Result<LocalContent, TransferError>),
    Rechecked { cause: TransferError, found: Result<Option<HeldContent>, TransferError> },
    Delivered(Result<PathBuf, TransferError>),
    Waited(Result<(), TransferError>),
}

/// A torrent whose requested pieces have all arrived.
pub struct Fetched {
    pub metainfo: Metainfo,
    pub torrent: Torrent,
    /// The folder in which the files end up.
    pub destination: PathBuf,
}

/// Verified files on this node's disk.
pub struct LocalContent {
    pub metainfo: Metainfo,
    pub files: LocalCopy,
    /// Whether their folder is removed once the files have been copied out.
    pub is_temporary: bool,
}

impl State {
    /// The state that follows a step of the download of `request`.
    pub fn after(result: StepResult, request: &DownloadRequest) -> Self {
        use StepResult::*;
        match result {
            Locked(Ok(())) => match &request.origin {
                DownloadOrigin::File(file) => Self::FetchingHttp(file.clone()),
                DownloadOrigin::Object(_) | DownloadOrigin::Link(_) => Self::CheckingDisk,
            },

            CheckedDisk(Ok(Some(held))) => Self::Reusing(held),
            CheckedDisk(Ok(None)) => Self::Preparing,
            Reused(Ok(content)) => Self::Delivering(content),
            Prepared(Ok(destination)) => Self::Fetching { destination },

            Fetched(Ok(fetched)) => Self::Verifying(fetched),
            Fetched(Err(error)) => Self::CleaningUp(Err(error)),
            Verified(outcome) => Self::CleaningUp(outcome),

            CleanedUp(Ok(content)) => Self::Delivering(content),
            CleanedUp(Err(cause @ TransferError::Swarm(_))) => Self::Rechecking { cause },
            Rechecked { found: Ok(Some(held)), .. } => Self::Reusing(held),
            Rechecked { found: Ok(None), cause } => Self::Finished(Err(cause)),
            Delivered(Ok(path)) => Self::Finished(Ok(path)),

            Waited(Ok(())) => Self::Queued,
            Waited(Err(error)) => Self::Finished(Err(error)),

            Locked(Err(error))
            | CheckedDisk(Err(error))
            | Reused(Err(error))
            | Prepared(Err(error))
            | CleanedUp(Err(error))
            | Rechecked { found: Err(error), .. }
            | Delivered(Err(error)) => match error {
                TransferError::Store(outage @ StoreError::Unreachable(_)) => {
                    Self::WaitingForDatabase(outage)
                }
                TransferError::Away(cause) => Self::WaitingForDisk(cause),
                error => Self::Finished(Err(error)),
            },
        }
    }

    /// Whether a download keeps its swarm's lock when it enters this state.
    pub fn keeps_swarm_lock(&self) -> bool {
        !matches!(
            self,
            Self::Queued
                | Self::WaitingForDatabase(_)
                | Self::WaitingForDisk(_)
                | Self::Finished(_)
        )
    }

    /// Whether a download keeps its slot when it enters this state.
    pub fn keeps_slot(&self) -> bool {
        matches!(self, Self::Fetching { .. } | Self::Verifying(_) | Self::CleaningUp(_))
    }

    /// The state's name in the log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::FetchingHttp(_) => "fetching_http",
            Self::CheckingDisk => "checking_disk",
            Self::Reusing(_) => "reusing",
            Self::Preparing => "preparing",
            Self::Fetching { .. } => "fetching",
            Self::Verifying(_) => "verifying",
            Self::CleaningUp(_) => "cleaning_up",
            Self::Rechecking { .. } => "rechecking",
            Self::Delivering(_) => "delivering",
            Self::WaitingForDatabase(_) => "waiting_for_database",
            Self::WaitingForDisk(_) => "waiting_for_disk",
            Self::Finished(_) => "finished",
        }
    }
}
