//! Drives the [recovery](axep_proto::recovery) of this member's log: asks the hubs what they hold,
//! and takes back the records that a restore or a rollback of the home has lost.

use std::collections::HashMap;
use std::time::Duration;

use axep_core::object::{Axoid, SignedRecord, format_rfc3339, unix_time};
use axep_core::tasks::lock;
use axep_proto::messages::{BATCH_BYTES, Cursor, HistoryRequest, LogCopy, MAX_BATCH_ENTRIES};
use axep_proto::recovery::{
    CheckResult, Reconciler, Recovery, RecoveryAction, Renumbering, Resolution,
};
use tokio::time::timeout_at;

use super::service::PublishService;
use crate::error::{Error, ErrorKind};
use crate::overlay::LogPage;

/// The pause after a merge or a write has failed.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// The most copies that one check looks at.
const MAX_COPIES: usize = 256;

/// How many objects a warning names.
const MAX_NAMED: usize = 5;

/// Takes this member's records back from the hubs.
pub struct RecoveryDriver {
    service: PublishService,
    /// The records that have been taken back in this run.
    recovered: usize,
    /// The objects that had been changed on both sides.
    conflicts: Vec<Axoid>,
    /// When the last recovery that found anything ended.
    finished: Option<i64>,
    /// What a recovery is waiting for.
    obstacle: Option<String>,
}

impl RecoveryDriver {
    pub fn new(service: PublishService) -> Self {
        Self { service, recovered: 0, conflicts: Vec::new(), finished: None, obstacle: None }
    }

    /// Runs for as long as the node does.
    pub async fn run(mut self) {
        if !self.service.identity.member().role.may_publish() {
            return std::future::pending().await;
        }
        let overlay = self.service.overlay.clone();
        let recovery = overlay.recovery();
        loop {
            let Some(action) = recovery.with(Recovery::poll) else {
                let due = recovery.with(|recovery, _| recovery.poll_timeout());
                let _ = timeout_at(due.into(), recovery.changed.notified()).await;
                continue;
            };
            let result = match &action {
                RecoveryAction::Check { duplicate } => self.check(*duplicate).await,
                RecoveryAction::Merge(copy) => self.merge(copy).await,
                RecoveryAction::Renumber(plan) => self.finish(*plan).await,
            };
            if let Err(error) = &result {
                recovery.with(Recovery::handle_failure);
                self.set_obstacle(Some(error.to_string()));
            }
            *lock(&recovery.report) = self.report();
            // A failed check is repeated on a timer of its own.
            if result.is_err() && !matches!(action, RecoveryAction::Check { .. }) {
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }

    async fn check(&mut self, duplicate: bool) -> Result<(), Error> {
        let PublishService { overlay, store, .. } = &self.service;
        let me = self.service.member();
        let request = HistoryRequest {
            before: Some(0),
            copies: true,
            duplicate,
            ..HistoryRequest::of(me, None)
        };
        let LogPage { mut copies, extent, coverage, .. } = overlay.log_page(me, request).await?;
        if copies.is_empty() {
            // An entry hub of release 1c93347 tells only of the copy that reaches furthest.
            copies.push(extent.into());
        }
        copies.retain(|copy| copy.hub.as_deref() != Some(me));
        copies.truncate(MAX_COPIES);
        overlay.note_copies(&copies);
        let mut compared = Vec::new();
        for copy in copies {
            let is_prefix = copy.ends_at(store.entry_up_to(me, copy.last).await?);
            compared.push((copy, is_prefix));
        }
        let is_complete = coverage.silent.is_empty();
        let result = CheckResult { copies: compared, is_complete, own: overlay.own_log().0 };
        let has_duplicate = overlay.recovery().with(|recovery, now| {
            recovery.handle_copies(now, result);
            recovery.has_duplicate()
        });
        if has_duplicate {
            overlay.note_duplicate();
        }
        let silent = Vec::from_iter(coverage.silent).join(", ");
        self.set_obstacle((!is_complete).then(|| format!("{silent} did not answer")));
        Ok(())
    }

    async fn merge(&mut self, copy: &LogCopy) -> Result<(), Error> {
        let overlay = self.service.overlay.clone();
        let (own, acknowledged) = overlay.own_log();
        let shared = if copy.log == own.id { acknowledged.min(copy.last) } else { 0 };
        let end = self.service.store.entry_up_to(self.service.member(), copy.last).await?;
        let found_before = self.recovered + self.conflicts.len();
        let mut common = self.merge_from(copy, shared).await?;
        // A retraction from a third hub may have taken the place of an early entry.
        if shared > 0 && copy.whole > 0 && copy.retractions > overlay.own_log().0.retractions {
            common = self.merge_from(copy, 0).await?;
        }
        // Without numbered entries, a copy is taken to be a prefix unless something says otherwise.
        if copy.whole == 0 {
            let has_found = self.recovered + self.conflicts.len() > found_before;
            common = if copy.ends_at(end) && !has_found { copy.last } else { shared };
        }
        overlay.recovery().with(|recovery, _| recovery.handle_merged(common));
        Ok(())
    }

    /// Merges a copy that probably has the same entries up to `shared`, and returns the last entry
    /// that it does share with the log.
    async fn merge_from(&mut self, copy: &LogCopy, shared: u64) -> Result<u64, Error> {
        let of_copy = HistoryRequest {
            hub: copy.hub.clone(),
            ..HistoryRequest::of(self.service.member(), None)
        };
        let mut reconciler = Reconciler::default();
        let start = self.service.store.entry_up_to(self.service.member(), shared).await?.seq;
        let mut after = (copy.whole > 0).then_some(start.saturating_sub(1));
        let mut common = 0;
        let mut has_forked = false;
        while let Some(seq) = after {
            let cursor = Cursor { log: copy.log, seq };
            let page = self.page(HistoryRequest { after: Some(cursor), ..of_copy.clone() }).await?;
            if !has_forked {
                let (last, is_whole_page) = self.last_shared(&page).await?;
                if last.is_none() && common == 0 && seq > 0 {
                    after = Some(0);
                    continue;
                }
                common = last.unwrap_or(common);
                has_forked = !is_whole_page;
            }
            after = page.continues_from.filter(|next| *next > seq);
            self.take(&mut reconciler, page).await?;
        }
        // Retractions and seeded objects that have outlived their log are paged separately.
        let mut above = Some(0);
        while above.is_some() {
            let page = self.page(HistoryRequest { above, ..of_copy.clone() }).await?;
            let last = page.entries.iter().map(|(_, signed)| signed.sealed.fingerprint()).max();
            above = last.filter(|last| Some(*last) > above);
            self.take(&mut reconciler, page).await?;
        }
        for axoid in reconciler.conflicts() {
            self.resolve(&mut reconciler, axoid).await?;
        }
        Ok(common)
    }

    async fn page(&self, request: HistoryRequest) -> Result<LogPage, Error> {
        let hub = request.hub.clone();
        let page = self.service.overlay.log_page(self.service.member(), request).await?;
        match hub {
            Some(hub) if !page.coverage.answered.contains(&*hub) => {
                Err(Error::new(ErrorKind::Unavailable, format!("{hub} did not answer")))
            }
            _ => Ok(page),
        }
    }

    /// The last of a page's leading entries that the log has under the same numbers, and whether
    /// that is all of them.
    async fn last_shared(&self, page: &LogPage) -> Result<(Option<u64>, bool), Error> {
        let numbered = page.entries.iter().rev().filter(|(seq, _)| *seq > 0);
        let Some((first, _)) = numbered.clone().next() else { return Ok((None, true)) };
        let store = &self.service.store;
        let ours =
            store.log_entries(self.service.member(), first - 1, MAX_BATCH_ENTRIES, 8 * BATCH_BYTES);
        let ours: HashMap<_, _> = ours.await?.into_iter().collect();
        let mut last = None;
        for (seq, signed) in numbered {
            if ours.get(seq).is_none_or(|own| own.body != signed.sealed.body) {
                return Ok((last, false));
            }
            last = Some(*seq);
        }
        Ok((last, true))
    }

    /// Appends the records of a page that the log lacks, except for those in conflict.
    async fn take(&mut self, reconciler: &mut Reconciler, page: LogPage) -> Result<(), Error> {
        let PublishService { overlay, store, version_lock, .. } = &self.service;
        let records = Vec::from_iter(page.entries.into_iter().map(|(_, signed)| signed));
        let axoids = Vec::from_iter(records.iter().map(|signed| signed.record.axoid));
        let _permit = version_lock.acquire().await;
        let mut ours = store.own_objects(self.service.member(), &axoids).await?;
        let missing = reconciler.add_page(records, &mut ours);
        if missing.is_empty() {
            return Ok(());
        }
        overlay.recovery().with(|recovery, _| recovery.handle_missing_record());
        let axoids = missing.iter().map(|signed| signed.record.axoid);
        let reconciled = axoids.map(|axoid| (axoid, ours[&axoid].reconciled)).collect();
        let count = missing.len();
        overlay.append(missing, &[]).await?;
        self.recovered += count;
        Ok(store.set_reconciled(&reconciled).await?)
    }

    async fn resolve(&mut self, reconciler: &mut Reconciler, axoid: Axoid) -> Result<(), Error> {
        let PublishService { overlay, store, version_lock, identity, .. } = &self.service;
        let _permit = version_lock.acquire().await;
        let ours = store.own_objects(self.service.member(), &[axoid]).await?.remove(&axoid);
        let Some(Resolution { mut history, merged, reconciled }) =
            reconciler.resolve(axoid, &ours.unwrap_or_default())
        else {
            return Ok(());
        };
        overlay.recovery().with(|recovery, _| recovery.handle_missing_record());
        tracing::warn!(%axoid, "this object was changed both here and in the records taken back");
        self.recovered += history.len();
        self.conflicts.push(axoid);
        if let Some(record) = merged {
            history.push(SignedRecord::sign(record, identity)?);
        }
        overlay.append(history, &[]).await?;
        Ok(store.set_reconciled(&[(axoid, reconciled)].into()).await?)
    }

    /// Applies the recovered records to the swarms, and lets the node sign and serve again.
    async fn finish(&mut self, plan: Renumbering) -> Result<(), Error> {
        let PublishService { overlay, transfers, version_lock, .. } = &self.service;
        let _permit = version_lock.acquire().await;
        transfers.leave_withdrawn().await?;
        transfers.refresh_access(None).await?;
        overlay.renumber_log(plan).await?;
        let recovered = self.recovered;
        tracing::info!("the home has recovered {recovered} later records from the hubs");
        self.finished = (recovered + self.conflicts.len() > 0).then(unix_time);
        self.obstacle = None;
        *lock(&overlay.recovery().report) = self.report();
        overlay.recovery().with(|recovery, _| recovery.handle_renumbered());
        Ok(())
    }

    fn set_obstacle(&mut self, obstacle: Option<String>) {
        let obstacle = if self.service.overlay.is_recovering() { obstacle } else { None };
        if let Some(obstacle) = &obstacle
            && self.obstacle.as_ref() != Some(obstacle)
        {
            tracing::warn!(
                "this home is older than the network, and cannot recover yet: {obstacle}"
            );
        }
        self.obstacle = obstacle;
    }

    /// The warnings for `status`.
    fn report(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        warnings.extend(self.obstacle.iter().map(|why| format!("the recovery is waiting: {why}")));
        if let Some(finished) = self.finished {
            warnings.push(format!(
                "this home was older than the network, and by {} had taken back later records from \
                 the hubs ({}): run `axep verify` to download their files",
                format_rfc3339(finished),
                self.recovered,
            ));
        }
        if !self.conflicts.is_empty() {
            let named = Vec::from_iter(self.conflicts.iter().take(MAX_NAMED).map(Axoid::to_string));
            let more =
                if self.conflicts.len() > MAX_NAMED { " and others (see the log)" } else { "" };
            warnings.push(format!(
                "{}{more} had also been changed here. Each is withdrawn if either side withdrew it, \
                 and otherwise has only the readers that both sides allowed: check with `axep show`",
                named.join(", "),
            ));
        }
        warnings
    }
}
