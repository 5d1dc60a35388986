//! Writing leaves' logs. One task does, so that a lease cannot end in the middle of a batch.

use std::sync::Arc;
use std::time::Instant;

use axep_certs::Trust;
use axep_core::object::{SignedRecord, Verifier};
use axep_core::tasks::{blocking, cores, in_parallel, lock};
use axep_proto::Name;
use axep_proto::messages::{
    LogBatch, MAX_BATCH_BYTES, MAX_BATCH_ENTRIES, Refusal, LeaseTerms, read_request,
};
use axep_proto::routing::Holding;
use axep_store::{Append, Keeping};
use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::{Hub, publisher_key};

/// Batches that are being verified or wait to be written. Further leaves wait their turn.
pub const WAITING_BATCHES: usize = 8;

/// Fewer signatures are checked sooner than a thread is worth starting.
const RECORDS_PER_THREAD: usize = 64;

/// A batch whose records have been verified.
pub struct Verified {
    log: u64,
    after: u64,
    more: bool,
    entries: Vec<(u64, SignedRecord)>,
}

impl Verified {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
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
pub enum Order {
    /// Take in a batch. If the leaf itself sent it, that starts or prolongs its lease.
    Write { batch: Verified, first_hand: bool },
    /// Take in a hub's own records: any if `new_objects`, else those of objects that are here.
    Borrow { batch: Verified, new_objects: bool },
    /// Drop all records but these, if the term is still over.
    Expire { spared: Vec<u64> },
    /// Drop all records, if the log is still at this outdated state.
    Discard(Holding),
}

type Outcome = Result<Option<LeaseTerms>, Refusal>;

/// An order on its way to the writing task.
pub struct Delivery {
    member: Name,
    order: Order,
    done: oneshot::Sender<Outcome>,
}

fn stopping<E>(_: E) -> Refusal {
    Refusal::failed("the hub is stopping")
}

pub fn verify(verifier: &Verifier, member: &str, body: &[u8]) -> Result<Verified, Refusal> {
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
        let signed =
            verifier.verify(sealed).map_err(|e| Refusal::invalid(format!("entry {seq}: {e}")))?;
        if signed.record.member != member {
            let why = format!("entry {seq} is not a record of {member}");
            return Err(Refusal::new(Refusal::FORBIDDEN, why));
        }
        Ok((seq, signed))
    };
    let threads = cores().min(records.0.len() / RECORDS_PER_THREAD);
    Ok(Verified { log, after, more, entries: in_parallel(threads, records.0, check)? })
}

impl Hub {
    /// Takes a leaf's batch. Unless more follows, it can be found when this returns.
    pub(super) async fn index(&self, member: &Name, body: Bytes) -> Result<LeaseTerms, Refusal> {
        self.take_in(member, body, true).await?.ok_or_else(|| Refusal::failed("no lease was made"))
    }

    pub(super) async fn take_in(&self, member: &Name, body: Bytes, first_hand: bool) -> Outcome {
        let place = self.deliveries.reserve().await.map_err(stopping)?;
        let (verifier, name) = (self.parts.verifier.clone(), member.clone());
        let batch = blocking(move || verify(&verifier, &name, &body)).await?;
        // An empty batch only asks where the lease stands.
        let awaited = !batch.more && !batch.entries.is_empty();
        let (done, written) = oneshot::channel();
        place.send(Delivery {
            member: member.clone(),
            order: Order::Write { batch, first_hand },
            done,
        });
        let terms = written.await.map_err(stopping)??;
        if awaited {
            self.refresh().await?;
        }
        Ok(terms)
    }

    pub(super) async fn order(&self, member: &Name, order: Order) -> Outcome {
        let (done, outcome) = oneshot::channel();
        self.deliveries
            .send(Delivery { member: member.clone(), order, done })
            .await
            .map_err(stopping)?;
        outcome.await.map_err(stopping)?
    }

    pub(super) async fn hold_leases(self: Arc<Self>, mut deliveries: mpsc::Receiver<Delivery>) {
        let trust = self.parts.verifier.trust();
        let mut lists = trust.changes();
        loop {
            let delivery = tokio::select! {
                // A revoked key's log has to be gone before its name's next key writes one.
                biased;
                list = lists.next() => {
                    self.drop_revoked_logs(list).await;
                    continue;
                }
                delivery = deliveries.recv() => delivery,
            };
            let Some(Delivery { member, order, done }) = delivery else { return };
            let held = lock(&self.leases).get(&member).copied();
            let _ = done.send(match order {
                Order::Write { batch, .. } | Order::Borrow { batch, .. }
                    if batch.is_revoked(trust) =>
                {
                    Err(Refusal::new(Refusal::FORBIDDEN, format!("{member} has been revoked")))
                }
                Order::Write { batch, first_hand } => self.write(&member, batch, first_hand).await,
                Order::Borrow { batch, new_objects } => {
                    self.write_borrowed(&member, batch, new_objects).await
                }
                Order::Expire { spared }
                    if held.is_some_and(|held| held.is_due(Instant::now())) =>
                {
                    self.end(&member, &spared).await
                }
                Order::Discard(outdated) if held.is_some_and(|held| held.holding() == outdated) => {
                    self.end(&member, &[]).await
                }
                Order::Expire { .. } | Order::Discard(_) => Ok(None),
            });
        }
    }

    async fn write(&self, member: &Name, batch: Verified, first_hand: bool) -> Outcome {
        let held = lock(&self.leases)
            .get(member)
            .filter(|held| held.log.id == batch.log)
            .and_then(|held| held.id);
        let lease = match held {
            Some(held) if first_hand && batch.entries.is_empty() => {
                return Ok(lock(&self.leases).renew(Instant::now(), member, held));
            }
            Some(held) => held,
            None if first_hand => rand::random(),
            None => return Ok(None),
        };
        self.mark_restricted(batch.log, &batch.entries);
        let append = Append {
            member,
            log: batch.log,
            keeping: Keeping::Leased(lease),
            after: batch.after,
            entries: &batch.entries,
            quota: self.parts.settings.records_per_leaf,
            contents: &[],
        };
        let intake = self.parts.store.append(append).await.map_err(Refusal::failed)?;
        if !first_hand {
            lock(&self.leases).handle_caught_up(member, intake.log);
            return Ok(None);
        }
        let terms = lock(&self.leases).grant(Instant::now(), member, lease, intake.log);
        if held.is_none() {
            self.add_keys([publisher_key(member)]);
        }
        Ok(Some(LeaseTerms { refused: intake.refused, ..terms }))
    }

    async fn write_borrowed(&self, lender: &Name, batch: Verified, new_objects: bool) -> Outcome {
        let Verified { log, mut entries, .. } = batch;
        let (store, last) = (&self.parts.store, entries.last().map_or(0, |(seq, _)| *seq));
        let held =
            lock(&self.leases).get(lender).map(|held| held.log).filter(|held| held.id == log);
        // A new record does not bring the others up to date.
        let as_of = held.filter(|_| new_objects).map_or(last, |held| held.ended_at);
        if !new_objects {
            let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
            let here = store.newest(lender, &axoids).await.map_err(Refusal::failed)?;
            entries.retain(|(_, signed)| here.contains_key(&signed.record.axoid));
        }
        let (keeping, quota) = (Keeping::Borrowed { as_of }, self.parts.settings.records_per_leaf);
        let append = Append {
            member: lender,
            log,
            keeping,
            after: u64::MAX,
            entries: &entries,
            quota,
            contents: &[],
        };
        let intake = store.append(append).await.map_err(Refusal::failed)?;
        lock(&self.leases).hold(Instant::now(), lender, None, intake.log);
        self.add_keys([publisher_key(lender)]);
        self.refreshes.request();
        Ok(None)
    }

    async fn end(&self, member: &Name, spared: &[u64]) -> Outcome {
        let before = lock(&self.leases).get(member).copied();
        // From here on a renewal fails, and the leaf's next batch waits its turn behind this.
        before.inspect(|before| lock(&self.leases).hold(Instant::now(), member, None, before.log));
        let ended = self.parts.store.end_lease(member, spared).await;
        let (id, log) = match (&ended, before) {
            (Ok(log), _) => (None, *log),
            (Err(_), before) => before.map(|before| (before.id, before.log)).unwrap_or_default(),
        };
        lock(&self.leases).hold(Instant::now(), member, id, log);
        ended.map_err(Refusal::failed)?;
        if before.is_some_and(|before| before.id.is_some()) {
            tracing::info!("the lease of {member} has ended; {} seeded records stay", log.live);
        }
        self.refreshes.request();
        Ok(None)
    }
}
