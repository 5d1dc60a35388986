//! The messages that renew certificates and spread the revocation list.

use axep_certs::Certificate;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// RECERTIFY: a member asks for the successor of its certificate.
#[derive(Serialize, Deserialize)]
pub struct RecertifyRequest {
    /// What [`axep_certs::Identity::renewal_request`] gives.
    pub request: Bytes,
}

/// One hub's response to RECERTIFY. A hub that does not hold the authority leaves both fields out.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RecertifyResponse {
    /// The new certificate.
    pub certificate: Option<Certificate>,
    /// Why the authority has refused.
    pub refused: Option<String>,
}

/// REVOCATIONS: a node passes on the current revocation list.
#[derive(Serialize, Deserialize)]
pub struct RevocationNotice {
    /// The list in DER.
    pub list: Bytes,
}
