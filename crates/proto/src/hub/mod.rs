//! What a hub does apart from routing.
//!
//! [`Leases`] and [`Tracker`] are its tables. Four state machines do its background work. Each
//! hands out an action from `poll`, waits for the `handle_*` call that reports the result, and
//! says through `poll_timeout` when to poll again once it has nothing to do.
//!
//! | state machine | job |
//! | --- | --- |
//! | [`SummaryMaintenance`] | keeps the index and the summary in step with the database |
//! | [`LeaseExpiry`] | ends leases, and spares the records that are still seeded |
//! | [`LogCatchUp`] | updates the logs of offline publishers from other hubs |
//! | [`Borrower`] | copies other hubs' own records for the objects that members here seed |
//!
//! [`SearchMerge`], [`HistoryMerge`] and [`WhoMerge`] combine the responses of many hubs.

mod borrow;
mod catch_up;
mod expiry;
mod history_merge;
mod lease;
mod maintenance;
mod search_merge;
mod tracker;
mod who_merge;

use axep_core::object::InfoHash;
pub use borrow::{BorrowAction, Borrower};
pub use catch_up::{CatchUpAction, LaggingLog, LogCatchUp};
pub use expiry::{ExpiryAction, LeaseExpiry};
pub use history_merge::HistoryMerge;
pub use lease::{BatchOrigin, BatchPlan, BorrowKind, EndReason, Lease, Leases};
pub use maintenance::{IndexUpdate, MaintenanceAction, SummaryMaintenance};
pub use search_merge::{MAX_NAMES_PER_HIT, SearchMerge};
pub use tracker::{TooManySwarms, Tracker};
pub use who_merge::{MAX_DETAILED_MEMBERS, WhoMerge};

use crate::summary::named_key;

/// The summary key that leads to the hubs which track a swarm.
pub fn swarm_key(info_hash: &InfoHash) -> u64 {
    named_key("swarm", &info_hash.0)
}

/// The summary key that leads to the hubs which hold a member's log.
pub fn publisher_key(member: &str) -> u64 {
    named_key("publisher", member.as_bytes())
}
