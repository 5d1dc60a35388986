//! Verifies and stores other members' logs.
//!
//! A single task does all the writing, so a lease cannot end in the middle of a batch.

use std::sync::Arc;
use std::time::Instant;

use axep_certs::Trust;
use axep_core::object::{SignedRecord, Verifier};
use axep_core::tasks::{blocking, cores, in_parallel, lock};
use axep_proto::Name;
use axep_proto::holding::Holding;
use axep_proto::hub::{BatchOrigin, BatchPlan, BorrowKind, EndReason, publisher_key};
use axep_proto::messages::{
    Cursor, LeaseTerms, LogBatch, MAX_BATCH_BYTES, MAX_BATCH_ENTRIES, Refusal, read_request,
};
use axep_store::{LogAppend, LogOrigin};
use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tracing::{Instrument, info_span};

use super::Hub;

/// How many batches may be in verification or waiting to be written. Further leaves are queued.
pub const MAX_QUEUED_WRITES: usize = 8;

/// Checking fewer signatures than this is quicker than starting a thread.
const RECORDS_PER_THREAD: usize = 64;

/// A batch whose records have been verified.
pub struct VerifiedBatch {
    log: u64,
    after: u64,
    more: bool,
    entries: Vec<(u64, SignedRecord)>,
}

impl VerifiedBatch {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Its last entry, and whether more follow.
    pub fn end(&self) -> (Cursor, bool) {
        let seq = self.entries.last().map_or(self.after, |(seq, _)| *seq);
        (Cursor { log: self.log, seq }, self.more)
    }

    /// Whether a signer has been revoked while the batch waited.
    fn is_revoked(&self, trust: &Trust) -> bool {
        let mut runs = self.entries.chunk_by(|(_, a), (_, b)| a.sealed.signer == b.sealed.signer);
        runs.any(|run| {
            run[0].1.sealed.signer.member().is_ok_and(|signer| trust.is_revoked(&signer))
        })
    }
}

/// A change to what is held of one publisher's log.
pub enum LogWrite {
    /// Stores a batch of a log under its lease.
    Append { batch: VerifiedBatch, origin: BatchOrigin },
    /// Stores some of another hub's own records.
    Borrow { batch: VerifiedBatch, kind: BorrowKind },
    /// Stores retractions that another hub has.
    Retractions(VerifiedBatch),
    /// Drops all records but the `spared` ones, if `reason` still applies.
    End { reason: EndReason, spared: Vec<u64> },
}

/// It has terms if the leaf itself has sent a batch.
type WriteResult = Result<Option<LeaseTerms>, Refusal>;

/// A write on its way to the writing task.
pub struct QueuedWrite {
    member: Name,
    write: LogWrite,
    done: oneshot::Sender<WriteResult>,
}

fn stopping<E>(_: E) -> Refusal {
    Refusal::failed("the hub is stopping")
}

fn verify(verifier: &Verifier, member: &str, body: &[u8]) -> Result<VerifiedBatch, Refusal> {
    if body.len() > MAX_BATCH_BYTES {
        return Err(Refusal::invalid(format!("a batch has at most {MAX_BATCH_BYTES} bytes")));
    }
    let LogBatch { log, after, more, records } = read_request(body)?;
    if records.0.len() > MAX_BATCH_ENTRIES || log == 0 {
        return Err(Refusal::invalid(format!(
            "a batch has a log and at most {MAX_BATCH_ENTRIES} records"
        )));
    }
    let mut last = after;
    for &(seq, _) in &records.0 {
        if seq <= std::mem::replace(&mut last, seq) || seq > Holding::MAX_SEQ {
            return Err(Refusal::invalid(format!("entry {seq} is out of order")));
        }
    }
    let check = |(seq, sealed)| {
        // The store hides a record of a later release, which then does not block the log.
        let signed = verifier
            .verify_any_release(sealed)
            .map_err(|e| Refusal::invalid(format!("entry {seq}: {e}")))?;
        if signed.record.member != member {
            let why = format!("entry {seq} is not a record of {member}");
            return Err(Refusal::new(Refusal::FORBIDDEN, why));
        }
        Ok((seq, signed))
    };
    let threads = cores().min(records.0.len() / RECORDS_PER_THREAD);
    Ok(VerifiedBatch { log, after, more, entries: in_parallel(threads, records.0, check)? })
}

impl Hub {
    /// Accepts a leaf's own batch. Unless more follows, it can be found when this returns.
    pub(super) async fn index(&self, member: &Name, body: Bytes) -> Result<LeaseTerms, Refusal> {
        let terms = self.accept_batch(member, body, BatchOrigin::Leaf).await?;
        terms.ok_or_else(|| Refusal::failed("no lease was made"))
    }

    /// Verifies and stores a batch of a leaf's log.
    pub(super) async fn accept_batch(
        &self,
        member: &Name,
        body: Bytes,
        origin: BatchOrigin,
    ) -> WriteResult {
        let slot = self.writes.reserve().await.map_err(stopping)?;
        let batch = self.verify_batch(member, body).await?;
        // An empty batch only asks for the state of the lease.
        let waits_for_index = !batch.more && !batch.is_empty();
        let (done, result) = oneshot::channel();
        slot.send(QueuedWrite {
            member: member.clone(),
            write: LogWrite::Append { batch, origin },
            done,
        });
        let terms = result.await.map_err(stopping)??;
        if waits_for_index {
            self.refresh().await?;
        }
        Ok(terms)
    }

    pub(super) async fn verify_batch(
        &self,
        member: &Name,
        body: Bytes,
    ) -> Result<VerifiedBatch, Refusal> {
        let verifier = self.parts.verifier.clone();
        let member = member.clone();
        blocking(move || verify(&verifier, &member, &body)).await
    }

    /// Queues a write and waits until it is done.
    pub(super) async fn write(&self, member: &Name, write: LogWrite) -> Result<(), Refusal> {
        let (done, result) = oneshot::channel();
        self.writes
            .send(QueuedWrite { member: member.clone(), write, done })
            .await
            .map_err(stopping)?;
        result.await.map_err(stopping)?.map(drop)
    }

    /// The one task that writes other members' logs.
    pub(super) async fn write_logs(self: Arc<Self>, mut queue: mpsc::Receiver<QueuedWrite>) {
        let mut lists = self.parts.verifier.trust().changes();
        loop {
            let queued = tokio::select! {
                // A revoked key's log has to be gone before its name's next key writes one.
                biased;
                list = lists.next() => {
                    self.drop_revoked_logs(list).await;
                    continue;
                }
                queued = queue.recv() => queued,
            };
            let Some(QueuedWrite { member, write, done }) = queued else { return };
            let span = info_span!("lease", %member);
            let _ = done.send(self.apply(&member, write).instrument(span).await);
        }
    }

    async fn apply(&self, member: &Name, write: LogWrite) -> WriteResult {
        match write {
            LogWrite::Append { batch, .. }
            | LogWrite::Borrow { batch, .. }
            | LogWrite::Retractions(batch)
                if batch.is_revoked(self.parts.verifier.trust()) =>
            {
                Err(Refusal::new(Refusal::FORBIDDEN, format!("{member} has been revoked")))
            }
            LogWrite::Append { batch, origin } => self.append(member, batch, origin).await,
            LogWrite::Borrow { batch, kind } => {
                self.append_borrowed(member, batch, kind).await.map(|()| None)
            }
            LogWrite::Retractions(batch) => {
                self.merge_retractions(member, batch).await.map(|()| None)
            }
            LogWrite::End { reason, spared } => {
                self.end_lease(member, reason, &spared).await.map(|()| None)
            }
        }
    }

    async fn append(
        &self,
        member: &Name,
        batch: VerifiedBatch,
        origin: BatchOrigin,
    ) -> WriteResult {
        let unused_id = rand::random();
        let plan = match origin {
            BatchOrigin::Leaf => lock(&self.leases).handle_leaf_batch(
                Instant::now(),
                member,
                batch.log,
                batch.is_empty(),
                unused_id,
            ),
            BatchOrigin::Hub => lock(&self.leases).handle_hub_batch(member, batch.log),
        };
        let lease_id = match plan {
            BatchPlan::Append(lease_id) => lease_id,
            BatchPlan::Renewed(terms) => return Ok(Some(terms)),
            BatchPlan::Ignore => return Ok(None),
        };
        self.mark_restricted(batch.log, &batch.entries);
        let append = LogAppend {
            member,
            log: batch.log,
            origin: LogOrigin::Leased(lease_id),
            after: batch.after,
            entries: &batch.entries,
            quota: self.parts.settings.records_per_leaf,
            contents: &[],
        };
        let intake = self.parts.store.append(append).await.map_err(Refusal::failed)?;
        tracing::debug!(
            ?origin,
            seq = intake.log.position.seq,
            refused = intake.refused,
            "stored a batch"
        );
        let terms =
            lock(&self.leases).handle_appended(Instant::now(), member, lease_id, origin, intake);
        if lease_id == unused_id {
            self.add_keys([publisher_key(member)]);
        }
        Ok(terms)
    }

    async fn append_borrowed(
        &self,
        lender: &Name,
        batch: VerifiedBatch,
        kind: BorrowKind,
    ) -> Result<(), Refusal> {
        if lock(&self.leases).get(lender).is_some_and(|lease| lease.id.is_some()) {
            // This hub is a replica, and gets the whole log.
            return Ok(());
        }
        let VerifiedBatch { log, mut entries, .. } = batch;
        let store = &self.parts.store;
        let last_seq = entries.last().map_or(0, |(seq, _)| *seq);
        let as_of = lock(&self.leases).borrowed_as_of(lender, log, last_seq, kind);
        if kind == BorrowKind::Update {
            let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
            let held = store.newest(lender, &axoids).await.map_err(Refusal::failed)?;
            entries.retain(|(_, signed)| held.contains_key(&signed.record.axoid));
        }
        let append = LogAppend {
            member: lender,
            log,
            origin: LogOrigin::Borrowed { as_of },
            after: u64::MAX,
            entries: &entries,
            quota: self.parts.settings.records_per_leaf,
            contents: &[],
        };
        let intake = store.append(append).await.map_err(Refusal::failed)?;
        lock(&self.leases).hold(Instant::now(), lender, None, intake.log);
        self.add_keys([publisher_key(lender)]);
        self.refreshes.request();
        Ok(())
    }

    async fn merge_retractions(&self, member: &Name, batch: VerifiedBatch) -> Result<(), Refusal> {
        let records = Vec::from_iter(batch.entries.into_iter().map(|(_, signed)| signed));
        let quota = self.parts.settings.records_per_leaf;
        let merged = self.parts.store.merge_retractions(member, &records, quota).await;
        if let Some(log) = merged.map_err(Refusal::failed)? {
            tracing::debug!(records = records.len(), "stored retractions from another hub");
            lock(&self.leases).handle_retractions(member, log);
            self.refreshes.request();
        }
        Ok(())
    }

    async fn end_lease(
        &self,
        member: &Name,
        reason: EndReason,
        spared: &[u64],
    ) -> Result<(), Refusal> {
        let Some(lease) = lock(&self.leases).begin_end(Instant::now(), member, reason) else {
            return Ok(());
        };
        // The leaf's next batch is queued behind this write.
        let remaining = self.parts.store.end_lease(member, spared).await;
        lock(&self.leases).finish_end(
            Instant::now(),
            member,
            lease,
            remaining.as_ref().ok().copied(),
        );
        remaining.map_err(Refusal::failed)?;
        self.refreshes.request();
        Ok(())
    }
}
