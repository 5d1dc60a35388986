//! The messages that set up a reverse connection or a relay to a member behind NAT.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// CALL: the hub is to ask a member for a reverse connection to the caller.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallRequest {
    /// The member that the caller cannot dial.
    pub member: String,
    /// The caller's port. It names no host, because the hub uses the one that it sees the caller
    /// at.
    pub port: u16,
    /// A random number that matches the reverse connection to its request.
    pub ticket: u64,
}

/// RELAY: the hub is to relay a stream between the caller and a member.
#[derive(Debug, Serialize, Deserialize)]
pub struct RelayRequest {
    /// The member that the caller cannot dial.
    pub member: String,
}

/// PROBE: the hub is to test whether the caller can be dialled.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeRequest {
    /// The port to test, on the host that the request came from.
    pub port: u16,
}

/// CALL_BACK: a hub asks a linked member to dial the caller, or the hub itself.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallBackRequest {
    /// The member that wants the connection.
    pub caller: String,
    /// A random number that matches the reverse connection to its request.
    pub ticket: u64,
    /// Where the hub has found the caller. Without it, the member dials the hub.
    pub address: Option<SocketAddr>,
}

/// ANSWER: the first message of a member that dials because it was asked to.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallAnswer {
    /// A random number that matches the reverse connection to its request.
    pub ticket: u64,
}
