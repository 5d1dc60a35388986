//! The messages that set up a link and name other members.

use axep_certs::Role;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::MAX_ADDRESS_BYTES;
use crate::release::Release;

/// HELLO, in both directions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hello {
    /// Where the sender listens. A wildcard host stands for the address that it is seen at.
    pub address: String,
    /// Its public port, if it has one. A wildcard host stands for that of the link.
    pub public: Option<String>,
    /// Where the sender sees the receiver.
    pub seen_at: String,
    /// Random for each run of the sender, which tells a restart from a second link.
    pub instance: u64,
    /// The sender's clock, in milliseconds since 1970.
    pub time_ms: Option<i64>,
    /// The sender's revocation list in DER, if it has one.
    pub revocations: Option<Bytes>,
    /// In a request: the client wants no link, and will send only ECHO and TEST.
    pub visit: bool,
    /// In a response: why the link is not kept.
    pub refused: Option<String>,
    /// In a response: other hubs to try, and the sender at its next address if it is going to move.
    /// In a request: the sender, if it is a hub that has moved to `address`.
    pub hubs: Vec<Participant>,
    /// In a response: the link is refused because another copy of the client's home has one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub duplicate: bool,
    /// The sender's version number.
    pub release: Option<String>,
    /// The sender's [features](crate::release::feature).
    pub features: Vec<String>,
}

impl Hello {
    /// What the sender runs.
    pub fn stated_release(&self) -> Release {
        Release::stated(self.release.clone(), self.features.clone())
    }
}

/// NOTICE: what a hub has noticed about the member that it is sent to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Notice {
    /// Some hub seems to hold records of the member that its log lacks.
    pub behind: bool,
    /// Another copy of the member's home is running.
    pub duplicate: bool,
    /// This hub holds mail for the member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mail_at: Option<crate::Name>,
}

impl Notice {
    /// The notice that the member's log is behind.
    pub const BEHIND: Self = Self { behind: true, duplicate: false, mail_at: None };
    /// The notice that the member's home is running twice.
    pub const DUPLICATE: Self = Self { behind: false, duplicate: true, mail_at: None };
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
    /// The version of axep that it runs, if it and its hub are recent enough to say.
    #[serde(default)]
    pub release: Option<String>,
    /// The features that it has stated.
    #[serde(default)]
    pub features: Vec<String>,
}

impl Participant {
    #[doc(hidden)]
    pub fn new(name: String, role: Role, address: String) -> Self {
        Self { name, role, address, release: None, features: Vec::new() }
    }

    #[doc(hidden)]
    pub fn running(self, Release { version, features }: Release) -> Self {
        Self { release: version, features, ..self }
    }
}

/// Whether a member could have this name and address. Others are not kept or passed on.
pub fn is_valid_member(name: &str, address: &str) -> bool {
    axep_certs::check_name(name).is_ok() && address.len() <= MAX_ADDRESS_BYTES
}
