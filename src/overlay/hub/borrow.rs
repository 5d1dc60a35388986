//! Copies of other hubs' own records, for the objects that this hub's members seed.
//!
//! A leaf's hubs spare such objects when its lease ends. A hub that publishes is under no lease, so
//! without these copies its objects could not be found while it is away. They are held as spared
//! records, and so count only while the publisher cannot be reached.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Bundle, InfoHash};
use axep_core::tasks::{blocking, lock};
use axep_proto::Name;
use axep_proto::lease::Lease;
use axep_proto::messages::{LogBatch, PeersRequest, Refusal};
use axep_proto::routing::Recipients;
use axep_proto::summary::Probe;
use axep_store::Offered;
use bytes::Bytes;

use super::leasing::{Order, verify};
use super::{Hub, swarm_key};
use crate::overlay::web::Gathered;

/// How often the tracker is looked at for swarms that are new.
const PERIOD: Duration = Duration::from_millis(500);

/// A swarm that no hub has published is asked about again after this long.
const AGAIN: Duration = Duration::from_secs(3600);

impl Hub {
    pub(super) async fn borrow_seeded(self: Arc<Self>) {
        let (mut settled, mut since) = (HashSet::new(), Instant::now());
        loop {
            let mut due = lock(&self.tracker).take_seeded();
            if since.elapsed() > AGAIN {
                (settled, since) = (HashSet::new(), Instant::now());
                due.extend(lock(&self.tracker).swarms());
            }
            for hash in due {
                let is_seeded = lock(&self.tracker).size(&hash, None).0 > 0;
                if !is_seeded || !settled.insert(hash) {
                    continue;
                }
                self.wait_until_settled().await;
                if let Err(refusal) = self.borrow(hash).await {
                    tracing::debug!("the record of {hash} cannot be copied: {refusal}");
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }

    async fn borrow(&self, info_hash: InfoHash) -> Result<(), Refusal> {
        let store = &self.parts.store;
        let known = store.insist(|| store.offered(Offered::Current, Some(info_hash))).await;
        if !known.map_err(Refusal::failed)?.is_empty() {
            return Ok(());
        }
        let question = (
            Function::BORROW,
            self.parts.web.me.clone(),
            cbor::encode(&PeersRequest { info_hash }),
        );
        let recipients = Recipients::Matching(Probe::key(swarm_key(&info_hash)));
        let mut answers =
            self.parts.web.ask(question, &recipients, self.parts.settings.request_timeout);
        while let Some(Gathered::Answer(hub, body)) = answers.recv().await {
            self.take_borrowed(&hub, body, true).await?;
        }
        Ok(())
    }

    /// Applies what a hub has published since, as far as it concerns the objects borrowed from it.
    pub(super) async fn follow_lender(&self, lender: &Name, held: Lease) -> Result<(), Refusal> {
        let body = self.ask_for_log(lender, lender, held.log.id, held.log.ended_at).await?;
        self.take_borrowed(lender, body, false).await
    }

    async fn take_borrowed(
        &self,
        lender: &Name,
        body: Bytes,
        new_objects: bool,
    ) -> Result<(), Refusal> {
        let (verifier, name) = (self.parts.verifier.clone(), lender.clone());
        let batch = blocking(move || verify(&verifier, &name, &body)).await?;
        if !batch.is_empty() && *lender != self.parts.web.me {
            self.order(lender, Order::Borrow { batch, new_objects }).await?;
        }
        Ok(())
    }

    /// This hub's own current record with that content, if it has one, under the number of the last
    /// entry of its log: the record is current as of that.
    pub(super) async fn lend(
        &self,
        PeersRequest { info_hash }: PeersRequest,
    ) -> Result<LogBatch, Refusal> {
        let log = *self.parts.own_log.borrow();
        let offered = self
            .parts
            .store
            .offered(Offered::Current, Some(info_hash))
            .await
            .map_err(Refusal::failed)?;
        let own = offered.into_iter().find(|signed| *signed.record.member == *self.parts.web.me);
        let records =
            Bundle(own.map(|signed| (log.position.seq, signed.sealed)).into_iter().collect());
        Ok(LogBatch { log: log.id, after: 0, more: false, records })
    }
}
