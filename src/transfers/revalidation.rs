//! Asks the hubs for later records of what this node holds, whether or not it follows those objects.
//!
//! Without this, a seed that does not follow an object would never learn that it is withdrawn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::object::{Axoid, ObjectKey, Record, SignedRecord};
use axep_proto::messages::{Interests, MAX_HISTORY};
use tokio::time::{sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Transfers;
use crate::error::Error;
use crate::overlay::HintsFor;

/// How often the objects are checked that are being transferred.
const ACTIVE_INTERVAL: Duration = Duration::from_secs(2);

/// Hints arrive constantly during an import, so a check is followed by a pause this many times as long.
const HINT_PAUSE_FACTOR: u32 = 10;

/// The pause after a check of all objects has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// The pause between two requests, which keeps them well below a hub's rate limit.
const REQUEST_SPACING: Duration = Duration::from_millis(50);

/// How long a swarm waits for the hubs' answer. After that, it goes by what this node knows.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Holds back peers until the node has caught up on what happened while it was stopped.
pub(super) struct FirstRevalidation {
    done: CancellationToken,
    deadline: Instant,
}

impl FirstRevalidation {
    pub fn new() -> Self {
        Self { done: CancellationToken::new(), deadline: Instant::now() + ANSWER_TIMEOUT }
    }

    pub async fn wait(&self) {
        let _ = timeout_at(self.deadline.into(), self.done.cancelled()).await;
    }
}

impl Transfers {
    /// Asks for later records of an object whose record has not come from a search, and may be old.
    pub async fn revalidate_record(&self, record: &Record) {
        let object = [(record.key(), record.precedence())];
        if let Ok(Err(error)) = timeout(ANSWER_TIMEOUT, self.revalidate(&object)).await {
            tracing::debug!(%error, "cannot look for later records");
        }
    }

    /// Checks the objects that have peers or are being downloaded, for as long as there are any.
    pub(super) async fn revalidate_active(self: Arc<Self>) {
        loop {
            self.activity.notified().await;
            loop {
                let checked = async {
                    let objects = self.active_objects().await?;
                    self.revalidate(&objects).await?;
                    // A refresh of all objects can take longer than a withdrawal may.
                    for (key, _) in &objects {
                        self.refresh_access(Some(key)).await?;
                    }
                    Ok::<_, Error>(objects.is_empty())
                };
                let checked = checked.await;
                sleep(ACTIVE_INTERVAL).await;
                match checked {
                    Ok(true) => break,
                    Ok(false) => {}
                    Err(error) => tracing::debug!(%error, "cannot look for later records"),
                }
            }
        }
    }

    /// Checks all downloaded objects at the start, with each new hub, and every `period`.
    pub(super) async fn revalidate_all(self: Arc<Self>, period: Duration) {
        let mut hubs = self.overlay.watch_hubs();
        loop {
            let checked = async {
                let mut objects = BTreeMap::from_iter(self.active_objects().await?);
                objects.extend(self.store.downloaded_objects().await?);
                let objects = Vec::from_iter(objects);
                objects.iter().for_each(|(key, _)| self.watch_publisher(&key.member));
                self.revalidate(&objects).await?;
                if !self.first_revalidation.done.is_cancelled() {
                    self.refresh_access(None).await?;
                    self.first_revalidation.done.cancel();
                }
                Ok::<_, Error>(())
            };
            let pause = if checked.await.is_ok() { period } else { RETRY_DELAY };
            let _ = timeout(pause, hubs.changed()).await;
        }
    }

    /// Checks a publisher's downloaded objects when its log has grown.
    pub(super) async fn revalidate_on_hints(self: Arc<Self>) {
        loop {
            let publishers = self.overlay.hints().next(HintsFor::Downloads).await.publishers;
            if publishers.is_empty() {
                continue;
            }
            let start = Instant::now();
            let checked = async {
                let mut objects = self.store.downloaded_objects().await?;
                objects.retain(|(key, _)| publishers.contains(&key.member));
                self.revalidate(&objects).await
            };
            if let Err(error) = checked.await {
                tracing::debug!(%error, "a hint is left to the next check of all objects");
            }
            sleep(ACTIVE_INTERVAL.max(start.elapsed() * HINT_PAUSE_FACTOR)).await;
        }
    }

    /// Has the hubs give hints about the publisher of something that this node downloads.
    pub(super) fn watch_publisher(&self, name: &str) {
        let add = |interests: &mut Interests| interests.publishers.insert(name.to_owned());
        self.overlay.hints().watch(HintsFor::Downloads, add);
    }

    async fn active_objects(&self) -> Result<Vec<(ObjectKey, u64)>, Error> {
        let mut objects = BTreeMap::new();
        let mut add = |hash, key: ObjectKey, version: u32| {
            let known = self.access_list.with(&hash, |access| access.as_of).unwrap_or_default();
            if key.member != self.member {
                objects.insert(key, known.max(u64::from(version) * 2));
            }
        };
        for download in self.registry.fetching() {
            if let Some((signed, content)) = download.request.origin.object() {
                add(content.info_hash, signed.record.key(), signed.record.version);
            }
        }
        for hash in self.engine.active_torrents() {
            let label = self.store.labels(Some(hash)).await?.pop();
            if let Some((key, version)) = label.and_then(|label| label.object) {
                add(hash, key, version);
            }
        }
        Ok(objects.into_iter().collect())
    }

    async fn revalidate(&self, objects: &[(ObjectKey, u64)]) -> Result<(), Error> {
        let mut by_publisher = BTreeMap::<&str, Vec<(Axoid, u64)>>::new();
        for (key, precedence) in objects.iter().filter(|(key, _)| key.member != self.member) {
            by_publisher.entry(&key.member).or_default().push((key.axoid, *precedence));
        }
        for (publisher, known) in by_publisher {
            for chunk in known.chunks(MAX_HISTORY / 2) {
                let mut records = self.overlay.newer_records(publisher, chunk.to_vec()).await?;
                records.retain(|SignedRecord { record, .. }| {
                    let is_later = |(axoid, known): &(Axoid, u64)| {
                        *axoid == record.axoid && *known < record.precedence()
                    };
                    chunk.iter().any(is_later)
                });
                if !records.is_empty() {
                    self.store.note_records(&records).await?;
                }
                for key in records.iter().map(|signed| signed.record.key()) {
                    if chunk.contains(&(key.axoid, 0)) {
                        self.access_list.forget_precedence(&key);
                        self.refresh_access(Some(&key)).await?;
                    }
                }
                sleep(REQUEST_SPACING).await;
            }
        }
        Ok(())
    }
}
