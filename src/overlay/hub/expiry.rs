//! Drives [`LeaseExpiry`].

use std::sync::Arc;
use std::time::Instant;

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use axep_proto::hub::{EndReason, ExpiryAction, LeaseExpiry, may_be_tracked};
use axep_proto::messages::Refusal;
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
                        Ok(mut swarms) => {
                            swarms.retain(|(_, info_hash)| {
                                self.router.with(|router, _| may_be_tracked(router, info_hash))
                            });
                            expiry.handle_swarms(swarms);
                        }
                        Err(error) => {
                            expiry.handle_result(Instant::now(), Err(Refusal::failed(error)))
                        }
                    }
                }
                Some(ExpiryAction::FindSeed { member, record, info_hash }) => {
                    lookups.push(async move { (member, record, hub.has_seed(info_hash).await) });
                }
                Some(ExpiryAction::EndLease { member, spared }) => {
                    let ended = self
                        .write(&member, LogWrite::End { reason: EndReason::Expired, spared })
                        .await;
                    expiry.handle_result(Instant::now(), ended);
                }
                None => tokio::select! {
                    Some((member, record, has_seed)) = lookups.next() => {
                        expiry.handle_lookup(&member, record, has_seed);
                    }
                    () = sleep_until(expiry.poll_timeout().into()) => {}
                },
            }
        }
    }

    async fn has_seed(&self, info_hash: InfoHash) -> bool {
        self.swarm_members(info_hash).await.is_ok_and(|all| all.iter().any(|peer| peer.seed))
    }
}
