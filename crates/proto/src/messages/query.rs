//! The requests that a hub routes to other hubs, and their responses.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_core::object::{Axoid, Bundle, InfoHash};
use axep_core::query::{Order, Query, Rank, XmlQuery};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{MAX_DEADLINE, MAX_PAGE_HITS, Refusal};
use crate::holding::Holding;

/// AX_QUERY.
#[derive(Debug, Serialize, Deserialize)]
pub struct SearchRequest {
    /// In AXMEDIS XML.
    pub query: String,
    #[serde(default)]
    pub order: Order,
    #[serde(default)]
    pub after: Option<Rank>,
    pub limit: usize,
    pub deadline_ms: u64,
}

impl SearchRequest {
    /// The query, the number of hits and the time, all within bounds.
    pub fn validate(&self) -> Result<(Query, usize, Duration), Refusal> {
        let query = XmlQuery::parse(&self.query).map_err(Refusal::invalid)?.query;
        let timeout = Duration::from_millis(self.deadline_ms).min(MAX_DEADLINE);
        Ok((query, self.limit.clamp(1, MAX_PAGE_HITS), timeout))
    }
}

/// What a hub says about a hit, beside the signed record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HitInfo {
    pub rank: Rank,
    /// Members that have announced the whole content.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub seeds: BTreeSet<String>,
    /// From the entry hub: the hubs that answered with this record.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub hubs: BTreeSet<String>,
    /// To the entry hub, if the publisher is away: the key of its log, and what is held of that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holding: Option<(u64, Holding)>,
}

/// Which hubs an answer speaks for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Coverage {
    pub answered: BTreeSet<String>,
    /// Their summaries ruled them out.
    pub skipped: BTreeSet<String>,
    /// They did not answer, and hold records that no other hub has spoken for.
    pub silent: BTreeSet<String>,
}

/// The answer to AX_QUERY.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SearchResponse {
    /// In order of rank.
    pub hits: Bundle<HitInfo>,
    /// The rank to go on after, if there may be more.
    pub next: Option<Rank>,
    pub coverage: Coverage,
    /// The custom fields in use in the network, if the query names one that is not among them.
    pub fields: Option<BTreeSet<String>>,
}

/// A place in a publisher's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub log: u64,
    pub seq: u64,
}

/// HISTORY. It asks for the latest entries, unless it has `before` or `after`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HistoryRequest {
    pub member: String,
    pub axoid: Option<Axoid>,
    /// The latest entries before this one.
    pub before: Option<u64>,
    /// The first entries after this one, or the first of all if the log is another.
    pub after: Option<Cursor>,
    /// Instead, the records that are held outside any log and whose marks come next after this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub above: Option<u64>,
}

impl HistoryRequest {
    /// The latest entries of a member, or of one of its objects.
    pub fn of(member: &str, axoid: Option<Axoid>) -> Self {
        Self { member: member.to_owned(), axoid, ..Self::default() }
    }
}

/// How much of a publisher's log is held.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reach {
    pub log: u64,
    /// Every entry up to this one is held.
    pub whole: u64,
    /// The same, or the last entry that was held when the lease ended.
    pub last: u64,
}

/// The answer to HISTORY.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HistoryResponse {
    /// Each with its number in the publisher's log, or 0. The entry hub puts the newest first.
    pub records: Bundle<u64>,
    /// As it was before the records were read.
    pub reach: Reach,
    /// Whether the page is full.
    pub more: bool,
    pub coverage: Coverage,
}

/// PEERS and BORROW.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeersRequest {
    pub info_hash: InfoHash,
}

/// The answer to WHO and to PEERS.
#[derive(Debug, Serialize, Deserialize)]
pub struct MemberList<T> {
    pub members: Vec<T>,
    #[serde(default)]
    pub coverage: Coverage,
}

/// An answer that a hub has gathered from the web.
pub trait HasCoverage: DeserializeOwned {
    fn coverage(&self) -> &Coverage;
}

impl HasCoverage for SearchResponse {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}

impl HasCoverage for HistoryResponse {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}

impl<T: DeserializeOwned> HasCoverage for MemberList<T> {
    fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}
