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
//! | [`LogCatchUp`] | fetches the entries and the retractions that other hubs have and this one lacks |
//! | [`Borrower`] | copies other hubs' own records for the objects that members here seed |
//!
//! [`SearchMerge`], [`TallyMerge`], [`FacetMerge`], [`HistoryMerge`] and [`WhoMerge`] combine the
//! responses of many hubs.
//! [`RetractionCheck`] then removes the hits that some hub knows to be taken back.

mod absence;
mod borrow;
mod catch_up;
mod expiry;
mod facet_merge;
mod history_merge;
mod lease;
mod maintenance;
mod retraction_check;
mod search_merge;
mod tally_merge;
mod tracker;
mod who_merge;

pub use absence::{KnownHub, KnownHubs};
use axep_core::object::InfoHash;
pub use borrow::{BorrowAction, Borrower};
pub use catch_up::{CatchUpAction, LaggingLog, LogCatchUp, skips_lost_branch};
pub use expiry::{ExpiryAction, LeaseExpiry};
pub use facet_merge::FacetMerge;
pub use history_merge::HistoryMerge;
pub use lease::{BatchOrigin, BatchPlan, BorrowKind, EndReason, Lease, Leases};
pub use maintenance::{IndexUpdate, MaintenanceAction, SummaryMaintenance};
pub use retraction_check::{RetractionCheck, RetractionQuery};
pub use search_merge::{MAX_NAMES_PER_HIT, SearchMerge};
pub use tally_merge::{TallyMerge, Totals, pack_tallies};
pub use tracker::{TooManySwarms, Tracker};
pub use who_merge::{MAX_DETAILED_MEMBERS, WhoMerge};

use crate::routing::Router;
use crate::summary::{Probe, named_key};

/// The summary key that leads to the hubs which track a swarm.
pub fn swarm_key(info_hash: &InfoHash) -> u64 {
    named_key("swarm", &info_hash.0)
}

/// Whether any hub's summary leaves it open that a swarm has members.
pub fn may_be_tracked(router: &Router, info_hash: &InfoHash) -> bool {
    router.count_matching(&Probe::key(swarm_key(info_hash))) > 0
}

/// The summary key that leads to the hubs which hold a member's log.
pub fn publisher_key(member: &str) -> u64 {
    named_key("publisher", member.as_bytes())
}

/// The summary key that leads to the hubs which hold mail for a member.
pub fn mail_key(member: &str) -> u64 {
    named_key("mail", member.as_bytes())
}
