//! The messages that set up a reverse connection or a relay to a member behind NAT.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// CALL: the hub is to have `member` dial the caller.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallRequest {
    pub member: String,
    /// The caller names no host. That is the one at which the hub sees it.
    pub port: u16,
    pub ticket: u64,
}

/// RELAY.
#[derive(Debug, Serialize, Deserialize)]
pub struct RelayRequest {
    pub member: String,
}

/// PROBE: the hub is to try this port of the caller.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeRequest {
    pub port: u16,
}

/// CALL_BACK.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallBackRequest {
    pub caller: String,
    pub ticket: u64,
    /// Where the hub has found the caller. Without it, the member dials the hub.
    pub address: Option<SocketAddr>,
}

/// ANSWER: the first message of a member that dials because it was asked to.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallAnswer {
    pub ticket: u64,
}
