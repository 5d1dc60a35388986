//! One object with its history, its files and its entry in the library.

use std::path::PathBuf;

use axep_core::object::{Denial, InfoHash, SignedRecord};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::service::{Library, Loaded};
use crate::error::Error;
use crate::search::{Hit, NoPreview, Source};
use crate::transfers::TransferError;

/// An object with its history.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Details {
    /// The newest version that is not a withdrawal, as it was signed.
    #[serde(flatten)]
    pub hit: Hit,
    /// Whether it has since been withdrawn or taken down.
    pub withdrawn: bool,
    /// Whether this member lacks a licence that counts for that version.
    #[serde(default)]
    pub needs_licence: bool,
    /// Why it has no preview, if it has none.
    #[serde(default)]
    pub no_preview: Option<NoPreview>,
    /// Where that version's file or folder is on this node, if it is held.
    pub path: Option<PathBuf>,
    /// Whether its files are spared from eviction.
    #[serde(default)]
    pub pinned: bool,
    /// What the library has of it.
    pub library: Option<Loaded>,
    /// Why there may be a newer version than this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// The versions that are known, newest first.
    pub versions: Vec<Version>,
}

/// One step in an object's history.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Version {
    /// Its number.
    pub version: u32,
    /// When it was signed, in RFC 3339.
    pub published: String,
    /// Whether this step withdraws the version.
    pub withdrawn: bool,
    /// Bytes of content.
    pub size: Option<u64>,
    /// The swarm of its content.
    pub info_hash: Option<InfoHash>,
}

impl Library {
    /// An object's metadata and history, from the network and from this node's collections.
    pub async fn details(&self, id: &str, from: Option<&str>) -> Result<Details, Error> {
        let (found, warning) = self.search.resolve(id, from).await?;
        let history = self.search.history(&found.signed.record.key()).await?;
        let removal = self.store.access_to(&found.signed.record).await?.removal();
        let withdrawn = history.first().is_some_and(|signed| signed.record.withdrawn)
            || removal.is_some() && !found.found_in.contains(&Source::Network);
        let version = |SignedRecord { record, .. }| Version {
            version: record.version,
            published: record.published_text(),
            withdrawn: record.withdrawn,
            size: record.content.as_ref().map(|content| content.size),
            info_hash: record.content.map(|content| content.info_hash),
        };
        let needs_licence = match self.transfers.check_access(&found.signed.record).await {
            Err(TransferError::Denied(_, denial)) => denial == Denial::Unlicensed,
            checked => checked.map(|()| false)?,
        };
        let library = self.loaded(&found.signed.record.key()).await?;
        let pinned = self
            .transfers
            .pins()
            .await?
            .iter()
            .any(|pin| pin.object() == found.signed.record.key());
        let no_preview = NoPreview::of(&found.signed.record);
        let hit = Hit { taken_down: removal == Some(Denial::TakenDown), ..Hit::new(found) };
        let path = match &hit.info_hash {
            Some(hash) => self.transfers.path_of(hash).await?,
            None => None,
        };
        Ok(Details {
            hit,
            withdrawn,
            needs_licence,
            warning,
            no_preview,
            path,
            pinned,
            library,
            versions: history.into_iter().map(version).collect(),
        })
    }
}
