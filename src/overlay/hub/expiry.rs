//! Drives [`LeaseExpiry`].

use std::sync::Arc;
use std::time::Instant;

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use axep_proto::hub::{EndReason, ExpiryAction, LeaseExpiry, swarm_key};
use axep_proto::messages::Refusal;
use axep_proto::summary::Probe;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep_until;

use super::Hub;
use super::log_writer::LogWrite;

impl Hub {
    pub(super) async fn drive_expiry(self: Arc<Self>) {
        let mut expiry = LeaseExpiry::new(Instant::now());
        let mut lookups = FuturesUnordered::new();
        let hub = &*self;
        loop {
            let action = expiry.poll(Instant::now(), &mut lock(&self.leases));
            match action {
                Some(ExpiryAction::ListSwarms(member)) => {
                    match self.parts.store.current_swarms(&member).await {
                        Ok(swarms) => expiry.handle_swarms(swarms),
                        Err(error) => {
                            expiry.handle_result(Instant::now(), Err(Refusal::failed(error)))
                        }
                    }
                }
                Some(ExpiryAction::FindSeed { record, info_hash }) => {
                    lookups.push(async move { (record, hub.has_seed(info_hash).await) });
                }
                Some(ExpiryAction::EndLease { member, spared }) => {
                    let ended = self
                        .write(&member, LogWrite::End { reason: EndReason::Expired, spared })
                        .await;
                    expiry.handle_result(Instant::now(), ended);
                }
                None => match lookups.next().await {
                    Some((record, has_seed)) => expiry.handle_lookup(record, has_seed),
                    None => sleep_until(expiry.poll_timeout().into()).await,
                },
            }
        }
    }

    async fn has_seed(&self, info_hash: InfoHash) -> bool {
        let probe = Probe::key(swarm_key(&info_hash));
        self.router.with(|router, _| router.count_matching(&probe)) > 0
            && self.swarm_members(info_hash).await.is_ok_and(|all| all.iter().any(|peer| peer.seed))
    }
}
