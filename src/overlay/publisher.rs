//! Publishing: appends to this node's own log, and waits until a hub has what was appended.

use std::time::Duration;

use axep_core::object::SignedRecord;
use axep_proto::log::Log;
use axep_store::{HeldContent, LogAppend, LogOrigin, StoreError};
use tokio::time::timeout;

use super::log_sender::SyncState;
use super::own_log::{Delivery, new_log_id};
use super::{Overlay, OverlayError};

/// After the first hub has a record, the second gets this long to have it too.
const SECOND_HUB_WAIT: Duration = Duration::from_millis(500);

/// Publishing stops waiting for hubs that have accepted nothing for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);

impl SyncState {
    fn refusal(&self, hub: &str, seq: u64) -> Option<String> {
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
        self.own_log.log.send_modify(|log| *log = Log { id: log.id, ..appended });
        Ok(())
    }

    /// Whether the log comes from a backup and has not been [released](Self::release_log) since.
    pub fn log_may_lack_entries(&self) -> bool {
        *self.outbox.restored.borrow()
    }

    /// Keeps a restored log from reusing the sequence numbers of entries that it has lost. A leaf's
    /// log gets a new id. A hub's keeps its id, by which other hubs follow what they have borrowed,
    /// and its numbers jump to the milliseconds since 1970.
    pub async fn renumber_log(&self) -> Result<(), StoreError> {
        let last = self.own_log.log.borrow().position.seq;
        if self.hub.is_some() && last > 0 {
            let seq = last.max(chrono::Utc::now().timestamp_millis().max(0) as u64);
            self.store.renumber_last(&self.name, seq).await?;
            self.own_log.log.send_modify(|log| log.position.seq = seq);
        } else {
            let id = new_log_id();
            self.store.rename_log(&self.name, id).await?;
            self.own_log.log.send_modify(|log| log.id = id);
        }
        Ok(())
    }

    /// Notes that a restored log has all that the hubs hold of it, and lets them have it.
    pub async fn release_log(&self) -> Result<(), StoreError> {
        self.store.finish_restore_sync().await?;
        self.outbox.restored.send_replace(false);
        Ok(())
    }

    /// Waits until the last entry of the log can be found, or it is clear that it cannot yet.
    pub async fn deliver(&self) -> Delivery {
        match self.refresh_index().await {
            Some(Ok(())) => return Delivery::Indexed { hubs: vec![self.name.to_string()] },
            Some(Err(error)) => return Delivery::Refused { reason: error.to_string() },
            None => {}
        }
        let seq = self.own_log.log.borrow().position.seq;
        let mut sync_states = self.outbox.sync_states.subscribe();
        let mut second_hub_until = None;
        while self.await_hub().await.is_ok() {
            let linked = self.hubs();
            let mut hubs = Vec::new();
            let mut refusals = Vec::new();
            for (hub, sync_state) in sync_states.borrow_and_update().iter() {
                if sync_state.uplink.has(seq) {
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
}
