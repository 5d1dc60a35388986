//! The state of this node's own log, which every build can report. The `publisher` module writes
//! it.

use axep_proto::log::Log;
use axep_store::{Store, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Overlay, OverlayError};

/// Whether the network has a record yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "state", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Delivery {
    /// It can be found.
    Indexed {
        /// The hubs that hold it.
        hubs: Vec<String>,
    },
    /// No hub has answered. It is sent as soon as one does.
    Queued,
    /// The hubs will not take it for now. It is offered again.
    Refused {
        /// What they said.
        reason: String,
    },
}

pub(super) struct OwnLog {
    pub log: watch::Sender<Log>,
    /// The last entry that any hub has ever acknowledged.
    pub acknowledged: watch::Sender<u64>,
    /// The last retraction that was appended in this run.
    #[cfg(feature = "full")]
    pub last_retraction: std::sync::atomic::AtomicU64,
    /// The number to which entries have last been moved in this run.
    #[cfg(feature = "full")]
    pub renumbered_to: std::sync::atomic::AtomicU64,
}

impl OwnLog {
    pub async fn load(store: &Store, name: &str) -> Result<Self, StoreError> {
        let stored = store.logs().await?.into_iter().find(|(member, ..)| member == name);
        let log = stored.map_or(Log { id: new_log_id(), ..Log::default() }, |(_, log, _)| log);
        Ok(Self {
            log: watch::Sender::new(log),
            acknowledged: watch::Sender::new(store.acknowledged().await?),
            #[cfg(feature = "full")]
            last_retraction: 0.into(),
            #[cfg(feature = "full")]
            renumbered_to: 0.into(),
        })
    }
}

/// A random log id. It is never 0, which stands for no log.
fn new_log_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}

impl Overlay {
    /// How many objects this node has published, and how many entries no hub has acknowledged.
    pub fn published(&self) -> (u64, u64) {
        let log = *self.own_log.log.borrow();
        let pending = log.position.seq.saturating_sub(*self.own_log.acknowledged.borrow());
        (log.live, if self.hub.is_some() { 0 } else { pending })
    }

    /// On a hub, waits until the index of published records is up to date. Other nodes return
    /// `None`.
    pub async fn refresh_index(&self) -> Option<Result<(), OverlayError>> {
        let refreshed = self.hub.as_ref()?.refresh_index().await;
        Some(
            refreshed
                .map_err(|refusal| OverlayError::Refused { peer: self.name.to_string(), refusal }),
        )
    }
}
