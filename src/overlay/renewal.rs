//! Asks the authority for the next certificate, through the hubs.

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_proto::messages::{RecertifyRequest, Refusal};
use bytes::Bytes;

use super::leaf::request;
use super::{Overlay, OverlayError};

impl Overlay {
    /// The certificate that the authority gives for a member's renewal request.
    pub async fn recertify(&self, renewal: Bytes) -> Result<Certificate, OverlayError> {
        let body = cbor::encode(&RecertifyRequest { request: renewal });
        if let Some(hub) = &self.hub {
            let refused =
                |refusal: Refusal| OverlayError::Refused { peer: self.name.to_string(), refusal };
            return hub.renew_own_certificate(body).await.map_err(refused);
        }
        self.await_hub().await?;
        let mut outcome = Err(OverlayError::NoHub("the last link has just ended".into()));
        for hub in self.links.hubs() {
            if outcome.is_err() {
                outcome = request(&hub.link, Function::RECERTIFY, body.clone()).await;
            }
        }
        outcome
    }
}
