//! What a leaf keeps telling each of its hubs: its log, its renewals, swarms and interests.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Bundle, Sealed};
use axep_net::link::{Link, LinkError};
use axep_proto::Name;
use axep_proto::log::{Log, Position};
use axep_proto::messages::{BATCH_BYTES, LogBatch, MAX_BATCH_ENTRIES, Refusal, RenewRequest, LeaseTerms};
use axep_proto::tracker::{Announcement, AnnouncedSwarms, Traffic};
use axep_proto::uplink::{UplinkAction, Uplink};
use axep_store::StoreError;
use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::publishing::{SyncState, new_log_id};
use super::{Overlay, OverlayError};
use crate::overlay::read_reply;

/// A hub may have the batches of many leaves to take in before this one.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Takes a hub off the list of standings when its link ends.
struct Listed<'a>(&'a Overlay, Name);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.outbox.sync_states.send_modify(|all| drop(all.remove(&self.1)));
    }
}

impl Overlay {
    /// Runs for as long as the link is of use.
    pub(super) async fn run_leaf_link(&self, link: &Link) -> LinkError {
        let Err(cause) = tokio::select! {
            ended = self.send_log(link) => ended,
            ended = self.send_swarms(link) => ended,
            ended = self.send_interests(link) => ended,
        };
        cause
    }

    async fn send_swarms(&self, link: &Link) -> Result<Infallible, LinkError> {
        let (mut swarms, mut announced) = (self.swarms.subscribe(), AnnouncedSwarms::default());
        let (mut traffic, mut moved) = (self.web.traffic.subscribe(), Traffic::default());
        loop {
            let totals = *traffic.borrow_and_update();
            let changed = Some(totals).filter(|totals| *totals != moved);
            let news =
                Announcement { traffic: changed, ..swarms.borrow_and_update().news(&mut announced) };
            if news != Announcement::default() {
                match request::<()>(link, Function::ANNOUNCE, cbor::encode(&news)).await {
                    Ok(()) => {}
                    Err(OverlayError::Link { cause, .. }) => return Err(cause),
                    Err(refused) => tracing::warn!("{refused}"),
                }
            }
            moved = totals;
            tokio::select! { _ = swarms.changed() => {}, _ = traffic.changed() => {} }
        }
    }

    async fn send_log(&self, link: &Link) -> Result<Infallible, LinkError> {
        self.log_is_whole().await;
        let listed = Listed(self, Name::from(&*link.member.name));
        let mut own_log = self.outbox.log.subscribe();
        let (mut uplink, mut log_id, mut backoff) = (Uplink::default(), 0, Backoff::default());
        loop {
            let log = *own_log.borrow_and_update();
            if std::mem::replace(&mut log_id, log.id) != log.id {
                uplink = Uplink::default();
            }
            let answer = match uplink.next(Instant::now(), log.position.seq) {
                UplinkAction::Open => self.open_lease(link, log).await.map(|terms| (None, terms)),
                UplinkAction::Send { after } => self.send_batch(link, log, after).await,
                UplinkAction::Renew { lease } => {
                    let payload = cbor::encode(&RenewRequest { lease });
                    request(link, Function::AX_RENEWLEASE, payload).await.map(|terms| (None, terms))
                }
                UplinkAction::Wait { until } => {
                    let rest = until.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
                    let _ = tokio::time::timeout(rest, own_log.changed()).await;
                    continue;
                }
            };
            let refusal = match answer {
                Ok(_) if own_log.borrow().id != log.id => continue,
                Ok((through, terms)) => {
                    if terms.refused > 0 {
                        tracing::warn!(
                            "{} is full for this leaf at {} records",
                            listed.1,
                            terms.quota
                        );
                    }
                    uplink.answered(Instant::now(), through, terms);
                    self.note_acknowledged(uplink.acknowledged().min(log.position.seq)).await;
                    backoff = Backoff::default();
                    None
                }
                Err(OverlayError::Link { cause, .. }) => return Err(cause),
                Err(OverlayError::Refused { refusal, .. }) if refusal.code == Refusal::NO_LEASE => {
                    uplink = Uplink::default();
                    None
                }
                Err(error) => Some(error.to_string()),
            };
            let sync_state = SyncState { uplink: uplink.clone(), refusal: refusal.clone() };
            self.outbox.sync_states.send_modify(|all| drop(all.insert(listed.1.clone(), sync_state)));
            if let Some(refusal) = refusal {
                tracing::warn!("{refusal}");
                let pause = backoff.fail(&mut rand::rng());
                tokio::time::sleep(pause).await;
            }
        }
    }

    async fn note_acknowledged(&self, seq: u64) {
        let further = |known: &mut u64| std::mem::replace(known, seq.max(*known)) < seq;
        if self.outbox.acknowledged.send_if_modified(further)
            && let Err(error) = self.store.acknowledge(seq).await
        {
            tracing::warn!("{error}");
        }
    }

    /// Learns where the hub stands. If that is a place this log has never been, the home was put
    /// back to an earlier state, and the log takes a new id so that every hub starts over.
    async fn open_lease(&self, link: &Link, log: Log) -> Result<LeaseTerms, OverlayError> {
        let empty = LogBatch { log: log.id, after: 0, more: false, records: Bundle::default() };
        let terms: LeaseTerms = request(link, Function::AX_INDEX, cbor::encode(&empty)).await?;
        if !self.has_been_at(terms.position).await? && self.outbox.log.borrow().id == log.id {
            // A home cannot change under a running node, so a second time it is the hub that errs.
            if self.outbox.renamed.swap(true, Ordering::Relaxed) {
                let cause = LinkError::Protocol("it holds entries that were never sent".into());
                return Err(OverlayError::link(&link.member.name)(cause));
            }
            tracing::warn!("{} knows a later state of this home; sending it all", link.member.name);
            let id = new_log_id();
            self.store.rename_log(&self.web.me, id).await?;
            self.outbox.log.send_modify(|log| log.id = id);
        }
        Ok(terms)
    }

    async fn has_been_at(&self, Position { seq, mark }: Position) -> Result<bool, StoreError> {
        let Some(before) = seq.checked_sub(1) else { return Ok(true) };
        let entries = self.store.log_entries(&self.web.me, before, 1, BATCH_BYTES).await?;
        Ok(entries.first().is_some_and(|(at, sealed)| (*at, sealed.mark()) == (seq, mark)))
    }

    /// Sends the next run of records, or of withdrawals, and gives the number of its last entry.
    async fn send_batch(
        &self,
        link: &Link,
        log: Log,
        after: u64,
    ) -> Result<(Option<u64>, LeaseTerms), OverlayError> {
        let mut entries =
            self.store.log_entries(&self.web.me, after, MAX_BATCH_ENTRIES, BATCH_BYTES).await?;
        let missing = || StoreError::Damaged(format!("the log breaks off at entry {after}"));
        let withdraws = entries.first().ok_or_else(missing)?.1.is_withdrawal();
        let same_kind = |(_, sealed): &&(u64, Sealed)| sealed.is_withdrawal() == withdraws;
        entries.truncate(entries.iter().take_while(same_kind).count());
        let through = entries.last().map(|(seq, _)| *seq);
        let more = through < Some(log.position.seq);
        let batch = LogBatch { log: log.id, after, more, records: Bundle(entries) };
        let function = if withdraws { Function::AX_UNPUBLISH } else { Function::AX_INDEX };
        Ok((through, request(link, function, cbor::encode(&batch)).await?))
    }
}

pub(super) async fn request<T: DeserializeOwned>(
    link: &Link,
    function: Function,
    payload: Bytes,
) -> Result<T, OverlayError> {
    let hub = &link.member.name;
    read_reply(
        hub,
        &link.request(function, payload, TIMEOUT).await.map_err(OverlayError::link(hub))?,
    )
}
