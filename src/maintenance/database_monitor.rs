//! Watches the database of a running node: looks for damage, remembers it across restarts, and
//! notices when a full database has room again.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_core::tasks::{Tasks, blocking};
use axep_store::{Store, StoreError};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::home::database::StampFile;

/// How often every page of the database is read.
const CHECK_INTERVAL: Duration = Duration::from_secs(86_400);

/// How often a write is tried while the database is out of space.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

pub struct DatabaseMonitor {
    /// The home's folder.
    dir: PathBuf,
    store: Store,
    stop: CancellationToken,
}

impl DatabaseMonitor {
    pub fn new(dir: &Path, store: &Store, tasks: &Tasks) -> Self {
        Self { dir: dir.to_owned(), store: store.clone(), stop: tasks.stopping().clone() }
    }

    /// Runs until the node stops.
    pub async fn run(self) {
        let checks = self.stop.run_until_cancelled(self.check_regularly());
        let probes = self.stop.run_until_cancelled(self.probe_while_full());
        tokio::join!(checks, probes, self.remember_damage());
    }

    async fn check_regularly(&self) -> Infallible {
        loop {
            match self.store.quick_check(&self.stop).await {
                Ok(()) | Err(StoreError::Damaged(_)) => {}
                Err(_) if self.stop.is_cancelled() => {}
                Err(error) => tracing::warn!(%error, "cannot check the database"),
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    async fn probe_while_full(&self) -> Infallible {
        let mut changes = self.store.watch_health();
        loop {
            let _ = changes.wait_for(|health| health.out_of_space.is_some()).await;
            sleep(PROBE_INTERVAL).await;
            if self.store.probe_space().await.is_ok() {
                tracing::info!("the database can be written again");
            }
        }
    }

    /// Logs damage, and keeps it in the home's stamp file.
    async fn remember_damage(&self) {
        let mut changes = self.store.watch_health();
        let mut known = None;
        loop {
            let damage = changes.borrow_and_update().damage.clone();
            if damage != known {
                known.clone_from(&damage);
                if let Some(cause) = &damage {
                    tracing::error!("{}", StoreError::damaged(cause));
                }
                let dir = self.dir.clone();
                if let Err(error) = blocking(move || StampFile::set_damage(&dir, damage)).await {
                    tracing::warn!(%error, "cannot store the state of the database");
                }
            }
            // A change comes first, so that the last one is stored before the node stops.
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                () = self.stop.cancelled() => return,
            }
        }
    }
}
