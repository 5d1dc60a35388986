//! Events for rules to act on. Each is written in the transaction of what it tells of, so a crash
//! loses none.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Store, StoreError, Transaction, draw};
use crate::object::{Axoid, InfoHash, Metadata, Record, time_text};

/// What has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// A followed channel has announced a version, or an outside feed an item.
    NewVersion,
    /// A followed channel has announced a withdrawal.
    Withdrawn,
    /// A download has been verified.
    TransferDone,
    /// A download has stopped, and not because it was cancelled.
    TransferFailed,
}

/// An event, as a webhook or a command is told of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub event: EventKind,
    /// In RFC 3339.
    pub time: String,
    /// This and the next two are missing for what comes from outside the network.
    pub axoid: Option<Axoid>,
    pub version: Option<u32>,
    pub publisher: Option<String>,
    pub metadata: Metadata,
    /// The name of the file or folder.
    pub name: Option<String>,
    pub info_hash: Option<InfoHash>,
    /// The enclosure of an outside item, or the URL of a file.
    pub url: Option<String>,
    /// Where a finished download is.
    pub path: Option<PathBuf>,
    /// Why a download has failed.
    pub error: Option<String>,
}

impl Event {
    /// An event of this moment, with what `record` says if there is one.
    pub fn new(event: EventKind, record: Option<&Record>) -> Self {
        let content = record.and_then(|record| record.content.as_ref());
        Self {
            event,
            time: time_text(chrono::Utc::now().timestamp()),
            axoid: record.map(|record| record.axoid),
            version: record.map(|record| record.version),
            publisher: record.map(|record| record.member.clone()),
            metadata: record.map(|record| record.metadata.clone()).unwrap_or_default(),
            name: content.map(|content| content.name.clone()),
            info_hash: content.map(|content| content.info_hash),
            url: None,
            path: None,
            error: None,
        }
    }
}

impl Store {
    /// Fires after events have been written.
    pub fn happened(&self) -> watch::Receiver<()> {
        self.happened.subscribe()
    }

    /// Commits `transaction` together with the events that it gives rise to.
    pub(super) async fn commit_with(
        &self,
        mut transaction: Transaction,
        events: &[Event],
    ) -> Result<(), StoreError> {
        let first = draw(&mut transaction, "last_event", events.len()).await?;
        for (id, event) in (first..).zip(events) {
            let body = serde_json::to_string(event).map_err(StoreError::damaged)?;
            let query = sqlx::query("INSERT INTO events (id, body) VALUES ($1, $2)");
            query.bind(id).bind(body).execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        self.happened.send_if_modified(|()| !events.is_empty());
        Ok(())
    }
}
