//! The payloads that members exchange with their hubs. docs/protocol.md describes each.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::object::{Axoid, Bundle, InfoHash};
use axep_core::query::{Order, Query, Rank, XmlQuery};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::routing::Holding;
use crate::log::Position;

/// A page stops growing here, and is then far from the largest payload.
pub const PAGE_BYTES: usize = 4 << 20;

/// The most hits in one page, which bounds what a query costs each hub in memory.
pub const MAX_PAGE_HITS: usize = 1000;

/// The most records in the answer to one HISTORY request.
pub const MAX_HISTORY: usize = 500;

/// The most log entries in one batch, and the size at which a batch stops growing.
pub const MAX_BATCH_ENTRIES: usize = 2000;
pub const BATCH_BYTES: usize = 1 << 20;

/// The largest batch on the wire: a record beyond that size, and every entry's signature and signer.
pub const MAX_BATCH_BYTES: usize = 3 * BATCH_BYTES;

/// The longest host name with a port, and room to spare.
pub const MAX_ADDRESS_BYTES: usize = 300;

/// What is kept of a peer's words.
pub const MAX_REASON_CHARS: usize = 2000;

/// The largest request that is routed: the largest query in XML, and what goes with it.
pub const MAX_REQUEST_BYTES: usize = (1 << 20) + (16 << 10);

/// The longest that a hub works on one request, whatever the asker would wait.
pub const MAX_DEADLINE: Duration = Duration::from_secs(60);

/// Why a peer did not do what it was asked.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    /// One of the constants below, or one that a later release has added.
    pub code: String,
    /// For people.
    pub message: String,
}

impl Refusal {
    /// The request cannot be read, or breaks a limit.
    pub const INVALID: &str = "invalid";
    /// The asker's role does not allow it.
    pub const FORBIDDEN: &str = "forbidden";
    /// The asker is over its rate, or the peer is overloaded. It may ask again shortly.
    pub const BUSY: &str = "busy";
    /// The lease has ended.
    pub const NO_LEASE: &str = "no-lease";
    /// The peer failed.
    pub const FAILED: &str = "failed";

    pub fn new(code: &str, message: impl ToString) -> Self {
        Self { code: code.to_owned(), message: message.to_string() }
    }

    pub fn invalid(cause: impl ToString) -> Self {
        Self::new(Self::INVALID, cause)
    }

    pub fn failed(cause: impl ToString) -> Self {
        Self::new(Self::FAILED, cause)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply<T> {
    Ok(T),
    Refused(Refusal),
}

/// The payload of a response.
pub fn reply<T: Serialize>(result: Result<T, Refusal>) -> Bytes {
    cbor::encode(&result.map_or_else(Reply::Refused, Reply::Ok))
}

/// The payload of a response that refuses.
pub fn refuse(refusal: Refusal) -> Bytes {
    reply::<()>(Err(refusal))
}

/// Reads what [`reply`] wrote.
pub fn read_reply<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Refusal> {
    let refusal = match cbor::decode(payload) {
        Ok(Reply::Ok(value)) => return Ok(value),
        Ok(Reply::Refused(Refusal { code, message })) => Refusal::new(
            &format!("{code:.MAX_REASON_CHARS$}"),
            format!("{message:.MAX_REASON_CHARS$}"),
        ),
        Err(error) => Refusal::failed(format!("its answer cannot be read: {error}")),
    };
    Err(refusal)
}

/// Reads the payload of a request.
pub fn read_request<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Refusal> {
    cbor::decode(payload).map_err(|error| Refusal::invalid(format!("malformed request: {error}")))
}

/// HELLO, in both directions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hello {
    /// Where the sender listens. A wildcard host stands for the address that it is seen at.
    pub address: String,
    /// Its port for outsiders, if it has one. A wildcard host stands for that of the link.
    pub public: Option<String>,
    /// Where the sender sees the receiver.
    pub seen_at: String,
    /// Random for each run of the sender, which tells a restart from a second link.
    pub instance: u64,
    /// The sender's clock, in milliseconds since 1970.
    pub time_ms: Option<i64>,
    /// The sender's revocation list in DER, if it has one.
    pub revocations: Option<Bytes>,
    /// In a request: the caller has come for ECHO and TEST only.
    pub visit: bool,
    /// In a response: why the link is not kept.
    pub refused: Option<String>,
    /// In a response: other hubs to try.
    pub hubs: Vec<Participant>,
}

/// A member that takes part in the network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Participant {
    /// Its certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// Where it listens.
    pub address: String,
}

impl Participant {
    #[doc(hidden)]
    pub fn new(name: String, role: Role, address: String) -> Self {
        Self { name, role, address }
    }
}

/// Whether a member could have this name and address. Others are not kept or passed on.
pub fn is_valid_member(name: &str, address: &str) -> bool {
    axep_certs::check_name(name).is_ok() && address.len() <= MAX_ADDRESS_BYTES
}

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
#[derive(Debug, Serialize, Deserialize)]
pub struct CatchUpRequest {
    pub member: String,
    pub log: u64,
    pub after: u64,
}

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
