//! A hub's part in PREVIEW: it serves its cache, asks its leaves, and fetches new thumbnails ahead, so
//! that they show while their publisher is away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{PreviewKind, Record};
use axep_core::tasks::blocking;
use axep_proto::hub::publisher_key;
use axep_proto::messages::{PreviewRequest, PreviewResponse, Refusal, read_reply, read_request};
use axep_proto::release::feature;
use axep_proto::routing::{Recipients, RoutedQuery};
use axep_proto::summary::Probe;
use axep_store::{Collection, StoreError};
use serde::{Deserialize, Serialize};

use super::Hub;
use super::coordinator::MemberRequest;
use super::router::QueryEvent;
use crate::overlay::Overlay;

/// How often the thumbnails of publishers that were away are tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

/// The pause between two passes over new records, which arrive constantly during an import.
const PASS_PAUSE: Duration = Duration::from_millis(200);

/// How far the thumbnails have been fetched ahead, by the ids of the records.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Prefetched {
    /// Every record up to this one has been tried.
    until: u64,
    /// For each publisher that was away: the id before its first record whose thumbnail is missing.
    behind: BTreeMap<String, u64>,
}

impl Hub {
    /// The entry hub's response, which is the first one that has the chunk.
    pub(super) async fn gather_preview(
        &self,
        MemberRequest { function, requester, body, timeout }: MemberRequest<'_>,
    ) -> Result<PreviewResponse, Refusal> {
        let PreviewRequest { object, hub, .. } = read_request(&body)?;
        let holders = || Recipients::Matching(Probe::key(publisher_key(&object.member)));
        let recipients = hub.map_or_else(holders, Recipients::One);
        let query =
            RoutedQuery { function, requester: requester.clone(), body, recipients, timeout };
        let mut events = self.router.query(query);
        loop {
            match events.recv().await.ok_or_else(|| Refusal::failed("the hub is stopping"))? {
                QueryEvent::Response { hub, body } => {
                    if let Ok(PreviewResponse { chunk: chunk @ Some(_), .. }) = cbor::decode(&body)
                    {
                        return Ok(PreviewResponse { chunk, hub: Some(hub), ..Default::default() });
                    }
                }
                QueryEvent::Finished(coverage) => {
                    return Ok(PreviewResponse { coverage, ..Default::default() });
                }
            }
        }
    }

    /// This hub's own response to a routed request.
    pub(super) async fn serve_preview(
        &self,
        requester: &str,
        request: PreviewRequest,
    ) -> Result<PreviewResponse, Refusal> {
        let previews = &self.parts.previews;
        let record = previews.record_for(&request).await?;
        let Some(record) = record.filter(|record| record.is_visible_to(requester)) else {
            return Ok(PreviewResponse::default());
        };
        let chunk = previews.read(&record, &request).await?;
        // A hub that publishes has got the request itself.
        let leaf = self.parts.links.get(&record.member);
        match leaf.filter(|leaf| !leaf.is_hub() && leaf.release.has(feature::PREVIEWS)) {
            Some(leaf) if chunk.is_none() => {
                let timeout = self.parts.settings.request_timeout;
                let payload =
                    leaf.link.request(Function::PREVIEW, cbor::encode(&request), timeout).await;
                read_reply(&payload.map_err(Refusal::failed)?)
            }
            _ => Ok(PreviewResponse { chunk, ..Default::default() }),
        }
    }
}

impl Overlay {
    /// On a hub: keeps fetching the thumbnails of the records that it holds for others.
    pub(in crate::overlay) async fn prefetch_thumbnails(self: Arc<Self>) {
        let path = self.preview_files().cache_note();
        let saved = tokio::fs::read(&path).await.unwrap_or_default();
        let mut done: Prefetched = cbor::decode(&saved).unwrap_or_default();
        let mut written = self.store.watch_records();
        let mut retry_at = Instant::now();
        loop {
            let before = done.clone();
            if Instant::now() >= retry_at {
                retry_at = Instant::now() + RETRY_INTERVAL;
                // Their records are read again, and what is cached is passed over.
                let back = done.behind.extract_if(.., |member, _| self.links.is_linked(member));
                done.until = back.map(|(_, id)| id).fold(done.until, u64::min);
            }
            if let Err(error) = self.prefetch_pass(&mut done).await {
                tracing::debug!(%error, "cannot read the records whose thumbnails are to be fetched");
            }
            // The folder appears with the first thumbnail. Until then, a restart reads all records again.
            if done != before {
                let _ = tokio::fs::write(&path, cbor::encode(&done)).await;
            }
            tokio::time::sleep(PASS_PAUSE).await;
            let _ = tokio::time::timeout(RETRY_INTERVAL, written.changed()).await;
        }
    }

    async fn prefetch_pass(&self, done: &mut Prefetched) -> Result<(), StoreError> {
        loop {
            let (bodies, last_id) = {
                let mut changes = self.store.changes(Collection::Published).await?;
                (changes.added_after(done.until).await?, changes.last_id)
            };
            let Some(page_end) = bodies.last().map(|(id, _)| *id as u64) else {
                done.until = last_id;
                return Ok(());
            };
            // Most catalogues have no thumbnails, and searching for the key is quicker than decoding.
            let read = move || {
                let finder = memchr::memmem::Finder::new("thumbnail");
                let likely = bodies.iter().filter(|(_, body)| finder.find(body).is_some());
                Vec::from_iter(likely.filter_map(|(id, body)| {
                    Some((*id as u64, cbor::decode::<Record>(body).ok()?))
                }))
            };
            for (id, record) in blocking(read).await {
                let is_wanted = record.to.is_empty()
                    && record.member != self.name()
                    && !done.behind.contains_key(&record.member);
                if let Some(file) =
                    record.previews.get(PreviewKind::Thumbnail).filter(|_| is_wanted)
                    && self.fetch_preview(&record.key(), file.digest, file.size).await.is_err()
                    && !self.links.is_linked(&record.member)
                {
                    done.behind.insert(record.member, id - 1);
                }
            }
            done.until = page_end;
        }
    }
}
