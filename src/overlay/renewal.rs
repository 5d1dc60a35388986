//! Asking the authority for the next certificate, by way of the hubs.

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_proto::messages::Refusal;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::leaf::request;
use super::{Overlay, OverlayError};

/// Gives the successor of a certificate whose holder has asked for one.
pub type Renewer =
    Box<dyn Fn(Certificate) -> BoxFuture<'static, Result<Certificate, String>> + Send + Sync>;

/// RECERTIFY.
#[derive(Serialize, Deserialize)]
pub(super) struct RecertifyRequest {
    /// What [`axep_certs::Identity::renewal_request`] gives.
    pub request: Bytes,
}

/// One hub's answer to it. A hub that does not hold the authority leaves both out.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RecertifyResponse {
    pub certificate: Option<Certificate>,
    pub refused: Option<String>,
}

impl Overlay {
    #[cfg(feature = "full")]
    /// Has this hub answer requests for renewal, since it holds the authority.
    pub fn renew_with(&self, renewer: Renewer) {
        if let Some(hub) = &self.hub {
            hub.renewer.get_or_init(|| renewer);
        }
    }

    /// The certificate that the authority gives for a member's renewal request.
    pub async fn recertify(&self, renewal: Bytes) -> Result<Certificate, OverlayError> {
        let body = cbor::encode(&RecertifyRequest { request: renewal });
        if let Some(hub) = &self.hub {
            let refused =
                |refusal: Refusal| OverlayError::Refused { peer: self.web.me.to_string(), refusal };
            return hub.recertify(&self.web.me, body).await.map_err(refused);
        }
        self.await_hub().await?;
        let mut outcome = Err(OverlayError::NoHub("the last link has just ended".into()));
        for (link, _) in self.web.hub_links() {
            if outcome.is_err() {
                outcome = request(&link, Function::RECERTIFY, body.clone()).await;
            }
        }
        outcome
    }
}
