//! Serves pages of the logs that this hub holds: HISTORY to members, and CATCH_UP to other hubs.

use axep_core::object::Bundle;
use axep_core::tasks::lock;
use axep_proto::hub::skips_lost_branch;
use axep_proto::log::Log;
use axep_proto::messages::{
    BATCH_BYTES, CatchUpRequest, HistoryRequest, HistoryResponse, LogBatch, LogCopy, LogExtent,
    MAX_BATCH_ENTRIES, MAX_HISTORY, Notice, PAGE_BYTES, Refusal,
};
use axep_store::{LogRange, is_page_full};

use super::Hub;

impl Hub {
    pub(super) async fn history(
        &self,
        requester: &str,
        request: HistoryRequest,
    ) -> Result<HistoryResponse, Refusal> {
        if !request.newer_than.is_empty() {
            let known = &request.newer_than[..request.newer_than.len().min(MAX_HISTORY)];
            let newer =
                self.parts.store.newer_records(requester, &request.member, known, PAGE_BYTES);
            let newer = newer.await.map_err(Refusal::failed)?.into_iter();
            let records = Bundle(newer.map(|sealed| (0, sealed)).collect());
            return Ok(HistoryResponse { records, ..Default::default() });
        }
        let HistoryRequest { member, axoid, before, after, above, copies, duplicate, .. } = request;
        let log = self.log_of(&member).unwrap_or_default();
        let whole = log.position.seq;
        let stretch = match after {
            Some(cursor) if whole > 0 => {
                LogRange::After(if cursor.log == log.id { cursor.seq } else { 0 })
            }
            _ => LogRange::Latest { before },
        };
        let stretch = above.map_or(stretch, |mark| LogRange::AfterMark { mark, all: whole == 0 });
        // The log's true length would reveal entries that the requester may not see.
        let store = &self.parts.store;
        let shown = store.last_visible(&member, whole, requester).await.map_err(Refusal::failed)?;
        let entries =
            store.visible_entries(requester, &member, axoid, stretch, MAX_HISTORY, PAGE_BYTES);
        let mut entries = entries.await.map_err(Refusal::failed)?;
        let more = whole > 0 && above.is_none() && is_page_full(&entries, MAX_HISTORY, PAGE_BYTES);
        // Without the rest of the log, an entry's sequence number cannot serve as a cursor.
        if whole == 0 {
            entries.iter_mut().for_each(|(seq, _)| *seq = 0);
        }
        let reach = LogExtent { log: log.id, whole: shown, last: shown.max(log.ended_at) };
        let mut response =
            HistoryResponse { records: Bundle(entries), reach, more, ..Default::default() };
        if copies && requester == member {
            let instance = self.parts.links.get(&member).map(|linked| linked.instance);
            response.copies.push(LogCopy::of(log, instance));
            if duplicate {
                self.parts.notices.send(&member.into(), Notice::DUPLICATE);
            }
        }
        Ok(response)
    }

    fn log_of(&self, member: &str) -> Option<Log> {
        let own = (*member == *self.parts.name).then(|| *self.parts.own_log.borrow());
        own.or_else(|| lock(&self.leases).get(member).map(|lease| lease.log))
    }

    pub(super) async fn serve_catch_up(
        &self,
        request: CatchUpRequest,
    ) -> Result<LogBatch, Refusal> {
        if request.retractions || !request.objects.is_empty() {
            return self.serve_retractions(request).await;
        }
        let CatchUpRequest { ref member, log, after, .. } = request;
        let held = self
            .log_of(member)
            .filter(|held| held.id == log)
            .ok_or_else(|| Refusal::new(Refusal::NO_LEASE, "that log is not held here"))?;
        let store = &self.parts.store;
        let entries = store.log_entries(member, after, MAX_BATCH_ENTRIES, BATCH_BYTES);
        let mut entries = entries.await.map_err(Refusal::failed)?;
        // Entries beyond the position may have gaps, which the requester could not detect.
        entries.retain(|(seq, _)| *seq <= held.position.seq);
        let start = store.entry_up_to(member, after).await.map_err(Refusal::failed)?;
        let mark = (start.seq == after).then_some(start.mark);
        if skips_lost_branch(&request, mark, entries.first().map(|(seq, _)| *seq)) {
            self.parts.notices.send(&member.as_str().into(), Notice::BEHIND);
            return Err(Refusal::failed("the requester's copy is a fork of that log"));
        }
        let more = entries.last().is_some_and(|(seq, _)| *seq < held.position.seq);
        Ok(LogBatch { log, after, more, records: Bundle(entries) })
    }
}
