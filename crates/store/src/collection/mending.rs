//! Noticing that an index is damaged while the node runs, and filling it anew from the database.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axep_core::tasks::blocking;

use super::{CollectionError, Scribe, Searchable};
use crate::index::{Index, IndexError};

/// An index that has been found sound is not read whole again for each failure: on a full disk
/// they come every second.
const TRUSTED_FOR: Duration = Duration::from_secs(30);

/// Why an index is looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Routine,
    Failure,
    Request,
}

impl Searchable {
    /// Checks every byte of the index, rebuilds it if it is damaged, and says whether it was.
    pub async fn verify(&self) -> Result<bool, CollectionError> {
        self.mend(Occasion::Request).await
    }

    /// Reads from the index. If that shows damage, it reads again from a new one.
    pub(super) async fn consult<T: Send + 'static>(
        &self,
        read: impl Fn(&Index) -> Result<T, IndexError> + Send + Sync + 'static,
    ) -> Result<T, CollectionError> {
        let read = Arc::new(read);
        let attempt = || {
            let (read, index) = (read.clone(), self.index.clone());
            // tantivy trusts its files, and panics on some damage.
            let unreadable = |_| Err(io::Error::other("it cannot be read").into());
            blocking(move || {
                catch_unwind(AssertUnwindSafe(|| read(&index))).unwrap_or_else(unreadable)
            })
        };
        let is_filling = || self.is_filling.load(Ordering::SeqCst);
        let mut occasion = Occasion::Routine;
        if !is_filling() {
            match attempt().await {
                Err(IndexError::Storage(_)) => occasion = Occasion::Failure,
                _ if is_filling() => {}
                outcome => return Ok(outcome?),
            }
        }
        self.mend(occasion).await?;
        Ok(attempt().await?)
    }

    /// Rebuilds the index if it is damaged, or finishes doing so. Says whether it did.
    pub(super) async fn mend(&self, occasion: Occasion) -> Result<bool, CollectionError> {
        let (mut scribe, is_filling) =
            (self.scribe.clone().lock_owned().await, self.is_filling.clone());
        let examine = move || {
            if let Some(cause) = scribe.damage(occasion) {
                tracing::warn!(%cause, "rebuilding the search index");
                is_filling.store(true, Ordering::SeqCst);
                (scribe.written, scribe.examined) = (0, None);
                scribe.writer.renew()?;
            }
            Ok::<_, IndexError>(scribe)
        };
        let mut scribe = blocking(examine).await?;
        if !self.is_filling.load(Ordering::SeqCst) {
            return Ok(false);
        }
        scribe.growth.is_rebuilt = true;
        let _scribe = self.follow(scribe, false).await?;
        self.is_filling.store(false, Ordering::SeqCst);
        Ok(true)
    }
}

impl Scribe {
    fn damage(&mut self, occasion: Occasion) -> Option<String> {
        let is_trusted = self.examined.is_some_and(|at| at.elapsed() < TRUSTED_FOR);
        let is_due = occasion == Occasion::Request || occasion == Occasion::Failure && !is_trusted;
        if !is_due && !self.writer.is_suspect() {
            return None;
        }
        let damage = self.writer.examine().err().map(|cause| cause.to_string());
        self.written = self.writer.position();
        self.examined = (occasion == Occasion::Failure).then(Instant::now);
        damage
    }
}
