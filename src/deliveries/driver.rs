//! Keeps the work on deliveries in step with the ledger, which is all that survives a restart.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use axep_core::object::{Access, Denial, InfoHash, Record, unix_time};
use axep_proto::mail::DeliveryMessage;
use axep_store::LedgerFilter;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

use super::Deliveries;
use super::entry::{DeliveryEntry, DeliveryState};
use crate::error::Error;

/// The pause between two rounds while the ledger keeps changing.
const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// The pause after a round or a job has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// The longest sleep towards an expiry, in seconds, because the clock may be set.
const MAX_SLEEP_S: i64 = 60;

/// What the ledger calls for at one moment.
#[derive(Default)]
struct Plan {
    /// Each job has a name that changes whenever it has to start afresh.
    jobs: HashMap<String, BoxFuture<'static, Result<(), Error>>>,
    /// The parcels whose files are needed.
    parcels: HashSet<InfoHash>,
    /// Whether any delivery has not ended.
    has_pending: bool,
    /// When to look again, in seconds since 1970.
    next: Option<i64>,
}

impl Plan {
    fn wake_at(&mut self, time: i64) {
        self.next = Some(self.next.map_or(time, |next| next.min(time)));
    }
}

impl Deliveries {
    /// The number of deliveries that wait for this member's answer.
    pub fn unanswered(&self) -> u64 {
        self.unanswered.load(Ordering::Relaxed)
    }

    /// Runs for as long as the node does.
    pub async fn drive(self) {
        let mut ledger = self.store.watch_ledger();
        let mut records = self.store.watch_records();
        let mut jobs = JoinSet::new();
        let mut running = HashMap::<String, AbortHandle>::new();
        loop {
            ledger.mark_unchanged();
            records.mark_unchanged();
            running.retain(|_, job| !job.is_finished());
            let mut has_pending = false;
            let pause = match self.plan().await {
                Ok(mut plan) => {
                    running
                        .extract_if(|name, _| !plan.jobs.contains_key(name))
                        .for_each(|(_, job)| job.abort());
                    for (name, job) in plan.jobs.drain() {
                        running.entry(name).or_insert_with(|| jobs.spawn(run_job(job)));
                    }
                    has_pending = plan.has_pending;
                    // After a change, the plan may lack a new parcel, and another round follows.
                    let is_outdated = || ledger.has_changed().unwrap_or(true);
                    let is_needed = |hash: &_| plan.parcels.contains(hash) || is_outdated();
                    let pruned = self.transfers.prune_parcels(is_needed).await;
                    if !pruned
                        .inspect_err(|error| tracing::warn!(%error, "cannot remove a parcel"))
                        .unwrap_or(true)
                    {
                        plan.wake_at(unix_time() + 1);
                    }
                    let seconds = plan.next.map(|next| (next - unix_time()).clamp(1, MAX_SLEEP_S));
                    seconds.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds as u64))
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot go on with the deliveries");
                    RETRY_DELAY
                }
            };
            sleep(ROUND_PAUSE).await;
            tokio::select! {
                _ = ledger.changed() => {}
                // An object may have been withdrawn, or a reader dropped.
                _ = records.changed(), if has_pending => {}
                Some(ended) = jobs.join_next() => {
                    if let Err(error) = ended
                        && error.is_panic()
                    {
                        std::panic::resume_unwind(error.into_panic());
                    }
                }
                () = sleep(pause) => {}
            }
        }
    }

    /// Ends the deliveries and parcels whose time has come, and lists the work on the others.
    async fn plan(&self) -> Result<Plan, Error> {
        let mut plan = Plan::default();
        let pending = self.store.ledger::<DeliveryEntry>(LedgerFilter::PENDING).await?;
        let mut accesses = HashMap::new();
        plan.has_pending = !pending.is_empty();
        let unanswered = pending.iter().filter(|it| it.status.incoming && it.is_unanswered());
        self.unanswered.store(unanswered.count() as u64, Ordering::Relaxed);
        for entry in pending {
            let record = entry.record()?.record;
            let record_expires = record.terms.expires.unwrap_or(i64::MAX);
            let expires = if entry.is_unanswered() { entry.offer.expires } else { record_expires };
            let reason = match self.denial_of(&entry, &record, &mut accesses).await? {
                Some(denial) => denial.to_string(),
                None if expires <= unix_time() => "it was not received in time".to_owned(),
                None => {
                    plan.wake_at(expires);
                    self.plan_delivery(entry, &mut plan);
                    continue;
                }
            };
            #[cfg(feature = "full")]
            if !entry.status.incoming {
                self.expire_outgoing(&entry, reason).await?;
                continue;
            }
            self.update(&entry, |entry, change| {
                // After a failed download, the sender takes it for accepted, and would wait for ever.
                if entry.is_unanswered() && entry.status.transfer.is_some() {
                    let id = entry.status.id.clone();
                    entry.tell(DeliveryMessage::Declined { id, reason: reason.clone() }, change);
                }
                entry.end(DeliveryState::Expired, Some(reason), change)
            })
            .await?;
        }
        #[cfg(feature = "full")]
        for held in self.held_parcels().await? {
            if held.until <= unix_time() {
                self.drop_parcel(&held, "its time has run out").await?;
                continue;
            }
            plan.wake_at(held.until);
            plan.parcels.insert(held.parcel.info_hash);
            let deliveries = self.clone();
            let name = format!("hold {}", held.parcel.info_hash);
            plan.jobs.insert(name, async move { deliveries.hold(&held).await }.boxed());
        }
        Ok(plan)
    }

    /// Why a delivery can no longer be completed, if it cannot. `accesses` is a cache by delivery.
    async fn denial_of(
        &self,
        entry: &DeliveryEntry,
        record: &Record,
        accesses: &mut HashMap<String, Access>,
    ) -> Result<Option<Denial>, Error> {
        let access = match accesses.entry(entry.status.id.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.store.access_to(record).await?),
        };
        #[cfg(feature = "full")]
        if !entry.status.incoming {
            let denial = self.licensing.denial_for(access, &entry.status.to).await?;
            return Ok(denial.filter(|denial| !matches!(denial, Denial::Embargoed(_))));
        }
        Ok(access.removal())
    }

    fn plan_delivery(&self, entry: DeliveryEntry, plan: &mut Plan) {
        let deliveries = self.clone();
        let id = format!("{} {}", entry.status.id, entry.other_party());
        let parcel = entry.offer.parcel.as_ref().map(|parcel| parcel.info_hash);
        if entry.status.incoming {
            plan.parcels.extend(parcel);
            if entry.status.state == DeliveryState::Receiving {
                let name = format!("receive {id} {:?}", entry.status.transfer);
                plan.jobs.insert(name, async move { deliveries.receive(&entry).await }.boxed());
            }
        } else {
            #[cfg(feature = "full")]
            if entry.wants_hub() {
                plan.parcels.extend(parcel);
                let name = format!("upload {id} {parcel:?} {:?}", entry.held_until);
                plan.jobs.insert(name, async move { deliveries.hand_to_hub(&entry).await }.boxed());
            }
        }
    }
}

async fn run_job(job: BoxFuture<'static, Result<(), Error>>) {
    if let Err(error) = job.await {
        tracing::warn!(%error, "a delivery makes no headway");
        sleep(RETRY_DELAY).await;
    }
}
