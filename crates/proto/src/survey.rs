//! The detailed form of WHO, which lists each member with its links, leases and traffic.

use axep_certs::Role;
use axep_core::cbor;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tracker::Traffic;

/// The payload of WHO, which may also have none.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WhoRequest {
    /// Whether the detailed form is wanted.
    pub detail: bool,
}

impl WhoRequest {
    /// Whether the payload of a WHO request asks for the detailed form.
    pub fn wants_detail(payload: &[u8]) -> bool {
        cbor::decode(payload).is_ok_and(|request: Self| request.detail)
    }
}

/// A member as its hubs see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Attendee")]
pub struct MemberDetails {
    /// Its certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// Where it listens. This is empty for an offline leaf whose records are still held.
    pub address: String,
    /// The version of axep that it runs, if that is known.
    #[serde(default)]
    pub release: Option<String>,
    /// The features that it has stated.
    #[serde(default)]
    pub features: Vec<String>,
    /// The hubs that it is linked to.
    #[serde(default)]
    pub hubs: Vec<String>,
    /// Its leases. Only hubs and the member itself see them.
    #[serde(default)]
    pub leases: Vec<LeaseInfo>,
    /// What it has transferred. Only hubs and the member itself see this.
    #[serde(default)]
    pub traffic: Option<Traffic>,
}

/// A hub's lease on a leaf's records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Tenancy")]
pub struct LeaseInfo {
    /// The hub that has granted it.
    pub hub: String,
    /// The number of live objects under it.
    pub objects: u64,
    /// The seconds until it expires, unless it is renewed.
    pub expires_in_s: u64,
}
