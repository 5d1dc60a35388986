//! Publishing: appends to this node's own log, and waits until a hub has what was appended.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axep_core::object::SignedRecord;
use axep_proto::Name;
use axep_proto::log::Log;
use axep_proto::messages::{LogCopy, Notice};
use axep_proto::recovery::Renumbering;
use axep_store::{HeldContent, LogAppend, LogOrigin, StoreError};
use tokio::time::timeout;

use super::log_sender::SyncState;
use super::own_log::Delivery;
use super::recovery::SharedRecovery;
use super::{Overlay, OverlayError};

/// After the first hub has a record, the second gets this long to have it too.
const SECOND_HUB_WAIT: Duration = Duration::from_millis(500);

/// How long a hub waits for its first replica to have a retraction.
const RETRACTION_WAIT: Duration = Duration::from_secs(5);

/// Publishing stops waiting for hubs that have accepted nothing for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);

impl SyncState {
    fn cannot_list(&self, seq: u64) -> bool {
        self.unsupported.as_ref().is_some_and(|(unsupported, _)| *unsupported == seq)
    }

    /// Whether entry `seq` can be found on the hub.
    fn has(&self, seq: u64) -> bool {
        self.uplink.has(seq) && !self.cannot_list(seq)
    }

    fn refusal(&self, hub: &str, seq: u64) -> Option<String> {
        if self.cannot_list(seq) {
            return self.missing_features(hub);
        }
        let quota = self.uplink.over_quota(seq).map(|quota| {
            format!(
                "{hub} holds at most {quota} records for one leaf: withdraw some, or have its \
                 operator raise limits.records_per_leaf"
            )
        });
        quota.or(self.refusal.clone())
    }
}

impl Overlay {
    /// Appends records to the node's log, together with the content that they name. Calls must not
    /// overlap or be cancelled.
    pub async fn append(
        &self,
        records: Vec<SignedRecord>,
        contents: &[HeldContent],
    ) -> Result<(), OverlayError> {
        let Log { id, position, .. } = *self.own_log.log.borrow();
        let entries: Vec<_> = (position.seq + 1..).zip(records).collect();
        if let Some(hub) = self.as_hub() {
            hub.mark_restricted(id, &entries);
        }
        let batch = LogAppend {
            member: &self.name,
            log: id,
            origin: LogOrigin::Own,
            after: position.seq,
            entries: &entries,
            quota: u64::MAX,
            contents,
        };
        let appended = self.store.append(batch).await?.log;
        if let Some((seq, _)) = entries.iter().rfind(|(_, signed)| signed.record.is_retraction()) {
            self.own_log.last_retraction.store(*seq, Ordering::SeqCst);
        }
        self.own_log.log.send_replace(appended);
        Ok(())
    }

    /// This node's log, and its last entry that a hub has acknowledged.
    pub fn own_log(&self) -> (Log, u64) {
        (*self.own_log.log.borrow(), *self.own_log.acknowledged.borrow())
    }

    /// The state of the recovery of this node's log.
    pub fn recovery(&self) -> &SharedRecovery {
        &self.recovery
    }

    /// Notes which hubs a check has found to hold this node's log.
    pub fn note_copies(&self, copies: &[LogCopy]) {
        let id = self.own_log.log.borrow().id;
        let held = copies.iter().filter(|copy| copy.log == id && copy.whole > 0);
        let holders = held.filter_map(|copy| copy.hub.clone()).collect();
        self.replicas.send_modify(|replicas| replicas.holders = holders);
    }

    /// Notes that a check has found another copy of this home to be running.
    pub fn note_duplicate(&self) {
        self.notices.receive(Notice::DUPLICATE);
    }

    /// Moves the last entries above every number that a lost branch of the log can have used. Calls
    /// must not overlap with [`Self::append`].
    pub async fn renumber_log(&self, plan: Renumbering) -> Result<(), StoreError> {
        let (log, acknowledged) = self.own_log();
        let head = log.position.seq;
        let mut keep_through = plan.keep_through.min(head.saturating_sub(1));
        if self.hub.is_none() {
            // No follower has seen the later entries, and they go on counting as pending.
            keep_through = keep_through.min(acknowledged);
        }
        let first_seq = plan.first_seq(head, chrono::Utc::now().timestamp_millis().max(0) as u64);
        // On a leaf, just the entries that move count as pending.
        let acknowledged =
            if self.hub.is_none() { first_seq - 1 } else { acknowledged.min(keep_through) };
        let renumbered =
            self.store.renumber_own_log(&self.name, keep_through, first_seq, acknowledged);
        if let Some(log) = renumbered.await? {
            self.own_log.acknowledged.send_replace(acknowledged);
            self.own_log.renumbered_to.store(first_seq, Ordering::SeqCst);
            self.own_log.log.send_replace(log);
        }
        Ok(())
    }

    /// Waits until the last entry of the log can be found, or it is clear that it cannot yet.
    pub async fn deliver(&self) -> Delivery {
        match self.refresh_index().await {
            Some(Ok(())) => return Delivery::Indexed { hubs: self.await_replicas().await },
            Some(Err(error)) => return Delivery::Refused { reason: error.to_string() },
            None => {}
        }
        let mut seq = self.own_log.log.borrow().position.seq;
        let mut sync_states = self.sync_states.subscribe();
        let mut second_hub_until = None;
        while self.await_hub().await.is_ok() {
            if self.own_log.renumbered_to.load(Ordering::SeqCst) > seq {
                seq = self.own_log.log.borrow().position.seq;
            }
            let linked = self.hubs();
            let mut hubs = Vec::new();
            let mut refusals = Vec::new();
            for (hub, sync_state) in sync_states.borrow_and_update().iter() {
                if sync_state.has(seq) {
                    hubs.push(hub.to_string());
                } else {
                    refusals.extend(sync_state.refusal(hub, seq));
                }
            }
            let now = tokio::time::Instant::now();
            let settled = hubs.len() + refusals.len() >= linked.len();
            if hubs.is_empty() {
                if settled && let Some(reason) = refusals.pop() {
                    return Delivery::Refused { reason };
                }
                if timeout(STALL_TIMEOUT, sync_states.changed()).await.is_err() {
                    break;
                }
            } else {
                let until = *second_hub_until.get_or_insert(now + SECOND_HUB_WAIT);
                if settled || tokio::time::timeout_at(until, sync_states.changed()).await.is_err() {
                    return Delivery::Indexed { hubs };
                }
            }
        }
        Delivery::Queued
    }

    /// Gives a hub's replicas a moment to get its last entry, and returns the hubs that have it.
    async fn await_replicas(&self) -> Vec<String> {
        let seq = self.own_log.log.borrow().position.seq;
        let retraction = self.own_log.last_retraction.load(Ordering::SeqCst);
        let is_settled = |seq, (hub, state): (&Name, &SyncState)| {
            state.has(seq) || state.refusal(hub, seq).is_some()
        };
        let mut sync_states = self.sync_states.subscribe();
        // A retraction that only this hub has would be undone by a rollback.
        let is_safe = |all: &BTreeMap<Name, SyncState>| {
            all.values().any(|state| state.has(retraction))
                || all.iter().all(|replica| is_settled(retraction, replica))
        };
        let _ = timeout(RETRACTION_WAIT, sync_states.wait_for(is_safe)).await;
        let everywhere =
            sync_states.wait_for(|all| all.iter().all(|replica| is_settled(seq, replica)));
        let _ = timeout(SECOND_HUB_WAIT, everywhere).await;
        let replicas = sync_states.borrow();
        let replicas = replicas.iter().filter(|(_, state)| seq > 0 && state.has(seq));
        [&self.name].into_iter().chain(replicas.map(|(hub, _)| hub)).map(Name::to_string).collect()
    }
}
