//! WHO in detail: each member with its links, its leases and what it has moved.

use axep_certs::Role;
use axep_core::cbor;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tracker::Traffic;

/// The payload of WHO, which may also have none.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WhoRequest {
    pub detail: bool,
}

impl WhoRequest {
    pub fn wants_detail(payload: &[u8]) -> bool {
        cbor::decode(payload).is_ok_and(|request: Self| request.detail)
    }
}

/// A member as its hubs see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Attendee")]
// RENAME: MemberDetails
pub struct Attendee {
    pub name: String,
    pub role: Role,
    /// Where it listens. It is empty for a leaf that is away, whose records are still held.
    pub address: String,
    /// The hubs that it is linked to.
    #[serde(default)]
    pub hubs: Vec<String>,
    /// Only hubs and the member itself are told of these and of its traffic.
    #[serde(default)]
    pub leases: Vec<LeaseInfo>,
    #[serde(default)]
    pub traffic: Option<Traffic>,
}

/// A hub's lease on a leaf's records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Tenancy")]
pub struct LeaseInfo {
    pub hub: String,
    pub objects: u64,
    /// Unless it is renewed.
    pub expires_in_s: u64,
}
