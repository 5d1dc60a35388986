//! Detects damage to an index while the node runs, and rebuilds the index from the database.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axep_core::tasks::blocking;

use super::{CollectionError, IndexedCollection, Indexer};
use crate::index::{Index, IndexError};

/// How long an index that passed its check is trusted despite further failures. The check reads
/// every byte, and on a full disk failures come every second.
const TRUSTED_FOR: Duration = Duration::from_secs(30);

/// What has prompted a check of the index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CheckTrigger {
    /// A normal update or read. The index is checked only if its files look changed.
    Routine,
    /// A read or write has failed.
    Failure,
    /// The operator has asked for it.
    Request,
}

impl IndexedCollection {
    /// Checks every byte of the index, and rebuilds it if it is damaged. Returns whether it was.
    pub async fn verify(&self) -> Result<bool, CollectionError> {
        self.repair(CheckTrigger::Request).await
    }

    /// Runs `read` on the index. If that reveals damage, it rebuilds the index and runs it again.
    pub(super) async fn read_index<T: Send + 'static>(
        &self,
        read: impl Fn(&Index) -> Result<T, IndexError> + Send + Sync + 'static,
    ) -> Result<T, CollectionError> {
        let read = Arc::new(read);
        let attempt = || {
            let read = read.clone();
            let index = self.index.clone();
            // tantivy trusts its files, and panics on some damage.
            let unreadable = |_| Err(io::Error::other("it cannot be read").into());
            blocking(move || {
                catch_unwind(AssertUnwindSafe(|| read(&index))).unwrap_or_else(unreadable)
            })
        };
        let is_rebuilding = || self.is_rebuilding.load(Ordering::SeqCst);
        let mut trigger = CheckTrigger::Routine;
        if !is_rebuilding() {
            match attempt().await {
                Err(IndexError::Storage(_)) => trigger = CheckTrigger::Failure,
                _ if is_rebuilding() => {}
                outcome => return Ok(outcome?),
            }
        }
        self.repair(trigger).await?;
        Ok(attempt().await?)
    }

    /// Rebuilds the index if it is damaged, or finishes an interrupted rebuild. Returns whether it
    /// did either.
    pub(super) async fn repair(&self, trigger: CheckTrigger) -> Result<bool, CollectionError> {
        let mut indexer = self.indexer.clone().lock_owned().await;
        let is_rebuilding = self.is_rebuilding.clone();
        let verify = move || {
            if let Some(cause) = indexer.find_damage(trigger) {
                tracing::warn!(%cause, "rebuilding the search index");
                is_rebuilding.store(true, Ordering::SeqCst);
                indexer.last_written = 0;
                indexer.last_failure_check = None;
                indexer.writer.recreate()?;
            }
            Ok::<_, IndexError>(indexer)
        };
        let mut indexer = blocking(verify).await?;
        if !self.is_rebuilding.load(Ordering::SeqCst) {
            return Ok(false);
        }
        indexer.delta.is_rebuilt = true;
        let _indexer = self.apply_changes(indexer, false).await?;
        self.is_rebuilding.store(false, Ordering::SeqCst);
        Ok(true)
    }
}

impl Indexer {
    /// Checks the index if a check is due, and describes the damage that it finds.
    fn find_damage(&mut self, trigger: CheckTrigger) -> Option<String> {
        let is_trusted = self.last_failure_check.is_some_and(|at| at.elapsed() < TRUSTED_FOR);
        let is_due =
            trigger == CheckTrigger::Request || trigger == CheckTrigger::Failure && !is_trusted;
        if !is_due && !self.writer.is_suspect() {
            return None;
        }
        let damage = self.writer.verify().err().map(|cause| cause.to_string());
        self.last_written = self.writer.position();
        self.last_failure_check = (trigger == CheckTrigger::Failure).then(Instant::now);
        damage
    }
}
