//! Exchanges [retractions](axep_proto::retractions) with other hubs, and drives
//! [`RetractionCheck`].

use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::Bundle;
use axep_core::tasks::blocking;
use axep_proto::Name;
use axep_proto::hub::{RetractionCheck, RetractionQuery};
use axep_proto::messages::{
    BATCH_BYTES, CatchUpRequest, Cursor, LogBatch, MAX_BATCH_ENTRIES, PAGE_BYTES, Refusal,
    SearchResponse,
};
use axep_proto::routing::{HoldingsSnapshot, Recipients, RoutedQuery};
use axep_store::is_page_full;

use super::Hub;
use super::log_writer::LogWrite;
use super::router::QueryEvent;

/// The most objects in one request, which allows for several versions of each hit of a full page.
const MAX_OBJECTS: usize = 4096;

impl Hub {
    /// Responds to a CATCH_UP request that asks for retractions.
    pub(super) async fn serve_retractions(
        &self,
        CatchUpRequest { member, log, after, objects, .. }: CatchUpRequest,
    ) -> Result<LogBatch, Refusal> {
        if objects.len() > MAX_OBJECTS {
            return Err(Refusal::invalid(format!("a request names at most {MAX_OBJECTS} objects")));
        }
        let store = &self.parts.store;
        let after = if log == self.run_id { after } else { 0 };
        let (entries, more) = if objects.is_empty() {
            let entries = store.retractions_after(&member, after, MAX_BATCH_ENTRIES, BATCH_BYTES);
            let entries = entries.await.map_err(Refusal::failed)?;
            let more = is_page_full(&entries, MAX_BATCH_ENTRIES, BATCH_BYTES);
            (entries, more)
        } else {
            let entries =
                store.retractions_of(&objects, PAGE_BYTES).await.map_err(Refusal::failed)?;
            let more = is_page_full(&entries, usize::MAX, PAGE_BYTES);
            (entries, more)
        };
        Ok(LogBatch { log: self.run_id, after, more, records: Bundle(entries) })
    }

    /// Stores a batch of another hub's retractions. Returns where it ends, and whether more follow.
    pub(super) async fn fetch_retractions(
        &self,
        from: Name,
        request: CatchUpRequest,
    ) -> Result<(Cursor, bool), Refusal> {
        let member = Name::from(&*request.member);
        let body = self.request_entries(from, &request).await?;
        let batch = self.verify_batch(&member, body).await?;
        let end = batch.end();
        self.write(&member, LogWrite::Retractions(batch)).await?;
        Ok(end)
    }

    /// Removes the hits that another hub knows to be withdrawn, or restricted to other members.
    pub(super) async fn drop_retracted(
        &self,
        page: SearchResponse,
        requester: &Name,
        snapshot: &HoldingsSnapshot,
        timeout: Duration,
    ) -> SearchResponse {
        let (mut check, queries) = RetractionCheck::new(page, requester.clone(), snapshot, timeout);
        let send = |RetractionQuery { hub, request, timeout }| {
            let events = self.router.query(RoutedQuery {
                function: Function::CATCH_UP,
                requester: requester.clone(),
                body: cbor::encode(&request),
                recipients: Recipients::One(hub.clone()),
                timeout,
            });
            (hub, events)
        };
        for (hub, mut events) in Vec::from_iter(queries.into_iter().map(send)) {
            let body = match events.recv().await {
                Some(QueryEvent::Response { body, .. }) => Some(body),
                _ => None,
            };
            let verifier = self.parts.verifier.clone();
            check = blocking(move || {
                let batch = body.and_then(|body| cbor::decode(&body).ok());
                check.handle_response(&hub, batch, |sealed| {
                    verifier.verify_any_release(sealed).ok()
                });
                check
            })
            .await;
        }
        check.finish()
    }
}
