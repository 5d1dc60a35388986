//! After a restore: recovers from the hubs what this member signed after the backup was made.
//!
//! Until then the node signs nothing, because it would reuse version numbers. Nor does it send its
//! log, which would make the hubs drop the records that it lacks.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axep_core::object::SignedRecord;
use axep_proto::messages::{Cursor, HistoryRequest};

use super::service::PublishService;
use crate::error::Error;
use crate::overlay::LogPage;

/// The delay between attempts.
const RETRY_DELAY: Duration = Duration::from_secs(1);

impl PublishService {
    pub async fn sync_after_restore(self) {
        while self.overlay.log_may_lack_entries() {
            if let Err(error) = self.sync_once().await {
                tracing::error!("cannot recover what was published after the backup: {error}");
                tokio::time::sleep(RETRY_DELAY * 10).await;
            }
        }
    }

    async fn sync_once(&self) -> Result<(), Error> {
        self.overlay.renumber_log().await?;
        let all = HistoryRequest::of(self.member(), None);
        let mut silent_since = None;
        let mut recovered = 0;
        let mut after = self.check_role().is_ok().then(Cursor::default);
        let mut above = after.map(|_| 0);
        while after.is_some() {
            let page = self.page(HistoryRequest { after, ..all.clone() }, &mut silent_since).await;
            after = page.continues_from.map(|seq| Cursor { log: page.extent.log, seq });
            recovered += self.recover(page).await?;
        }
        // Records that a hub still has after their lease has ended are in no log, and are paged
        // separately.
        while above.is_some() {
            let page = self.page(HistoryRequest { above, ..all.clone() }, &mut silent_since).await;
            let last = page.entries.iter().map(|(_, signed)| signed.sealed.fingerprint()).max();
            above = last.filter(|last| Some(*last) > above);
            recovered += self.recover(page).await?;
        }
        self.transfers.leave_withdrawn().await?;
        self.transfers.refresh_access(None).await?;
        self.overlay.release_log().await?;
        tracing::info!("the restored home has recovered {recovered} later records from the hubs");
        Ok(())
    }

    /// Requests a page until all hubs have answered. A hub that is silent for a whole lease is
    /// ignored.
    async fn page(&self, request: HistoryRequest, silent_since: &mut Option<Instant>) -> LogPage {
        let mut logged = String::new();
        loop {
            let problem = match self.overlay.log_page(self.member(), request.clone()).await {
                Ok(page) if page.coverage.silent.is_empty() => return page,
                Ok(page) => {
                    let since = silent_since.get_or_insert_with(Instant::now);
                    if since.elapsed() > self.lease {
                        return page;
                    }
                    format!("{} did not answer", Vec::from_iter(page.coverage.silent).join(", "))
                }
                Err(error) => error.to_string(),
            };
            if problem != logged {
                tracing::warn!("the restored home cannot publish yet: {problem}");
                logged = problem;
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    /// Appends the records that are later than this node's newest of their object, and counts them.
    async fn recover(&self, LogPage { mut entries, .. }: LogPage) -> Result<usize, Error> {
        entries.sort_by_key(|(seq, signed)| (*seq == 0, *seq, signed.record.precedence()));
        let _permit = self.version_lock.acquire().await;
        let axoids = Vec::from_iter(entries.iter().map(|(_, signed)| signed.record.axoid));
        let ours = self.store.newest(self.member(), &axoids).await?.into_iter();
        let mut newest: HashMap<_, _> = ours.map(|(id, s)| (id, s.record.precedence())).collect();
        let is_later = |SignedRecord { record, .. }: &SignedRecord| {
            let known = newest.entry(record.axoid).or_default();
            std::mem::replace(known, record.precedence().max(*known)) < record.precedence()
        };
        let later = Vec::from_iter(entries.into_iter().map(|(_, signed)| signed).filter(is_later));
        let count = later.len();
        if count > 0 {
            self.overlay.append(later, &[]).await?;
        }
        Ok(count)
    }
}
