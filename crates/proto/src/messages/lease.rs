//! The messages that carry a publisher's log to a hub and keep its lease.

use axep_core::object::{Bundle, ObjectKey};
use serde::{Deserialize, Serialize};

use crate::log::Position;

/// Entries of a publisher's log, as sent in AX_INDEX and AX_UNPUBLISH and in the response to
/// CATCH_UP and BORROW. An empty batch opens a lease or asks for its state.
#[derive(Debug, Serialize, Deserialize)]
pub struct LogBatch {
    /// The id of the log.
    pub log: u64,
    /// The number of the entry before the first.
    pub after: u64,
    /// Another batch follows at once, so the hub need not make this one searchable first.
    #[serde(default)]
    pub more: bool,
    /// The records, each with its sequence number.
    pub records: Bundle<u64>,
}

/// AX_RENEWLEASE: a leaf starts another term of its lease.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenewRequest {
    /// The id of the lease.
    pub lease: u64,
}

/// The response to AX_INDEX, AX_UNPUBLISH and AX_RENEWLEASE.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LeaseTerms {
    /// The id of the lease.
    pub lease: u64,
    /// The time until the lease expires. It is a duration and not a date, so that clocks need not
    /// agree.
    pub expires_in_ms: u64,
    /// The hub has the whole log up to here.
    pub position: Position,
    /// The most objects that the hub holds for one leaf.
    pub quota: u64,
    /// How many more objects the hub has room for.
    pub room: u64,
    /// Entries of this batch that did not fit.
    #[serde(default)]
    pub refused: u64,
}

/// CATCH_UP: a hub asks another for entries of a publisher's log.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatchUpRequest {
    /// The publisher.
    pub member: String,
    /// The id of the log.
    pub log: u64,
    /// The entries after this sequence number are wanted.
    pub after: u64,
    /// The mark of the entry `after`, if the requester has that entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mark: Option<u64>,
    /// The publisher's retractions are wanted instead, in the order in which the responding hub got
    /// them. `log` and `after` are then those of its last response, or 0.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub retractions: bool,
    /// The retractions of just these objects are wanted instead, whoever has published them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub objects: Vec<ObjectKey>,
}
