//! The messages that carry a publisher's log to a hub and keep its lease.

use axep_core::object::Bundle;
use serde::{Deserialize, Serialize};

use crate::log::Position;

/// AX_INDEX and AX_UNPUBLISH, and the answer to CATCH_UP and BORROW: entries of a publisher's log. An empty
/// batch opens a lease or asks where it stands.
#[derive(Debug, Serialize, Deserialize)]
pub struct LogBatch {
    pub log: u64,
    /// The number of the entry before the first.
    pub after: u64,
    /// Another batch follows at once, so the hub need not make this one searchable first.
    #[serde(default)]
    pub more: bool,
    /// Each with its number.
    pub records: Bundle<u64>,
}

/// AX_RENEWLEASE.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenewRequest {
    pub lease: u64,
}

/// The answer to AX_INDEX, AX_UNPUBLISH and AX_RENEWLEASE.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LeaseTerms {
    pub lease: u64,
    /// A span and not a date, so that clocks need not agree.
    pub expires_in_ms: u64,
    /// The hub has the whole log up to here.
    pub position: Position,
    /// The most objects that the hub holds for one leaf, and how many more it has room for.
    pub quota: u64,
    pub room: u64,
    /// Entries of this batch that did not fit.
    #[serde(default)]
    pub refused: u64,
}

/// CATCH_UP.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatchUpRequest {
    pub member: String,
    pub log: u64,
    pub after: u64,
}
