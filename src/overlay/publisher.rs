//! The node's own log: appending to it, and waiting until a hub has what was appended.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use axep_core::object::SignedRecord;
use axep_proto::Name;
use axep_proto::log::Log;
use axep_proto::uplink::Uplink;
use axep_store::{Append, HeldContent, Keeping, Store, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::timeout;

use super::{Overlay, OverlayError};

/// After the first hub has a record, the second gets this long to have it too.
const SECOND_HUB: Duration = Duration::from_millis(500);

/// Hubs that have taken nothing for this long are not waited for.
const STALLED: Duration = Duration::from_secs(15);

/// Whether the network has a record yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "state", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Delivery {
    /// It can be found.
    Indexed {
        /// The hubs that hold it.
        hubs: Vec<String>,
    },
    /// No hub has answered. It is sent as soon as one does.
    Queued,
    /// The hubs will not take it for now. It is offered again.
    Refused {
        /// What they said.
        reason: String,
    },
}

/// Where the log stands on one linked hub.
#[derive(Clone, Default)]
pub(super) struct SyncState {
    pub uplink: Uplink,
    /// Why the last request failed, if it was refused.
    pub refusal: Option<String>,
}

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

pub(super) struct Outbox {
    pub log: watch::Sender<Log>,
    pub sync_states: watch::Sender<BTreeMap<Name, SyncState>>,
    /// The last entry that any hub has ever acknowledged.
    pub acknowledged: watch::Sender<u64>,
    /// Whether the log has taken a new id in this run.
    pub renamed: AtomicBool,
    /// Whether the home is restored, and the hubs may hold entries that the log lacks.
    pub restored: watch::Sender<bool>,
}

impl Outbox {
    pub async fn open(store: &Store, me: &str) -> Result<Self, StoreError> {
        let stored = store.logs().await?.into_iter().find(|(member, ..)| member == me);
        let log = stored.map_or(Log { id: new_log_id(), ..Log::default() }, |(_, log, _)| log);
        Ok(Self {
            log: watch::Sender::new(log),
            sync_states: watch::Sender::default(),
            acknowledged: watch::Sender::new(store.acknowledged().await?),
            renamed: AtomicBool::new(false),
            restored: watch::Sender::new(store.is_restored().await?),
        })
    }
}

/// Never 0, which stands for no log.
pub(super) fn new_log_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}

impl Overlay {
    /// Appends records to the node's log, together with the content that they name. Callers take
    /// turns, and let each call run to its end.
    pub async fn append(
        &self,
        records: Vec<SignedRecord>,
        contents: &[HeldContent],
    ) -> Result<(), OverlayError> {
        let Log { id, position, .. } = *self.outbox.log.borrow();
        let entries: Vec<_> = (position.seq + 1..).zip(records).collect();
        self.hub.iter().for_each(|hub| hub.mark_restricted(id, &entries));
        let batch = Append {
            member: &self.web.me,
            log: id,
            keeping: Keeping::Own,
            after: position.seq,
            entries: &entries,
            quota: u64::MAX,
            contents,
        };
        let appended = self.store.append(batch).await?.log;
        self.outbox.log.send_modify(|log| *log = Log { id: log.id, ..appended });
        Ok(())
    }

    /// Whether the log comes from a backup and has not been [released](Self::release_log) since.
    pub fn log_may_lack_entries(&self) -> bool {
        *self.outbox.restored.borrow()
    }

    /// Waits until that is no longer so.
    pub async fn log_is_whole(&self) {
        let _ = self.outbox.restored.subscribe().wait_for(|restored| !restored).await;
    }

    /// Keeps a restored log from using numbers by which others know the entries that it has lost.
    /// A leaf's gets a new id. Hubs follow what they have borrowed from a hub by the id of its log,
    /// so that stays, and its numbers leap to the milliseconds since 1970.
    pub async fn renumber_log(&self) -> Result<(), StoreError> {
        let last = self.outbox.log.borrow().position.seq;
        if self.hub.is_some() && last > 0 {
            let seq = last.max(chrono::Utc::now().timestamp_millis().max(0) as u64);
            self.store.renumber_last(&self.web.me, seq).await?;
            self.outbox.log.send_modify(|log| log.position.seq = seq);
        } else {
            let id = new_log_id();
            self.store.rename_log(&self.web.me, id).await?;
            self.outbox.log.send_modify(|log| log.id = id);
        }
        Ok(())
    }

    /// Notes that a restored log has all that the hubs hold of it, and lets them have it.
    pub async fn release_log(&self) -> Result<(), StoreError> {
        self.store.note_recalled().await?;
        self.outbox.restored.send_replace(false);
        Ok(())
    }

    /// How many objects this node has published, and how many entries no hub has acknowledged.
    pub fn published(&self) -> (u64, u64) {
        let log = *self.outbox.log.borrow();
        let pending = log.position.seq.saturating_sub(*self.outbox.acknowledged.borrow());
        (log.live, if self.hub.is_some() { 0 } else { pending })
    }

    /// On a hub, which keeps the index of AXDBOUT itself: waits until that is up to date.
    pub async fn refresh_index(&self) -> Option<Result<(), OverlayError>> {
        let refreshed = self.hub.as_ref()?.refresh().await;
        Some(
            refreshed.map_err(|refusal| OverlayError::Refused {
                peer: self.web.me.to_string(),
                refusal,
            }),
        )
    }

    /// Waits until the last entry of the log can be found, or it is clear that it cannot yet.
    pub async fn deliver(&self) -> Delivery {
        match self.refresh_index().await {
            Some(Ok(())) => return Delivery::Indexed { hubs: vec![self.web.me.to_string()] },
            Some(Err(error)) => return Delivery::Refused { reason: error.to_string() },
            None => {}
        }
        let seq = self.outbox.log.borrow().position.seq;
        let mut sync_states = self.outbox.sync_states.subscribe();
        let mut second_hub_until = None;
        while self.await_hub().await.is_ok() {
            let linked = self.hubs();
            let (mut hubs, mut refusals) = (Vec::new(), Vec::new());
            for (hub, sync_state) in sync_states.borrow_and_update().iter() {
                match sync_state.uplink.has(seq) {
                    true => hubs.push(hub.to_string()),
                    false => refusals.extend(sync_state.refusal(hub, seq)),
                }
            }
            let now = tokio::time::Instant::now();
            let settled = hubs.len() + refusals.len() >= linked.len();
            if hubs.is_empty() {
                if let (true, Some(reason)) = (settled, refusals.pop()) {
                    return Delivery::Refused { reason };
                }
                if timeout(STALLED, sync_states.changed()).await.is_err() {
                    break;
                }
            } else {
                let until = *second_hub_until.get_or_insert(now + SECOND_HUB);
                if settled || tokio::time::timeout_at(until, sync_states.changed()).await.is_err() {
                    return Delivery::Indexed { hubs };
                }
            }
        }
        Delivery::Queued
    }
}
