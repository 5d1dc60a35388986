//! Drives [`Borrower`], and lends this hub's own records to others.

use std::sync::Arc;
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Bundle, InfoHash};
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::hub::{BorrowAction, BorrowKind, Borrower, swarm_key};
use axep_proto::messages::{LogBatch, PeersRequest, Refusal};
use axep_proto::routing::Recipients;
use axep_proto::summary::Probe;
use axep_store::ContentFilter;
use bytes::Bytes;
use tokio::time::sleep_until;

use super::Hub;
use super::log_writer::LogWrite;
use super::router::QueryEvent;

impl Hub {
    pub(super) async fn drive_borrower(self: Arc<Self>) {
        let mut borrower = Borrower::new(Instant::now());
        loop {
            let action = borrower.poll(Instant::now(), &mut lock(&self.tracker));
            match action {
                Some(BorrowAction::CheckStore(info_hash)) => {
                    self.wait_until_settled().await;
                    let is_stored = self.has_record_of(info_hash).await;
                    borrower.handle_store_check(Instant::now(), is_stored);
                }
                Some(BorrowAction::Fetch(info_hash)) => {
                    let result = self.borrow(info_hash).await;
                    borrower.handle_result(Instant::now(), result);
                }
                None => sleep_until(borrower.poll_timeout().into()).await,
            }
        }
    }

    async fn has_record_of(&self, info_hash: InfoHash) -> Result<bool, Refusal> {
        let store = &self.parts.store;
        let known = store
            .retry(|| store.records_with_content(ContentFilter::Current, Some(info_hash)))
            .await;
        Ok(!known.map_err(Refusal::failed)?.is_empty())
    }

    async fn borrow(&self, info_hash: InfoHash) -> Result<(), Refusal> {
        let request = cbor::encode(&PeersRequest { info_hash });
        let recipients = Recipients::Matching(Probe::key(swarm_key(&info_hash)));
        let mut events = self.own_query(Function::BORROW, request, recipients);
        while let Some(QueryEvent::Response { hub, body }) = events.recv().await {
            self.accept_borrowed(&hub, body, BorrowKind::New).await?;
        }
        Ok(())
    }

    /// Verifies and stores a batch of the lender's own records.
    pub(super) async fn accept_borrowed(
        &self,
        lender: &Name,
        body: Bytes,
        kind: BorrowKind,
    ) -> Result<(), Refusal> {
        let batch = self.verify_batch(lender, body).await?;
        if batch.is_empty() || *lender == self.parts.name {
            return Ok(());
        }
        self.write(lender, LogWrite::Borrow { batch, kind }).await
    }

    /// This hub's own current record for a swarm, if it has one. It is sent under the sequence
    /// number of the log's last entry, which says up to when it is known to be current.
    pub(super) async fn lend(
        &self,
        PeersRequest { info_hash }: PeersRequest,
    ) -> Result<LogBatch, Refusal> {
        let log = *self.parts.own_log.borrow();
        let offered = self
            .parts
            .store
            .records_with_content(ContentFilter::Current, Some(info_hash))
            .await
            .map_err(Refusal::failed)?;
        let own = offered.into_iter().find(|signed| *signed.record.member == *self.parts.name);
        let records =
            Bundle(own.map(|signed| (log.position.seq, signed.sealed)).into_iter().collect());
        Ok(LogBatch { log: log.id, after: 0, more: false, records })
    }
}
