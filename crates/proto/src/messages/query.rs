//! The requests that a hub routes to other hubs, and their responses.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_core::object::{Axoid, Bundle, InfoHash};
use axep_core::query::{Order, Query, Rank, XmlQuery};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{MAX_DEADLINE, MAX_PAGE_HITS, Refusal};
use crate::Name;
use crate::holding::Holding;
use crate::log::{Log, Position};
use crate::retractions::RetractionDigest;

/// AX_QUERY: one page of a search.
#[derive(Debug, Serialize, Deserialize)]
pub struct SearchRequest {
    /// The query in AXMEDIS XML.
    pub query: String,
    /// The order of the hits.
    #[serde(default)]
    pub order: Order,
    /// The page starts after this rank.
    #[serde(default)]
    pub after: Option<Rank>,
    /// The most hits to return.
    pub limit: usize,
    /// How long to wait for silent hubs.
    pub deadline_ms: u64,
    /// The features of records that the requester knows. It gets no hit that requires another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<String>,
}

impl SearchRequest {
    /// Parses the query, and clamps the number of hits and the timeout to their limits.
    pub fn validate(&self) -> Result<(Query, usize, Duration), Refusal> {
        let query = XmlQuery::parse(&self.query).map_err(Refusal::invalid)?.query;
        let timeout = Duration::from_millis(self.deadline_ms).min(MAX_DEADLINE);
        Ok((query, self.limit.clamp(1, MAX_PAGE_HITS), timeout))
    }
}

/// What a hub says about a hit, beside the signed record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HitInfo {
    /// Its position in the order of the search.
    pub rank: Rank,
    /// Members that have announced the whole content.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub seeds: BTreeSet<String>,
    /// The hubs that returned this record. The entry hub fills this in.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub hubs: BTreeSet<String>,
    /// If the publisher is offline, the key of its log and what is held of it. Only the entry hub
    /// sees this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holding: Option<(u64, Holding)>,
    /// The retractions of the publisher that the responding hub has applied. Only the entry hub
    /// sees this.
    #[serde(default, skip_serializing_if = "RetractionDigest::is_empty")]
    pub retractions: RetractionDigest,
}

impl HitInfo {
    /// A hit of which nothing is known but its rank.
    pub fn new(rank: Rank) -> Self {
        Self {
            rank,
            seeds: BTreeSet::new(),
            hubs: BTreeSet::new(),
            holding: None,
            retractions: RetractionDigest::default(),
        }
    }
}

/// Which hubs a response accounts for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Coverage {
    /// The hubs that responded.
    pub answered: BTreeSet<String>,
    /// The hubs that were skipped because their summaries show no match.
    pub skipped: BTreeSet<String>,
    /// The hubs that did not respond and hold records which no other hub accounts for.
    pub silent: BTreeSet<String>,
}

/// The response to AX_QUERY.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SearchResponse {
    /// The hits in order of rank.
    pub hits: Bundle<HitInfo>,
    /// The rank to continue after, if there may be more hits.
    pub next: Option<Rank>,
    /// Which hubs the response accounts for.
    pub coverage: Coverage,
    /// The custom fields in use in the network, if the query names one that is not among them.
    pub fields: Option<BTreeSet<String>>,
}

/// A position in a publisher's log from which to page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The id of the log.
    pub log: u64,
    /// The sequence number of an entry.
    pub seq: u64,
}

/// HISTORY: one page of a publisher's log. Without `before` or `after` it asks for the latest
/// entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HistoryRequest {
    /// The publisher.
    pub member: String,
    /// Limits the page to the entries of this object.
    pub axoid: Option<Axoid>,
    /// The latest entries before this one.
    pub before: Option<u64>,
    /// The first entries after this one, or the first of all if the log has another id.
    pub after: Option<Cursor>,
    /// Instead, the records that are held outside any log and whose marks come next after this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub above: Option<u64>,
    /// Only this hub is asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hub: Option<Name>,
    /// The publisher itself wants each hub's [`LogCopy`].
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub copies: bool,
    /// The publisher itself reports that another copy of its home is running.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub duplicate: bool,
    /// Instead, the newest record of each of these objects, if its precedence is above the given
    /// one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub newer_than: Vec<(Axoid, u64)>,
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
pub struct LogExtent {
    /// The id of the log.
    pub log: u64,
    /// Every entry up to this one is held.
    pub whole: u64,
    /// The same as `whole`, or else the last entry that was held when the lease ended.
    pub last: u64,
}

/// What one hub holds of a publisher, as it tells that publisher. A hub of release 1c93347 gives
/// only `log`, `whole` and `last`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LogCopy {
    /// The hub. An entry hub of release 1c93347 does not say which it is.
    pub hub: Option<Name>,
    /// As in [`LogExtent`].
    pub log: u64,
    /// As in [`LogExtent`].
    pub whole: u64,
    /// As in [`LogExtent`].
    pub last: u64,
    /// The mark of the entry `last`, if the hub knows it.
    pub mark: Option<u64>,
    /// How many objects can be found there.
    pub live: Option<u64>,
    /// The retractions that it holds.
    pub retractions: RetractionDigest,
    /// The run of the publisher that is linked to the hub, if one is.
    pub instance: Option<u64>,
}

impl LogCopy {
    /// The copy of a hub that has stated its position in a lease's terms.
    pub fn at(hub: Name, log: u64, Position { seq, mark }: Position) -> Self {
        Self { hub: Some(hub), log, whole: seq, last: seq, mark: Some(mark), ..Self::default() }
    }

    /// What a hub states of a log that it holds, to which the run `instance` is linked.
    pub fn of(log: Log, instance: Option<u64>) -> Self {
        let Position { seq, mark } = log.position;
        Self {
            hub: None,
            log: log.id,
            whole: seq,
            last: seq.max(log.ended_at),
            mark: (mark != 0).then_some(mark),
            live: Some(log.live),
            retractions: log.retractions,
            instance,
        }
    }

    /// Whether the copy's last entry is the one at `position`, as far as the hub has said.
    pub fn ends_at(&self, position: Position) -> bool {
        self.last == position.seq && self.mark.is_none_or(|mark| mark == position.mark)
    }
}

impl From<LogExtent> for LogCopy {
    fn from(LogExtent { log, whole, last }: LogExtent) -> Self {
        Self { log, whole, last, ..Self::default() }
    }
}

/// The response to HISTORY.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HistoryResponse {
    /// The records, each with its sequence number or 0. The entry hub puts the newest first.
    pub records: Bundle<u64>,
    /// How much of the log was held before the records were read.
    pub reach: LogExtent,
    /// Whether the page is full.
    pub more: bool,
    /// What each hub holds, if the publisher has asked for that.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<LogCopy>,
    /// Which hubs the response accounts for.
    pub coverage: Coverage,
}

/// The request of PEERS and of BORROW.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeersRequest {
    /// The swarm.
    pub info_hash: InfoHash,
}

/// The response to WHO and to PEERS, and the payload of HUBS.
#[derive(Debug, Serialize, Deserialize)]
pub struct MemberList<T> {
    /// The members that were found.
    pub members: Vec<T>,
    /// Which hubs the response accounts for.
    #[serde(default)]
    pub coverage: Coverage,
}

/// A response that a hub has merged from those of many hubs.
pub trait HasCoverage: DeserializeOwned {
    /// Which hubs the response accounts for.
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
