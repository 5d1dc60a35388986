//! What a node reports about itself and about the members that are online.

use std::net::SocketAddr;

use axep_certs::Role;
use axep_proto::messages::Participant;
use axep_proto::survey::MemberDetails;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::membership::RevocationList;

/// A node's state at a glance.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// The member's certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// The network that it belongs to.
    pub network: String,
    /// The release of axep that it runs.
    #[serde(default)]
    pub release: String,
    /// Whether it holds the network's authority.
    #[serde(default)]
    pub authority: bool,
    /// The members' port, as it is bound.
    pub listen: SocketAddr,
    /// Where others reach that port, as far as the node knows.
    pub address: String,
    /// The HTTP API, if it is being served.
    pub api: Option<SocketAddr>,
    /// The HTTP port for outsiders, if there is one.
    pub public: Option<SocketAddr>,
    /// The plain BitTorrent port for outsiders, if there is one.
    pub public_peers: Option<SocketAddr>,
    /// The hubs that are linked.
    pub hubs: Vec<String>,
    /// The leaves and consumers that are linked.
    pub leaves: usize,
    /// On a hub: the other hubs that it can reach.
    pub reachable_hubs: Option<usize>,
    /// On a hub: those of them whose summary it has up to date.
    pub current_summaries: Option<usize>,
    /// Objects that this member has published and not withdrawn.
    pub published: u64,
    /// Records that no hub has acknowledged yet.
    pub pending: u64,
    /// Requests, answers, offers and receipts that no hub holds yet.
    #[serde(default)]
    pub unsent_messages: u64,
    /// Requests for licences that wait for this member's answer.
    #[serde(default)]
    pub unanswered_requests: u64,
    /// Deliveries that wait for this member's answer.
    #[serde(default)]
    pub unanswered_deliveries: u64,
    /// When the certificate expires, in RFC 3339.
    pub certificate_expires: String,
    /// Whether this member has been revoked.
    pub revoked: bool,
    /// The current revocation list.
    pub revocations: Option<RevocationList>,
    /// What the operator should act on, each in one sentence.
    pub warnings: Vec<String>,
    /// What keeps the node from doing its job, worst first. Each has a sentence in `warnings`.
    #[serde(default)]
    pub faults: Vec<Fault>,
    /// Totals since the node started.
    pub counters: Counters,
}

/// A reason why a node cannot do its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fault {
    /// A critical task has panicked or ended.
    TaskFailed,
    /// The database's server cannot be reached.
    DatabaseUnreachable,
    /// The database is corrupt.
    DatabaseDamaged,
    /// The disk of the home or of the database is full.
    DiskFull,
    /// The disk or the share of `storage.path` is not mounted, or cannot be written.
    StorageAway,
    /// The member has been revoked.
    Revoked,
    /// The member's certificate has expired.
    CertificateExpired,
    /// No hub is linked. The only hub of a network does not have this fault.
    NoHub,
    /// A fault that only a later release knows.
    #[serde(other)]
    Other,
}

impl Fault {
    /// The faults that this release reports, each with its name in JSON.
    pub(crate) const ALL: [(Self, &str); 8] = [
        (Self::TaskFailed, "task-failed"),
        (Self::DatabaseUnreachable, "database-unreachable"),
        (Self::DatabaseDamaged, "database-damaged"),
        (Self::DiskFull, "disk-full"),
        (Self::StorageAway, "storage-away"),
        (Self::Revoked, "revoked"),
        (Self::CertificateExpired, "certificate-expired"),
        (Self::NoHub, "no-hub"),
    ];

    /// Whether the node itself is at fault. Otherwise it is healthy, and only not ready.
    pub fn is_unhealthy(self) -> bool {
        !matches!(self, Self::NoHub | Self::StorageAway)
    }

    /// The fault in a few words that anybody may read.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::TaskFailed => "a critical task has failed",
            Self::DatabaseUnreachable => "the database cannot be reached",
            Self::DatabaseDamaged => "the database is damaged",
            Self::DiskFull => "the disk is full",
            Self::StorageAway => "the storage is away",
            Self::Revoked => "the certificate is revoked",
            Self::CertificateExpired => "the certificate has expired",
            Self::NoHub => "no hub is linked",
            Self::Other => "the node has a fault",
        }
    }
}

/// Totals since a node started.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Counters {
    /// Queries that came over a link, to be answered or passed on.
    pub queries_received: u64,
    /// Bytes of content sent.
    pub payload_uploaded: u64,
    /// Bytes of content received.
    pub payload_downloaded: u64,
    /// Bytes that this hub has relayed between members that cannot connect to each other.
    #[serde(default)]
    pub relayed: u64,
}

/// The members that are online.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Who {
    /// Hubs first, then leaves, then consumers.
    pub members: Vec<Participant>,
    /// Hubs that did not answer. Members that are linked only to those are missing.
    pub silent_hubs: Vec<String>,
}

/// The whole network at one moment.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename = "Picture")]
pub struct Topology {
    /// Hubs first, then leaves, then consumers.
    pub members: Vec<MemberDetails>,
    /// Hubs that did not answer. Members that are linked only to those are missing.
    pub silent_hubs: Vec<String>,
}

/// The outcome of an ECHO.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Pong {
    /// Who answered.
    pub name: String,
    /// How long that took.
    pub round_trip_ms: f64,
}
