//! Drives [`LogCatchUp`].

use std::sync::Arc;
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::hub::{BatchOrigin, BorrowKind, CatchUpAction, EndReason, LaggingLog, LogCatchUp};
use axep_proto::messages::{CatchUpRequest, Notice, Refusal};
use axep_proto::routing::Recipients;
use bytes::Bytes;
use tokio::time::sleep_until;

use super::Hub;
use super::log_writer::LogWrite;
use super::router::QueryEvent;

impl Hub {
    pub(super) async fn drive_catch_up(self: Arc<Self>) {
        let mut catch_up = LogCatchUp::new(Instant::now());
        loop {
            let action = catch_up.poll(Instant::now(), &lock(&self.leases));
            let result = match action {
                Some(CatchUpAction::Scan) => {
                    let outdated = self.router.with(|router, _| router.outdated_logs());
                    let own_log = *self.parts.own_log.borrow();
                    let lagging =
                        LaggingLog::find(&lock(&self.leases), &self.parts.name, own_log, &outdated);
                    let is_linked = |member: &str| self.parts.links.is_linked(member);
                    let is_hub = |member: &str| self.is_hub(member);
                    catch_up.handle_scan(Instant::now(), lagging, is_linked, is_hub);
                    continue;
                }
                Some(CatchUpAction::FetchLeased { from, request }) => {
                    self.fetch_leased(from, request).await
                }
                Some(CatchUpAction::FetchBorrowed { from, request }) => {
                    self.fetch_borrowed(from, request).await
                }
                Some(CatchUpAction::FetchRetractions { from, request }) => {
                    match self.fetch_retractions(from, request).await {
                        Ok((cursor, more)) => {
                            catch_up.handle_retractions(cursor, more);
                            continue;
                        }
                        Err(error) => Err(error),
                    }
                }
                Some(CatchUpAction::Notify(member)) => {
                    self.parts.notices.send(&member, Notice::BEHIND);
                    Ok(())
                }
                Some(CatchUpAction::Discard { member, outdated }) => {
                    let reason = EndReason::Outdated(outdated);
                    self.write(&member, LogWrite::End { reason, spared: Vec::new() }).await
                }
                None => {
                    sleep_until(catch_up.poll_timeout().into()).await;
                    continue;
                }
            };
            catch_up.handle_result(Instant::now(), result);
        }
    }

    async fn fetch_leased(&self, from: Name, request: CatchUpRequest) -> Result<(), Refusal> {
        let body = self.request_entries(from, &request).await?;
        self.accept_batch(&request.member.into(), body, BatchOrigin::Hub).await.map(drop)
    }

    async fn fetch_borrowed(&self, from: Name, request: CatchUpRequest) -> Result<(), Refusal> {
        let lender = Name::from(&*request.member);
        let body = self.request_entries(from, &request).await?;
        self.accept_borrowed(&lender, body, BorrowKind::Update).await
    }

    pub(super) async fn request_entries(
        &self,
        from: Name,
        request: &CatchUpRequest,
    ) -> Result<Bytes, Refusal> {
        let mut events =
            self.own_query(Function::CATCH_UP, cbor::encode(request), Recipients::One(from));
        match events.recv().await {
            Some(QueryEvent::Response { body, .. }) => Ok(body),
            _ => Err(Refusal::failed("the hub did not respond")),
        }
    }
}
