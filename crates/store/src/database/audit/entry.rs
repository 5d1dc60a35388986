//! The entries of the audit log, the events that become entries, and the hash that chains them.

use std::net::IpAddr;

use axep_core::object::{Axoid, Digest, InfoHash, Record};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most characters of an entry's detail that are stored. A detail may quote a peer.
const MAX_DETAIL: usize = 300;

tokio::task_local! {
    static OPERATOR: Option<String>;
}

/// Runs `work` on behalf of an operator, whom the audit entries that it causes will name.
pub fn acting_as<F: Future>(operator: Option<String>, work: F) -> impl Future<Output = F::Output> {
    OPERATOR.scope(operator, work)
}

/// The operator of the enclosing [`acting_as`]. Work that moves to another task has to take it along.
pub fn acting_operator() -> Option<String> {
    OPERATOR.try_with(Clone::clone).ok().flatten()
}

/// The kind of event that an audit entry records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AuditAction {
    /// Signed a version.
    Published,
    /// Signed a withdrawal.
    Withdrew,
    /// Downloaded content.
    Fetched,
    /// Became a member.
    Joined,
    /// Made a request that was refused.
    Refused,
    /// Began to download from this node. A `fetched` entry follows when the connection ends.
    Began,
    /// Opened a restricted or licensed file through the web UI.
    Opened,
    /// Asked for a licence.
    Requested,
    /// Gave a licence.
    Licensed,
    /// Revoked a licence.
    Revoked,
    /// Offered a delivery.
    Sent,
    /// Signed the receipt for a delivery.
    Received,
    /// Declined a request or a delivery.
    Declined,
    /// Took an object down.
    Takedown,
}

impl AuditAction {
    /// The name under which the action is stored and shown.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Published => "published",
            Self::Withdrew => "withdrew",
            Self::Fetched => "fetched",
            Self::Joined => "joined",
            Self::Refused => "refused",
            Self::Began => "began",
            Self::Opened => "opened",
            Self::Requested => "requested",
            Self::Licensed => "licensed",
            Self::Revoked => "revoked",
            Self::Sent => "sent",
            Self::Received => "received",
            Self::Declined => "declined",
            Self::Takedown => "takedown",
        }
    }
}

/// One entry of the audit log.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditEntry {
    /// The entry's number. Numbers count from 1 without gaps, and pruning does not change them.
    pub number: u64,
    /// When the event first happened, in RFC 3339.
    pub time: String,
    /// A member's certified name, or the address of an unauthenticated client.
    pub who: String,
    /// What happened.
    pub action: AuditAction,
    /// The object that the event concerns, if any.
    pub axoid: Option<Axoid>,
    /// The version of that object.
    pub version: Option<u32>,
    /// The reason for a refusal, or more about any other event.
    pub detail: String,
    /// How many identical events this entry stands for.
    pub count: u64,
    /// For a download, the bytes that were transferred.
    #[serde(default)]
    pub bytes: Option<u64>,
    /// For a download, whether the member then had all files, as far as this node can tell.
    #[serde(default)]
    pub complete: Option<bool>,
    /// The operator or rule of this node that acted.
    #[serde(default)]
    pub operator: Option<String>,
    /// The SHA-256 that chains it to the entry before it. Entries of release 1c93347 have none.
    #[serde(default)]
    pub hash: Option<String>,
}

impl AuditEntry {
    /// The hash that this entry has if it follows one with the hash `previous`. The first entry of a
    /// chain follows the empty string.
    pub fn hash_after(&self, previous: &str) -> String {
        let Self { number, time, who, action, axoid, version, detail, count, .. } = self;
        let Self { bytes, complete, operator, .. } = self;
        let values = serde_json::json!([
            previous, number, time, who, action, axoid, version, detail, count, bytes, complete,
            operator
        ]);
        Digest::of(values.to_string().as_bytes()).to_string()
    }
}

/// Which entries of the audit log to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditFilter {
    /// Only entries of this member or address.
    pub who: Option<String>,
    /// Only entries with this action.
    pub action: Option<AuditAction>,
    /// Return the first entries after this number, instead of the latest.
    pub after: Option<u64>,
    /// The most entries to return: 100 by default, and 10,000 at most.
    pub limit: Option<u32>,
}

/// An event that has yet to be written to the audit log.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AuditEvent {
    pub(crate) action: AuditAction,
    pub(crate) is_unauthenticated: bool,
    pub(super) who: String,
    pub(super) object: Option<(Axoid, Option<u32>)>,
    /// The object that has this content is looked up when the event is written.
    pub(super) swarm: Option<InfoHash>,
    pub(super) detail: String,
    pub(super) bytes: Option<u64>,
    pub(super) complete: Option<bool>,
    pub(super) operator: Option<String>,
}

impl AuditEvent {
    /// An action of the member `who`.
    pub fn new(action: AuditAction, who: &str, detail: impl ToString) -> Self {
        let detail = detail.to_string().chars().take(MAX_DETAIL).collect();
        Self {
            action,
            is_unauthenticated: false,
            who: who.to_owned(),
            object: None,
            swarm: None,
            detail,
            bytes: None,
            complete: None,
            operator: acting_operator(),
        }
    }

    /// An action of an unauthenticated client, which is known only by its address.
    pub fn from_address(action: AuditAction, address: IpAddr, detail: impl ToString) -> Self {
        Self {
            is_unauthenticated: true,
            ..Self::new(action, &address.to_canonical().to_string(), detail)
        }
    }

    /// Names the object and version that the event concerns.
    pub fn for_record(self, record: &Record) -> Self {
        self.for_object(record.axoid, Some(record.version))
    }

    /// Names the object that the event concerns.
    pub fn for_object(self, axoid: Axoid, version: Option<u32>) -> Self {
        Self { object: Some((axoid, version)), ..self }
    }

    /// Says how many bytes a download has moved, and whether it is complete.
    pub fn with_transfer(self, bytes: u64, is_complete: bool) -> Self {
        Self { bytes: Some(bytes), complete: Some(is_complete), ..self }
    }

    /// Says that a download is complete, whose bytes this node has not seen.
    pub fn completed(self) -> Self {
        Self { complete: Some(true), ..self }
    }

    /// Names the operator that has acted.
    pub fn by_operator(self, operator: Option<String>) -> Self {
        Self { operator, ..self }
    }

    /// Names the swarm that the event concerns.
    pub fn in_swarm(self, hash: InfoHash) -> Self {
        Self { swarm: Some(hash), ..self }
    }
}
