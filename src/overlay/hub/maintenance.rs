//! Drives [`SummaryMaintenance`], and lets callers wait until the index is up to date.

use std::sync::Arc;
use std::time::Instant;

use axep_core::tasks::{blocking, lock};
use axep_proto::hub::{
    IndexUpdate, MaintenanceAction, SummaryMaintenance, publisher_key, swarm_key,
};
use axep_proto::messages::Refusal;
use axep_proto::routing::SizedFilter;
use axep_store::collection::CollectionError;
use tokio::sync::watch;
use tokio::time::timeout_at;

use super::Hub;

/// Numbers the requests for an early round of maintenance, and tells when they are met.
#[derive(Default)]
pub struct Refreshes {
    requested: watch::Sender<u64>,
    last_round: watch::Sender<FinishedRound>,
}

#[derive(Default)]
struct FinishedRound {
    /// The last request that was made before the round began.
    request: u64,
    failure: Option<Refusal>,
}

impl Refreshes {
    /// Asks for a round without waiting for it, and returns the request's number.
    pub fn request(&self) -> u64 {
        let mut number = 0;
        self.requested.send_modify(|requested| {
            *requested += 1;
            number = *requested;
        });
        number
    }
}

impl Hub {
    /// Waits until everything in the database can be found.
    pub(super) async fn refresh(&self) -> Result<(), Refusal> {
        let number = self.refreshes.request();
        let mut rounds = self.refreshes.last_round.subscribe();
        let round =
            rounds.wait_for(|round| round.request >= number).await.map_err(Refusal::failed)?;
        round.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) async fn drive_maintenance(self: Arc<Self>, mut maintenance: SummaryMaintenance) {
        let mut requested = self.refreshes.requested.subscribe();
        loop {
            let request = *requested.borrow_and_update();
            let mut failure = None;
            if let Err(error) = self.run_maintenance_round(&mut maintenance).await {
                tracing::error!("the index is falling behind: {error}");
                maintenance.handle_failure(Instant::now());
                failure = Some(Refusal::failed(error));
            }
            self.refreshes.last_round.send_replace(FinishedRound { request, failure });
            let _ = timeout_at(maintenance.poll_timeout().into(), requested.changed()).await;
        }
    }

    pub(super) async fn run_maintenance_round(
        &self,
        maintenance: &mut SummaryMaintenance,
    ) -> Result<(), CollectionError> {
        let published = &self.parts.published;
        let own_log = *self.parts.own_log.borrow();
        maintenance.start_round(&lock(&self.leases), &self.parts.name, own_log);
        while let Some(action) = self.router.with(|router, now| maintenance.poll(now, router)) {
            match action {
                MaintenanceAction::UpdateIndex => {
                    let growth = published.catch_up(true).await?;
                    maintenance.handle_index_update(IndexUpdate {
                        keys: growth.keys,
                        removed: growth.removed,
                        remaining: published.count(),
                        is_rebuilt: growth.is_rebuilt,
                    });
                }
                MaintenanceAction::ReadFields => {
                    maintenance.handle_fields(published.field_names().await?)
                }
                MaintenanceAction::BuildFilter => {
                    let mut keys = published.keys().await?;
                    keys.extend(self.service_keys());
                    maintenance.handle_filter(blocking(move || SizedFilter::of(&keys)).await);
                }
                MaintenanceAction::AddServiceKeys => self.add_keys(self.service_keys()),
            }
        }
        Ok(())
    }

    /// The keys that stand for swarms, publishers, mail and restricted entries, and not for records.
    fn service_keys(&self) -> Vec<u64> {
        let mut keys = vec![publisher_key(&self.parts.name)];
        keys.extend(lock(&self.leases).iter().map(|(member, _)| publisher_key(member)));
        keys.extend(lock(&self.tracker).swarms().map(swarm_key));
        keys.extend(lock(&self.restricted_keys).keys());
        keys.extend(self.mail_keys());
        keys
    }
}
