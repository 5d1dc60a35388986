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
    /// When the certificate expires, in RFC 3339.
    pub certificate_expires: String,
    /// Whether this member has been revoked.
    pub revoked: bool,
    /// The current revocation list.
    pub revocations: Option<RevocationList>,
    /// What the operator should act on, each in one sentence.
    pub warnings: Vec<String>,
    /// Totals since the node started.
    pub counters: Counters,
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
