//! Answers routed requests from a [`MemoryStore`](super::store::MemoryStore), in place of a real
//! hub's database and search index.

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Bundle, InfoHash, ObjectKey};
use axep_core::query::Rank;
use bytes::Bytes;

use super::hub::{Context, RunningHub, decode};
use super::record::{
    LogEntry, SearchTarget, info_hash_of, object_number, publisher_name, publisher_number,
};
use super::store::StoredRecord;
use crate::holding::{publisher_tag, retractions_key};
use crate::hub::skips_lost_branch;
use crate::messages::{CatchUpRequest, HitInfo, LogBatch, SearchResponse};
use crate::retractions::RetractionDigest;
use crate::routing::RequestHandle;

fn batch(publisher: usize, log: u64, after: u64, entries: &[LogEntry]) -> LogBatch {
    let records = entries.iter().map(|entry| (entry.seq, entry.to_signed(publisher).sealed));
    LogBatch { log, after, more: false, records: Bundle(records.collect()) }
}

impl RunningHub {
    /// This hub's own response to a routed request.
    pub fn serve(
        &mut self,
        cx: &Context<'_>,
        handle: &RequestHandle,
        body: &[u8],
    ) -> Option<Bytes> {
        Some(match handle.function {
            Function::AX_QUERY => cbor::encode(&self.hits(cx, &handle.requester, decode(body))),
            Function::PEERS => {
                cbor::encode(&self.tracker.seeds(&decode(body), None).next().is_some())
            }
            Function::CATCH_UP => cbor::encode(&self.serve_catch_up(cx, decode(body))?),
            Function::BORROW => cbor::encode(&self.lend(cx, decode(body))?),
            _ => return None,
        })
    }

    fn serve_catch_up(&mut self, cx: &Context<'_>, request: CatchUpRequest) -> Option<LogBatch> {
        if !request.objects.is_empty() {
            let retraction = |ObjectKey { member, axoid }: &ObjectKey| {
                let publisher = publisher_number(member);
                let kept =
                    cx.store.logs.get(&publisher)?.retractions.get(&object_number(*axoid))?;
                Some((0, kept.entry.to_signed(publisher).sealed))
            };
            let records = Bundle(request.objects.iter().filter_map(retraction).collect());
            return Some(LogBatch { log: self.run_id, after: 0, more: false, records });
        }
        let publisher = publisher_number(&request.member);
        let stored = cx.store.logs.get(&publisher)?;
        if request.retractions {
            let after = if request.log == self.run_id { request.after } else { 0 };
            let mut entries = Vec::from_iter(stored.retractions.values().map(|kept| kept.entry));
            entries.retain(|entry| entry.seq > after);
            entries.sort_by_key(|entry| entry.seq);
            return Some(batch(publisher, self.run_id, after, &entries));
        }
        let mut entries = stored.entries_after(request.after).to_vec();
        entries.retain(|entry| entry.seq <= stored.log.position.seq);
        let start = stored.entry_up_to(request.after).filter(|entry| entry.seq == request.after);
        if skips_lost_branch(&request, start.map(LogEntry::mark), entries.first().map(|it| it.seq))
        {
            self.notices.push(publisher);
            return None;
        }
        (stored.log.id == request.log)
            .then(|| batch(publisher, request.log, request.after, &entries))
    }

    fn lend(&self, cx: &Context<'_>, info_hash: InfoHash) -> Option<LogBatch> {
        let own = publisher_number(&self.name);
        let stored = cx.store.logs.get(&own)?;
        let record = stored.live().find(|it| info_hash_of((own, it.entry.object)) == info_hash)?;
        let entry = LogEntry { seq: stored.log.position.seq, ..record.entry };
        Some(batch(own, stored.log.id, 0, &[entry]))
    }

    fn hits(&self, cx: &Context<'_>, reader: &str, target: SearchTarget) -> SearchResponse {
        let indexed =
            |key| self.router.own.summary().holdings.get(&key).copied().unwrap_or_default();
        let hit = |((publisher, number), record): ((usize, u32), &StoredRecord)| {
            let member = publisher_name(publisher);
            let lease = self.leases.get(&member);
            let offline =
                lease.filter(|lease| !lease.is_fed_by_publisher(|| (cx.is_linked)(publisher)));
            let retractions = indexed(retractions_key(publisher_tag(&member)));
            let info = HitInfo {
                holding: offline.map(|lease| (lease.key, indexed(lease.key))),
                retractions: RetractionDigest::from_holding(retractions),
                ..HitInfo::new(Rank::best(publisher as u64, number.into()))
            };
            (info, record.entry.to_signed(publisher).sealed)
        };
        let live = cx.store.live();
        let found =
            live.filter(|(object, it)| target.matches(*object) && it.entry.is_visible_to(reader));
        SearchResponse { hits: Bundle(found.map(hit).collect()), ..SearchResponse::default() }
    }
}
