//! Drives an [`Uplink`], which keeps this member's log under a lease on one hub.
//!
//! The consumer-only build has it too, because that build may run the home of a leaf.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::Bundle;
use axep_net::link::LinkError;
use axep_proto::Name;
use axep_proto::log::Log;
use axep_proto::messages::{
    BATCH_BYTES, LeaseTerms, LogBatch, LogCopy, MAX_BATCH_ENTRIES, Refusal, RenewRequest,
};
use axep_proto::uplink::{Run, Uplink, UplinkAction};
use axep_store::StoreError;

use super::leaf::request;
use super::session::LinkPeer;
use super::{Overlay, OverlayError};

/// Removes a hub's sync state when its link ends.
struct SyncStateGuard<'a> {
    overlay: &'a Overlay,
    hub: &'a Name,
}

impl SyncStateGuard<'_> {
    fn set(&self, state: &SyncState) {
        self.overlay
            .sync_states
            .send_modify(|all| drop(all.insert(self.hub.clone(), state.clone())));
    }
}

impl Drop for SyncStateGuard<'_> {
    fn drop(&mut self) {
        self.overlay.sync_states.send_modify(|all| drop(all.remove(self.hub)));
    }
}

/// How much of the log one linked hub has.
#[derive(Clone, Default)]
pub(super) struct SyncState {
    pub uplink: Uplink,
    /// Why the last request failed, if it was refused.
    pub refusal: Option<String>,
    /// The last entry that the hub cannot list, with the features that it lacks for that.
    pub unsupported: Option<(u64, Vec<String>)>,
}

impl SyncState {
    /// Says which features the hub lacks, if some entry has needed them.
    pub fn missing_features(&self, hub: &str) -> Option<String> {
        let features = self.unsupported.as_ref()?.1.join(", ");
        Some(format!(
            "{hub} cannot list records that need {features}: have its operator upgrade it"
        ))
    }
}

impl Overlay {
    /// Sends the log to a hub and renews the lease, until the link fails.
    pub(super) async fn send_log(&self, hub: &LinkPeer) -> Result<Infallible, LinkError> {
        let guard = SyncStateGuard { overlay: self, hub: &hub.name };
        let mut own_log = self.own_log.log.subscribe();
        let mut state = SyncState::default();
        let mut backoff = Backoff::default();
        guard.set(&state);
        self.recovery.check().await;
        loop {
            guard.set(&state);
            self.recovery.wait_until_checked().await;
            let log = *own_log.borrow_and_update();
            let outcome = match state.uplink.poll(Instant::now(), log.position.seq) {
                UplinkAction::Open => self.open_lease(hub, log, &mut state).await,
                UplinkAction::Send { after } => self.send_batch(hub, log, after, &mut state).await,
                UplinkAction::Renew { lease } => {
                    let payload = cbor::encode(&RenewRequest { lease });
                    let terms = request(&hub.link, Function::AX_RENEWLEASE, payload).await;
                    terms.map(|terms| state.uplink.handle_response(Instant::now(), None, terms))
                }
                UplinkAction::Wait { until } => {
                    let wait = until.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
                    let _ = tokio::time::timeout(wait, own_log.changed()).await;
                    continue;
                }
            };
            state.refusal = match outcome {
                Ok(()) => None,
                Err(OverlayError::Link { cause, .. }) => return Err(cause),
                Err(OverlayError::Refused { refusal, .. }) if refusal.code == Refusal::NO_LEASE => {
                    tracing::info!("the hub has ended the lease; sending the log again");
                    state.uplink = Uplink::default();
                    continue;
                }
                Err(error) => Some(error.to_string()),
            };
            if state.uplink.acknowledged() > own_log.borrow().position.seq {
                // The hub has got entries from elsewhere. Opening the lease again compares the logs.
                state.uplink = Uplink::default();
            }
            self.note_acknowledged(state.uplink.acknowledged()).await;
            if state.refusal.is_none() && state.uplink.is_open() {
                backoff = Backoff::default();
            } else {
                guard.set(&state);
                state.refusal.iter().for_each(|refusal| tracing::warn!("{refusal}"));
                let pause = backoff.next_delay(&mut rand::rng());
                tokio::time::sleep(pause).await;
            }
        }
    }

    async fn note_acknowledged(&self, seq: u64) {
        let further = |known: &mut u64| std::mem::replace(known, seq.max(*known)) < seq;
        if self.own_log.acknowledged.send_if_modified(further)
            && let Err(error) = self.store.acknowledge(seq).await
        {
            tracing::warn!("{error}");
        }
    }

    /// Asks the hub for its position. If this log has no such entry, the uplink stays closed until
    /// the hub's copy has been merged.
    async fn open_lease(
        &self,
        hub: &LinkPeer,
        log: Log,
        state: &mut SyncState,
    ) -> Result<(), OverlayError> {
        let empty = LogBatch { log: log.id, after: 0, more: false, records: Bundle::default() };
        let terms: LeaseTerms =
            request(&hub.link, Function::AX_INDEX, cbor::encode(&empty)).await?;
        let LeaseTerms { position, expires_in_ms, .. } = terms;
        if self.store.entry_up_to(&self.name, position.seq).await? == position {
            state.uplink.handle_response(Instant::now(), None, terms);
        } else {
            let copy = LogCopy::at(hub.name.clone(), log.id, position);
            let own = *self.own_log.log.borrow();
            let Some(common) = self.recovery.with(|recovery, _| recovery.handle_fork(copy, own))
            else {
                tracing::info!(seq = position.seq, "the hub holds an entry that this log lacks");
                self.recovery.changed.notify_one();
                return Ok(());
            };
            state.uplink = Uplink::after_fork(Instant::now(), terms, common);
        }
        tracing::info!(seq = position.seq, expires_in_ms, "lease granted");
        Ok(())
    }

    /// Sends the next run of records, or of withdrawals.
    async fn send_batch(
        &self,
        hub: &LinkPeer,
        log: Log,
        after: u64,
        state: &mut SyncState,
    ) -> Result<(), OverlayError> {
        let mut entries =
            self.store.log_entries(&self.name, after, MAX_BATCH_ENTRIES, BATCH_BYTES).await?;
        // An append reaches the database a moment before it reaches `log`.
        entries.retain(|(seq, _)| *seq <= log.position.seq);
        let Some(Run { withdraws, through, records, unsupported }) =
            Run::first_of(entries, &hub.release).map_err(StoreError::damaged)?
        else {
            // The entries may just have been renumbered.
            let is_explained = *self.own_log.log.borrow() != log || self.is_recovering();
            let damaged = StoreError::damaged(format!("the log has no entry after {after}"));
            return if is_explained { Ok(()) } else { Err(damaged.into()) };
        };
        state.unsupported = unsupported.or(state.unsupported.take());
        let function = if withdraws { Function::AX_UNPUBLISH } else { Function::AX_INDEX };
        let batch = LogBatch {
            log: log.id,
            after: state.uplink.batch_follows(),
            more: through < log.position.seq,
            records: Bundle(records),
        };
        let terms: LeaseTerms = request(&hub.link, function, cbor::encode(&batch)).await?;
        if terms.refused > 0 {
            let LeaseTerms { quota, .. } = terms;
            tracing::warn!(
                "{} refused records: this member has reached its quota of {quota}",
                hub.name
            );
        }
        state.uplink.handle_response(Instant::now(), Some(through), terms);
        Ok(())
    }
}
