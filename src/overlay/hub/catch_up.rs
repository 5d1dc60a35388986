//! Drives [`LogCatchUp`].

use std::sync::Arc;
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::hub::{BatchOrigin, BorrowKind, CatchUpAction, EndReason, LaggingLog, LogCatchUp};
use axep_proto::messages::{CatchUpRequest, Refusal};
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
                    let lagging = LaggingLog::find(&lock(&self.leases), outdated);
                    catch_up.handle_scan(Instant::now(), lagging, |member| {
                        self.parts.links.is_linked(member)
                    });
                    continue;
                }
                Some(CatchUpAction::FetchLeased { from, request }) => {
                    self.fetch_leased(from, request).await
                }
                Some(CatchUpAction::FetchBorrowed(request)) => self.fetch_borrowed(request).await,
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

    async fn fetch_borrowed(&self, request: CatchUpRequest) -> Result<(), Refusal> {
        let lender = Name::from(&*request.member);
        let body = self.request_entries(lender.clone(), &request).await?;
        self.accept_borrowed(&lender, body, BorrowKind::Update).await
    }

    async fn request_entries(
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
