//! The messages that renew certificates and spread the revocation list.

use axep_certs::Certificate;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// RECERTIFY.
#[derive(Serialize, Deserialize)]
pub struct RecertifyRequest {
    /// What [`axep_certs::Identity::renewal_request`] gives.
    pub request: Bytes,
}

/// One hub's answer to it. A hub that does not hold the authority leaves both out.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RecertifyResponse {
    pub certificate: Option<Certificate>,
    pub refused: Option<String>,
}

/// REVOCATIONS.
#[derive(Serialize, Deserialize)]
pub struct RevocationNotice {
    pub list: Bytes,
}
