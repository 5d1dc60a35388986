//! Taking in leaves' logs and ending their leases. One task writes, so that a lease cannot end in
//! the middle of a batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::{Hub, publisher_key};
use crate::cbor;
use crate::link::Function;
use crate::object::{SignedRecord, Verifier};
use crate::overlay::Name;
use crate::overlay::protocol::{Batch, CatchUp, MAX_BATCH_ENTRIES, Refusal, Terms, read_request};
use crate::overlay::routing::Audience;
use crate::overlay::web::Gathered;
use crate::store::Append;
use crate::tasks::{blocking, lock};

/// Batches that are being verified or wait to be written. Further leaves wait their turn.
pub const WAITING_BATCHES: usize = 8;

/// How often leases are looked at, to end them or to bring them up to date.
const PERIOD: Duration = Duration::from_millis(200);

/// A batch whose records have been verified.
struct Verified {
    log: u64,
    after: u64,
    more: bool,
    entries: Vec<(u64, SignedRecord)>,
}

/// A batch on its way to the database.
pub struct Delivery {
    member: Name,
    batch: Verified,
    /// Whether the leaf itself sent it, and so starts or prolongs its lease.
    first_hand: bool,
    done: oneshot::Sender<Result<Option<Terms>, Refusal>>,
}

fn verify(verifier: &Verifier, member: &str, body: &[u8]) -> Result<Verified, Refusal> {
    let Batch { log, after, more, records } = read_request(body)?;
    if records.0.len() > MAX_BATCH_ENTRIES || log == 0 {
        return Err(Refusal::invalid(format!(
            "a batch has a log and at most {MAX_BATCH_ENTRIES} records"
        )));
    }
    let mut last = after;
    let check = |(seq, sealed)| {
        if seq <= std::mem::replace(&mut last, seq) || i64::try_from(seq).is_err() {
            return Err(Refusal::invalid(format!("entry {seq} is out of order")));
        }
        let signed =
            verifier.verify(sealed).map_err(|e| Refusal::invalid(format!("entry {seq}: {e}")))?;
        if signed.record.member != member {
            let why = format!("entry {seq} is not a record of {member}");
            return Err(Refusal::new(Refusal::FORBIDDEN, why));
        }
        Ok((seq, signed))
    };
    Ok(Verified {
        log,
        after,
        more,
        entries: records.0.into_iter().map(check).collect::<Result<_, _>>()?,
    })
}

impl Hub {
    /// Takes a leaf's batch. Unless more follows, it can be found when this returns.
    pub(super) async fn index(&self, member: &Name, body: Bytes) -> Result<Terms, Refusal> {
        self.take_in(member, body, true).await?.ok_or_else(|| Refusal::failed("no lease was made"))
    }

    async fn take_in(
        &self,
        member: &Name,
        body: Bytes,
        first_hand: bool,
    ) -> Result<Option<Terms>, Refusal> {
        let stopping = |_| Refusal::failed("the hub is stopping");
        let place = self.deliveries.reserve().await.map_err(|_| stopping(()))?;
        let (verifier, name) = (self.parts.verifier.clone(), member.clone());
        let batch = blocking(move || verify(&verifier, &name, &body)).await?;
        let (more, (done, written)) = (batch.more, oneshot::channel());
        place.send(Delivery { member: member.clone(), batch, first_hand, done });
        let terms = written.await.map_err(|_| stopping(()))??;
        if !more {
            self.refresh().await?;
        }
        Ok(terms)
    }

    pub(super) async fn hold_leases(self: Arc<Self>, mut deliveries: mpsc::Receiver<Delivery>) {
        let mut period = tokio::time::interval(PERIOD);
        loop {
            tokio::select! {
                Some(Delivery { member, batch, first_hand, done }) = deliveries.recv() => {
                    let _ = done.send(self.write(&member, batch, first_hand).await);
                }
                _ = period.tick() => self.end_expired().await,
            }
        }
    }

    async fn write(
        &self,
        member: &Name,
        batch: Verified,
        first_hand: bool,
    ) -> Result<Option<Terms>, Refusal> {
        let held = lock(&self.leases).get(member).copied().filter(|held| held.log.id == batch.log);
        let lease = match held {
            Some(held) if first_hand && batch.entries.is_empty() => {
                return Ok(lock(&self.leases).renew(Instant::now(), member, held.id));
            }
            Some(held) => held.id,
            None if first_hand => rand::random(),
            None => return Ok(None),
        };
        let append = Append {
            member,
            log: batch.log,
            lease: Some(lease),
            after: batch.after,
            entries: &batch.entries,
            quota: self.parts.settings.records_per_leaf,
            contents: &[],
        };
        let intake = self.parts.store.append(append).await.map_err(Refusal::failed)?;
        if !first_hand {
            lock(&self.leases).caught_up(member, intake.log);
            return Ok(None);
        }
        let terms = lock(&self.leases).grant(Instant::now(), member, lease, intake.log);
        if held.is_none() {
            self.add_keys([publisher_key(member)]);
        }
        Ok(Some(Terms { refused: intake.refused, ..terms }))
    }

    async fn end_expired(&self) {
        let expired = || lock(&self.leases).pop_expired(Instant::now());
        while let Some((member, lease)) = expired() {
            if let Err(error) = self.parts.store.end_lease(&member).await {
                tracing::warn!("the lease of {member} goes on for another term: {error}");
                lock(&self.leases).grant(Instant::now(), &member, lease.id, lease.log);
                continue;
            }
            tracing::info!("the lease of {member} has run out, and its records are dropped");
            self.refreshes.request();
        }
    }

    /// Fetches what a leaf has told another hub since it was last linked to this one. Without that,
    /// a record that it has withdrawn could be found here until the lease runs out.
    pub(super) async fn catch_up_absent_leaves(self: Arc<Self>) {
        let (web, mut looked_at) = (&self.parts.web, None);
        loop {
            let changes = web.route(|router, _| router.summaries_changed());
            let start = Instant::now();
            let mut lagging = Vec::new();
            if std::mem::replace(&mut looked_at, changes) != changes {
                let leases: Vec<_> =
                    lock(&self.leases).iter().map(|(m, l)| (m.clone(), *l)).collect();
                for (member, lease) in leases.into_iter().filter(|(m, _)| web.link_to(m).is_none())
                {
                    let seq = lease.log.position.seq;
                    let ahead = web.route(|router, _| router.map().ahead(lease.key, seq).cloned());
                    lagging.extend(ahead.flatten().map(|hub| (member, hub)));
                }
            }
            // With thousands of absent leaves, looking still takes no more than a tenth of a core.
            let pause = PERIOD.max(start.elapsed() * 10);
            for (member, hub) in lagging {
                if let Err(refusal) = self.catch_up(&member, &hub).await {
                    tracing::debug!("cannot get the log of {member} from {hub}: {refusal}");
                    looked_at = None;
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn catch_up(&self, member: &Name, from: &Name) -> Result<(), Refusal> {
        let held = || lock(&self.leases).get(member).map(|lease| lease.log);
        let mut before = None;
        while let Some(log) = held().filter(|log| before.replace(*log) != Some(*log)) {
            let request =
                CatchUp { member: member.to_string(), log: log.id, after: log.position.seq };
            let question = (Function::CATCH_UP, self.parts.web.me.clone(), cbor::encode(&request));
            let audience = Audience::One(from.clone());
            let mut answers = self.parts.web.ask(question, &audience, self.parts.settings.patience);
            let Some(Gathered::Answer(_, body)) = answers.recv().await else {
                return Err(Refusal::failed("it did not answer"));
            };
            self.take_in(member, body, false).await?;
        }
        Ok(())
    }
}
