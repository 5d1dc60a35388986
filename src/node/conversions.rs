//! Maps the errors of the overlay and of transfers to an [`ErrorKind`].

use axep_proto::messages::Refusal;
use axep_store::StoreError;
use axep_store::collection::CollectionError;

use crate::error::{Error, ErrorKind};
use crate::overlay::OverlayError;
use crate::transfers::TransferError;

impl From<TransferError> for Error {
    fn from(error: TransferError) -> Self {
        let kind = match &error {
            TransferError::Store(StoreError::Unreachable(_)) => ErrorKind::Unavailable,
            TransferError::File(file) if file.is_missing() => ErrorKind::NotFound,
            TransferError::Unknown(_) => ErrorKind::NotFound,
            TransferError::Occupied(_)
            | TransferError::InTheWay(_)
            | TransferError::HoldsHome(_)
            | TransferError::Ambiguous(_)
            | TransferError::InUse => ErrorKind::Conflict,
            _ => ErrorKind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<OverlayError> for Error {
    fn from(error: OverlayError) -> Self {
        let kind = match &error {
            OverlayError::Refused { refusal, .. } => match refusal.code.as_str() {
                Refusal::INVALID => ErrorKind::Usage,
                Refusal::FORBIDDEN => ErrorKind::Forbidden,
                _ => ErrorKind::Unavailable,
            },
            OverlayError::NoHub(_) | OverlayError::Link { .. } => ErrorKind::Unavailable,
            OverlayError::Shelf(CollectionError::Store(StoreError::Unreachable(_))) => {
                ErrorKind::Unavailable
            }
            OverlayError::Revoked(_) => ErrorKind::Forbidden,
            OverlayError::Absent(_) => ErrorKind::NotFound,
            OverlayError::Shelf(_) | OverlayError::Setup(_) => ErrorKind::Failed,
        };
        Self::new(kind, error)
    }
}
