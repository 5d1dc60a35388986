//! What membership asks of the hubs: the next certificate, and which members exist.

use std::collections::BTreeSet;

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_proto::messages::{RecertifyRequest, Refusal};
use bytes::Bytes;

use super::leaf::request;
use super::{Overlay, OverlayError};

impl Overlay {
    /// The members that are online or have a lease, as far as the hubs can tell at present.
    pub async fn present_members(&self) -> BTreeSet<String> {
        if self.hub.is_none() && self.links.hubs().is_empty() {
            return BTreeSet::new();
        }
        let (members, _) = self.member_details().await.unwrap_or_default();
        members.into_iter().map(|member| member.name).collect()
    }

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
