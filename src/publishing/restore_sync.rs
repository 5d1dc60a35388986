//! After a restore: taking back from the hubs what this member signed after the backup was made.
//!
//! Until then the node signs nothing, since it would use version numbers a second time. Nor does it
//! send its log, which would make the hubs drop the records that it lacks.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axep_core::object::SignedRecord;
use axep_proto::messages::{Cursor, HistoryRequest};

use super::service::PublishService;
use crate::error::Error;
use crate::overlay::LogPage;

/// Between attempts.
const PAUSE: Duration = Duration::from_secs(1);

impl PublishService {
    pub async fn recall(self) {
        while self.overlay.log_may_lack_entries() {
            if let Err(error) = self.recall_once().await {
                tracing::error!("what was published after the backup is not taken back: {error}");
                tokio::time::sleep(PAUSE * 10).await;
            }
        }
    }

    async fn recall_once(&self) -> Result<(), Error> {
        self.overlay.renumber_log().await?;
        let (all, mut silent_since, mut taken) = (HistoryRequest::of(self.member(), None), None, 0);
        let mut after = self.check_role().is_ok().then(Cursor::default);
        let mut above = after.map(|_| 0);
        while after.is_some() {
            let page = self.page(HistoryRequest { after, ..all.clone() }, &mut silent_since).await;
            after = page.goes_on_from.map(|seq| Cursor { log: page.reach.log, seq });
            taken += self.take_back(page).await?;
        }
        // What is left on a hub after its lease has ended is in no log.
        while above.is_some() {
            let page = self.page(HistoryRequest { above, ..all.clone() }, &mut silent_since).await;
            let last = page.entries.iter().map(|(_, signed)| signed.sealed.mark()).max();
            above = last.filter(|last| Some(*last) > above);
            taken += self.take_back(page).await?;
        }
        self.transfers.leave_withdrawn().await?;
        self.transfers.review_access(None).await?;
        self.overlay.release_log().await?;
        tracing::info!("the restored home has taken back {taken} later records from the hubs");
        Ok(())
    }

    /// Asks until all hubs have answered. One that is silent for a whole lease no longer counts.
    async fn page(&self, request: HistoryRequest, silent_since: &mut Option<Instant>) -> LogPage {
        let mut told = String::new();
        loop {
            let trouble = match self.overlay.log_page(self.member(), request.clone()).await {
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
            if trouble != told {
                tracing::warn!("the restored home cannot publish yet: {trouble}");
                told = trouble;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Appends the records that are later than this node's newest of their object, and counts them.
    async fn take_back(&self, LogPage { mut entries, .. }: LogPage) -> Result<usize, Error> {
        entries.sort_by_key(|(seq, signed)| (*seq == 0, *seq, signed.record.precedence()));
        let _turn = self.version_lock.acquire().await;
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
