//! A hub's part in membership: it drops revoked members' records, and routes certificate renewals.

use std::time::{Duration, Instant};

use axep_certs::{Certificate, Revocations};
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::log::Log;
use axep_proto::messages::{RecertifyRequest, RecertifyResponse, Refusal, read_request};
use axep_proto::routing::{Recipients, RoutedQuery};
use axep_store::StoreError;
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::Hub;
use super::router::QueryEvent;
use crate::overlay::Overlay;

/// Issues the successor of a certificate whose holder has requested one.
pub type Renewer =
    Box<dyn Fn(Certificate) -> BoxFuture<'static, Result<Certificate, String>> + Send + Sync>;

/// A request takes some 600 bytes.
const MAX_RENEWAL_BYTES: usize = 4096;

/// The pause after the database has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

impl Overlay {
    /// Has this hub serve renewal requests, since it holds the authority.
    pub fn renew_with(&self, renewer: Renewer) {
        if let Some(hub) = self.as_hub() {
            hub.renewer.get_or_init(|| renewer);
        }
    }
}

impl Hub {
    /// Drops every log that a revoked certificate has written to, whether leased, spared or
    /// borrowed. The log writer calls this, and stores nothing else until it has succeeded.
    pub(super) async fn drop_revoked_logs(&self, list: Revocations) {
        self.router.with(|router, _| router.revocations = Some(list.clone()));
        while let Err(error) = self.erase_logs(&list).await {
            tracing::error!("the records of a revoked member cannot be dropped: {error}");
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    async fn erase_logs(&self, list: &Revocations) -> Result<(), StoreError> {
        for member in self.parts.store.revoked_publishers(list).await? {
            if *member != *self.parts.name {
                self.parts.store.erase_log(&member).await?;
                lock(&self.leases).hold(
                    Instant::now(),
                    &Name::from(&*member),
                    None,
                    Log::default(),
                );
                self.refreshes.request();
                tracing::info!(
                    %member,
                    "the records of {member} are dropped, since it has been revoked"
                );
            }
        }
        Ok(())
    }

    /// Sends a renewal request to every hub, since any of them may hold the authority.
    pub(super) async fn recertify(
        &self,
        requester: &Name,
        body: Bytes,
    ) -> Result<Certificate, Refusal> {
        let held = self.verify_renewal_request(&body)?;
        self.wait_until_settled().await;
        let mut events = self.router.query(RoutedQuery {
            function: Function::RECERTIFY,
            requester: requester.clone(),
            body,
            recipients: Recipients::All,
            timeout: self.parts.settings.request_timeout,
        });
        let mut why = "the authority's node cannot be reached".to_owned();
        // Any hub can respond, but only the authority can issue a certificate that passes this
        // check.
        let is_successor = |next: &Certificate| {
            let signer = self.parts.verifier.trust().verify_signer(next);
            let issued = held.member().map(|member| member.issued);
            next.shares_key_with(&held)
                && signer.is_ok_and(|next| issued.is_ok_and(|issued| next.member().issued > issued))
        };
        while let Some(QueryEvent::Response { hub, body }) = events.recv().await {
            match cbor::decode(&body).unwrap_or_default() {
                RecertifyResponse { certificate: Some(next), .. } if is_successor(&next) => {
                    return Ok(next);
                }
                RecertifyResponse { refused: Some(reason), .. } => {
                    why = format!("{hub} says: {reason:.300}")
                }
                RecertifyResponse { .. } => {}
            }
        }
        Err(Refusal::failed(why))
    }

    /// This hub's own response to a renewal request.
    pub(super) async fn answer_recertify(&self, body: &[u8]) -> Result<RecertifyResponse, Refusal> {
        let Some(renew) = self.renewer.get() else { return Ok(RecertifyResponse::default()) };
        let outcome = renew(self.verify_renewal_request(body)?).await;
        Ok(RecertifyResponse { refused: outcome.clone().err(), certificate: outcome.ok() })
    }

    /// The certificate whose holder has signed a request.
    fn verify_renewal_request(&self, body: &[u8]) -> Result<Certificate, Refusal> {
        if body.len() > MAX_RENEWAL_BYTES {
            return Err(Refusal::invalid(format!(
                "a renewal has at most {MAX_RENEWAL_BYTES} bytes"
            )));
        }
        let RecertifyRequest { request } = read_request(body)?;
        let verified = self.parts.verifier.trust().verify_renewal(&request);
        verified.map_err(|error| Refusal::new(Refusal::FORBIDDEN, error))
    }
}
