//! The requests that a hub routes to other hubs, and their responses.

use std::collections::BTreeSet;

use axep_core::object::{Axoid, Bundle, InfoHash};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::log::{Log, Position};
use crate::retractions::RetractionDigest;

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
    /// In a search: the hubs of release 1c93347 that hold records which no later hub accounts for.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub outdated: BTreeSet<String>,
    /// In a search: the hubs that have been away for longer than a lease, and whose publishers are on no
    /// other hub.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub absent: BTreeSet<String>,
}

impl Coverage {
    /// Whether a hub has responded or was skipped.
    pub fn accounts_for(&self, hub: &str) -> bool {
        self.answered.contains(hub) || self.skipped.contains(hub)
    }

    /// Adds the coverage of another round of the same search.
    pub fn merge(&mut self, other: Self) {
        self.answered.extend(other.answered);
        self.skipped.extend(other.skipped);
        self.skipped.retain(|hub| !self.answered.contains(hub));
        self.silent.extend(other.silent);
        self.outdated.extend(other.outdated);
        self.absent.extend(other.absent);
    }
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
