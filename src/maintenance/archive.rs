//! Retention of the audit log and the news: old entries move from the database into files.
//!
//! A batch is deleted only after its file is on disk. A crash between the two exports the batch
//! again, and loses nothing.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_core::object::{Digest, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::{FileError, Store, sync_folder};
use serde::Serialize;

use crate::error::Error;
use crate::home::Home;
use crate::home::files::write_file;
use crate::subscriptions::NewsItem;

/// The pause between two rounds, and after one that has failed. A shorter retention shortens both.
const INTERVAL: Duration = Duration::from_secs(86_400);
const RETRY_DELAY: Duration = Duration::from_secs(60);

/// The entries in one file. An item of news holds a record of up to 256 KiB in memory.
const AUDIT_BATCH: u32 = 10_000;
const NEWS_BATCH: u32 = 1000;

/// Exports and prunes what is older than `keep.audit` and `keep.news`.
#[derive(Clone)]
pub struct Archiver {
    store: Store,
    folder: PathBuf,
    keep_audit: Option<Duration>,
    keep_news: Option<Duration>,
    /// Why the last round failed, if it did.
    failure: Arc<Mutex<Option<Error>>>,
}

impl Archiver {
    pub fn new(home: &Home, store: &Store) -> Self {
        Self {
            store: store.clone(),
            folder: home.dir.join(&home.config.archive),
            keep_audit: home.config.keep_audit,
            keep_news: home.config.keep_news,
            failure: Arc::default(),
        }
    }

    /// What the operator should know if the last round has failed.
    pub fn warning(&self) -> Option<String> {
        let failure = lock(&self.failure).clone()?;
        Some(format!("old entries are kept, because they cannot go to `keep.archive`: {failure}"))
    }

    /// Runs a round now and then every day, for ever.
    pub async fn run(self) {
        let Some(shortest) = self.keep_audit.into_iter().chain(self.keep_news).min() else {
            return std::future::pending().await;
        };
        loop {
            let failure = self.archive_audit().await.and(self.archive_news().await).err();
            let pause = if failure.is_some() { RETRY_DELAY } else { INTERVAL };
            let had_failed = std::mem::replace(&mut *lock(&self.failure), failure).is_some();
            if !had_failed && let Some(warning) = self.warning() {
                tracing::warn!("{warning}");
            }
            tokio::time::sleep(pause.min(shortest)).await;
        }
    }

    async fn archive_audit(&self) -> Result<(), Error> {
        let Some(cutoff) = self.keep_audit.map(cutoff) else { return Ok(()) };
        loop {
            let entries = self.store.audit_before(cutoff, AUDIT_BATCH).await?;
            let Some((first, last)) = entries.first().zip(entries.last()) else { return Ok(()) };
            self.export("audit", first.number, &entries).await?;
            self.store.prune_audit(cutoff, last.number).await?;
        }
    }

    async fn archive_news(&self) -> Result<(), Error> {
        let Some(cutoff) = self.keep_news.map(cutoff) else { return Ok(()) };
        loop {
            let stored = self.store.news_before(cutoff, NEWS_BATCH).await?;
            let Some(first) = stored.first() else { return Ok(()) };
            let items = Vec::from_iter(stored.iter().cloned().map(NewsItem::from));
            self.export("news", first.id, &items).await?;
            self.store.prune_news(&stored).await?;
        }
    }

    /// Writes a file with one JSON object a line. Its name has a digest of its contents, because a
    /// restored node uses numbers again, and must not overwrite what it has exported under them.
    async fn export(
        &self,
        kind: &str,
        first: u64,
        entries: &[impl Serialize],
    ) -> Result<(), Error> {
        let mut text = String::new();
        for entry in entries {
            text += &axep_core::sanitize::json(entry).map_err(Error::failed)?;
            text.push('\n');
        }
        let digest = Digest::of(text.as_bytes()).to_string();
        let path = self.folder.join(format!("{kind}-{first:012}-{digest:.12}.jsonl"));
        tracing::debug!(entries = entries.len(), "exporting to {}", path.display());
        let folder = self.folder.clone();
        blocking(move || {
            if !folder.is_dir() {
                // Missing parents are not created: they may be on a volume that is not mounted.
                fs::create_dir(&folder).map_err(FileError::on("create", &folder))?;
                folder.parent().map_or(Ok(()), sync_folder)?;
            }
            write_file(&path, text.as_bytes(), true)
        })
        .await
    }
}

/// The Unix time before which an entry is older than `keep`.
fn cutoff(keep: Duration) -> i64 {
    unix_time() - keep.as_secs().cast_signed()
}
