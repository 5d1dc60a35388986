//! Drives an [`Uplink`], which keeps a leaf's log under a lease on one hub.
//!
//! The consumer-only build has it too, because that build may run the home of a leaf.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Bundle, SealedRecord};
use axep_net::link::{Link, LinkError};
use axep_proto::Name;
use axep_proto::log::{Log, Position};
use axep_proto::messages::{
    BATCH_BYTES, LeaseTerms, LogBatch, MAX_BATCH_ENTRIES, Refusal, RenewRequest,
};
use axep_proto::uplink::{Uplink, UplinkAction};
use axep_store::{Store, StoreError};
use tokio::sync::watch;

use super::leaf::request;
use super::own_log::new_log_id;
use super::{Overlay, OverlayError};

/// Removes a hub's sync state when its link ends.
struct SyncStateGuard<'a> {
    overlay: &'a Overlay,
    hub: Name,
}

impl Drop for SyncStateGuard<'_> {
    fn drop(&mut self) {
        self.overlay.outbox.sync_states.send_modify(|all| drop(all.remove(&self.hub)));
    }
}

/// How much of the log one linked hub has.
#[derive(Clone, Default)]
#[cfg_attr(not(feature = "full"), expect(dead_code, reason = "only publishing waits for hubs"))]
pub(super) struct SyncState {
    pub uplink: Uplink,
    /// Why the last request failed, if it was refused.
    pub refusal: Option<String>,
}

/// What the links to hubs share about sending the log.
pub(super) struct Outbox {
    pub sync_states: watch::Sender<BTreeMap<Name, SyncState>>,
    /// Whether the log has taken a new id in this run.
    renamed: AtomicBool,
    /// Whether the home is restored, and the hubs may hold entries that the log lacks.
    pub restored: watch::Sender<bool>,
}

impl Outbox {
    pub async fn open(store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            sync_states: watch::Sender::default(),
            renamed: AtomicBool::new(false),
            restored: watch::Sender::new(store.needs_restore_sync().await?),
        })
    }
}

impl Overlay {
    /// Waits until a restored log has recovered the entries that the hubs hold.
    pub async fn wait_for_complete_log(&self) {
        let _ = self.outbox.restored.subscribe().wait_for(|restored| !restored).await;
    }

    /// Sends the log to a hub and renews the lease, until the link fails.
    pub(super) async fn send_log(&self, link: &Link) -> Result<Infallible, LinkError> {
        self.wait_for_complete_log().await;
        let guard = SyncStateGuard { overlay: self, hub: Name::from(&*link.member.name) };
        let mut own_log = self.own_log.log.subscribe();
        let mut uplink = Uplink::default();
        let mut log_id = 0;
        let mut backoff = Backoff::default();
        loop {
            let log = *own_log.borrow_and_update();
            if std::mem::replace(&mut log_id, log.id) != log.id {
                uplink = Uplink::default();
            }
            let response = match uplink.poll(Instant::now(), log.position.seq) {
                UplinkAction::Open => self.open_lease(link, log).await.map(|terms| (None, terms)),
                UplinkAction::Send { after } => self.send_batch(link, log, after).await,
                UplinkAction::Renew { lease } => {
                    let payload = cbor::encode(&RenewRequest { lease });
                    request(link, Function::AX_RENEWLEASE, payload).await.map(|terms| (None, terms))
                }
                UplinkAction::Wait { until } => {
                    let wait = until.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
                    let _ = tokio::time::timeout(wait, own_log.changed()).await;
                    continue;
                }
            };
            let refusal = match response {
                Ok(_) if own_log.borrow().id != log.id => continue,
                Ok((through, terms)) => {
                    if terms.refused > 0 {
                        tracing::warn!(
                            "{} refused records: this leaf has reached its quota of {}",
                            guard.hub,
                            terms.quota
                        );
                    }
                    uplink.handle_response(Instant::now(), through, terms);
                    self.note_acknowledged(uplink.acknowledged().min(log.position.seq)).await;
                    backoff = Backoff::default();
                    None
                }
                Err(OverlayError::Link { cause, .. }) => return Err(cause),
                Err(OverlayError::Refused { refusal, .. }) if refusal.code == Refusal::NO_LEASE => {
                    tracing::info!("the hub has ended the lease; sending the log again");
                    uplink = Uplink::default();
                    None
                }
                Err(error) => Some(error.to_string()),
            };
            let sync_state = SyncState { uplink: uplink.clone(), refusal: refusal.clone() };
            self.outbox
                .sync_states
                .send_modify(|all| drop(all.insert(guard.hub.clone(), sync_state)));
            if let Some(refusal) = refusal {
                tracing::warn!("{refusal}");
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

    /// Asks the hub for its position. If this log has no such entry, the home was rolled back, and
    /// the log takes a new id so that every hub starts from the beginning.
    async fn open_lease(&self, link: &Link, log: Log) -> Result<LeaseTerms, OverlayError> {
        let empty = LogBatch { log: log.id, after: 0, more: false, records: Bundle::default() };
        let terms: LeaseTerms = request(link, Function::AX_INDEX, cbor::encode(&empty)).await?;
        if !self.log_contains(terms.position).await? && self.own_log.log.borrow().id == log.id {
            // A home cannot be rolled back under a running node, so the second time the hub is
            // wrong.
            if self.outbox.renamed.swap(true, Ordering::Relaxed) {
                let cause = LinkError::Protocol("it holds entries that were never sent".into());
                return Err(OverlayError::link(&link.member.name)(cause));
            }
            tracing::warn!(
                "{} has a later state of this log; sending the whole log again",
                link.member.name
            );
            let id = new_log_id();
            self.store.rename_log(&self.name, id).await?;
            self.own_log.log.send_modify(|log| log.id = id);
        }
        tracing::info!(
            seq = terms.position.seq,
            expires_in_ms = terms.expires_in_ms,
            "lease granted"
        );
        Ok(terms)
    }

    async fn log_contains(&self, Position { seq, mark }: Position) -> Result<bool, StoreError> {
        let Some(before) = seq.checked_sub(1) else { return Ok(true) };
        let entries = self.store.log_entries(&self.name, before, 1, BATCH_BYTES).await?;
        Ok(entries.first().is_some_and(|(at, sealed)| (*at, sealed.fingerprint()) == (seq, mark)))
    }

    /// Sends the next run of records, or of withdrawals, and gives the number of its last entry.
    async fn send_batch(
        &self,
        link: &Link,
        log: Log,
        after: u64,
    ) -> Result<(Option<u64>, LeaseTerms), OverlayError> {
        let mut entries =
            self.store.log_entries(&self.name, after, MAX_BATCH_ENTRIES, BATCH_BYTES).await?;
        let missing = || StoreError::Damaged(format!("the log has no entry after {after}"));
        let withdraws = entries.first().ok_or_else(missing)?.1.is_withdrawal();
        let same_kind = |(_, sealed): &&(u64, SealedRecord)| sealed.is_withdrawal() == withdraws;
        entries.truncate(entries.iter().take_while(same_kind).count());
        let through = entries.last().map(|(seq, _)| *seq);
        let more = through < Some(log.position.seq);
        let batch = LogBatch { log: log.id, after, more, records: Bundle(entries) };
        let function = if withdraws { Function::AX_UNPUBLISH } else { Function::AX_INDEX };
        Ok((through, request(link, function, cbor::encode(&batch)).await?))
    }
}
