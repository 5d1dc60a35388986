//! Looks after the requests that have no answer: counts them, and ends those whose object has gone.

use std::sync::atomic::Ordering;
use std::time::Duration;

use axep_core::object::Denial;
use axep_store::LedgerFilter;
use tokio::time::sleep;

use super::buyer::note_declined;
use super::{LicenceRequest, Licensing, RequestState};
use crate::error::Error;

/// The pause between two rounds while the ledger or the records keep changing.
const ROUND_PAUSE: Duration = Duration::from_millis(200);

/// The pause after a round has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

impl Licensing {
    /// The number of requests that wait for this member's answer.
    pub fn unanswered(&self) -> u64 {
        self.unanswered.load(Ordering::Relaxed)
    }

    /// Runs for as long as the node does.
    pub async fn watch_pending_requests(self) {
        let mut ledger = self.store.watch_ledger();
        let mut records = self.store.watch_records();
        let mut bulletins = self.overlay.bulletins().watch();
        loop {
            ledger.mark_unchanged();
            records.mark_unchanged();
            bulletins.mark_unchanged();
            let has_pending = match self.check_pending_requests().await {
                Ok(has_pending) => has_pending,
                Err(error) => {
                    tracing::debug!(%error, "cannot check the pending requests");
                    sleep(RETRY_DELAY).await;
                    continue;
                }
            };
            sleep(ROUND_PAUSE).await;
            tokio::select! {
                _ = ledger.changed() => {}
                _ = records.changed(), if has_pending => {}
                _ = bulletins.changed(), if has_pending => {}
            }
        }
    }

    /// Returns whether any request was pending.
    async fn check_pending_requests(&self) -> Result<bool, Error> {
        let pending = self.store.ledger::<LicenceRequest>(LedgerFilter::PENDING).await?;
        let incoming =
            Vec::from_iter(pending.iter().filter(|it| it.incoming).map(LicenceRequest::object));
        self.unanswered.store(incoming.len() as u64, Ordering::Relaxed);
        // A buyer's news of a withdrawal may be out of date, so that is left to the publisher.
        let removals = self.store.removals(&incoming).await?;
        for request in &pending {
            let object = request.object();
            let takedown = self.overlay.bulletins().takedown(&object).map(|_| Denial::TakenDown);
            if let Some(removal) = takedown.as_ref().or(removals.get(&object)) {
                self.end_request(request, removal.to_string()).await?;
            }
        }
        Ok(!pending.is_empty())
    }

    async fn end_request(&self, request: &LicenceRequest, reason: String) -> Result<(), Error> {
        let mut change = self.mail.begin().await;
        let current = self.store.ledger_entry::<LicenceRequest>(&request.id, request.other_party());
        if let Some(request) = current.await?.filter(|it| it.state == RequestState::Pending) {
            if request.incoming {
                request.tell_declined(reason.clone(), &mut change);
            }
            note_declined(request, reason, &mut change);
        }
        change.commit().await
    }
}
