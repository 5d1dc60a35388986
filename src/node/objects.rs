//! One object at a time: finding it by what the operator typed, and showing it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use axep_core::object::{AxoidPattern, InfoHash, ObjectKey, SignedRecord};
use axep_core::query::{Order, Query};
use axep_store::Collection;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::search::Found;
use super::{Error, ErrorKind, Hit, Loaded, Node, Source};
use crate::overlay;
use crate::overlay::OverlayError;

/// Objects named in the error for an ambiguous AXOID.
const CANDIDATES: usize = 5;

/// An object with its history.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Details {
    /// The newest version that is not a withdrawal, as it was signed.
    #[serde(flatten)]
    pub hit: Hit,
    /// Whether the publisher has withdrawn it since.
    pub withdrawn: bool,
    /// Where that version's file or folder is on this node, if it is held.
    pub path: Option<PathBuf>,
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

/// The one object that `pattern` matches, if it matches any.
pub(super) fn the_one(
    pattern: &AxoidPattern,
    mut keys: Vec<ObjectKey>,
) -> Result<Option<ObjectKey>, Error> {
    if keys.len() <= 1 {
        return Ok(keys.pop());
    }
    let one_axoid = keys.iter().all(|key| key.axoid == keys[0].axoid);
    let named = keys.iter().take(CANDIDATES);
    Err(Error::conflict(if one_axoid {
        let members = named.map(|key| key.member.as_str()).collect::<Vec<_>>().join(", ");
        format!(
            "several members have published {} ({members}): choose one with --from",
            keys[0].axoid
        )
    } else {
        let axoids = named.map(|key| key.axoid.uuid().to_string()).collect::<Vec<_>>().join(", ");
        format!("several objects start with {} ({axoids}): type more of it", pattern.prefix())
    }))
}

impl Node {
    /// An object's metadata and history, from the network and from this node's shelves.
    pub async fn show(&self, id: &str, from: Option<&str>) -> Result<Details, Error> {
        let (found, warning) = self.resolve(id, from).await?;
        let history = self.history(&found.signed.record.key()).await?;
        let withdrawn = history.first().is_some_and(|signed| signed.record.withdrawn);
        let version = |SignedRecord { record, .. }| Version {
            version: record.version,
            published: record.published_text(),
            withdrawn: record.withdrawn,
            size: record.content.as_ref().map(|content| content.size),
            info_hash: record.content.map(|content| content.info_hash),
        };
        let library = self.loaded(&found.signed.record.key()).await?;
        let hit = Hit::new(found);
        let path = match &hit.info_hash {
            Some(hash) => self.0.transfers.path_of(hash).await?,
            None => None,
        };
        Ok(Details {
            hit,
            withdrawn,
            warning,
            path,
            library,
            versions: history.into_iter().map(version).collect(),
        })
    }

    /// The newest version of the one object that `id` names. It does without the network if that
    /// cannot be asked and this node has the object, and then says so.
    pub(super) async fn resolve(
        &self,
        id: &str,
        from: Option<&str>,
    ) -> Result<(Found, Option<String>), Error> {
        let pattern: AxoidPattern = id.parse()?;
        let mut objects = BTreeMap::<ObjectKey, Found>::new();
        let mut add = |found: Found| match objects.get_mut(&found.signed.record.key()) {
            Some(known) => known.absorb(found),
            None => drop(objects.insert(found.signed.record.key(), found)),
        };
        for (shelf, source, member) in self.shelves_of(from) {
            for key in self.0.store.objects(shelf, member, &pattern).await? {
                let mut versions = self.0.store.versions(shelf, &key).await?.into_iter();
                versions
                    .rfind(|s| !s.record.withdrawn)
                    .into_iter()
                    .for_each(|s| add(Found::here(s, source)));
            }
        }
        let unheard = match self.look_up(&pattern, from).await {
            Ok(page) => {
                page.hits.into_iter().for_each(|hit| add(Found::new(hit, Source::Network)));
                let silent = Vec::from_iter(page.coverage.silent).join(", ");
                (!silent.is_empty()).then(|| {
                    let why = format!(
                        "{silent} did not answer, so {id} could not be looked up: try again later"
                    );
                    Error::new(ErrorKind::Unavailable, why)
                })
            }
            Err(error) => Some(error.into()),
        };
        let key = the_one(&pattern, objects.keys().cloned().collect())?;
        let Some(found) = key.and_then(|key| objects.remove(&key)) else {
            let by = from.map(|member| format!(" by {member}")).unwrap_or_default();
            let unknown = || {
                Error::not_found(format!(
                    "no object {id} is published{by}: look for it with `axep search`"
                ))
            };
            return Err(unheard.unwrap_or_else(unknown));
        };
        let vouched = found
            .found_in
            .iter()
            .any(|source| matches!(source, Source::Network | Source::Published));
        let warning = unheard
            .filter(|_| !vouched)
            .map(|why| format!("This is the newest version held here; {why}"));
        Ok((found, warning))
    }

    /// The shelves that may hold objects of `from`, with the member to look for on each.
    fn shelves_of<'a>(
        &'a self,
        from: Option<&'a str>,
    ) -> Vec<(Collection, Source, Option<&'a str>)> {
        let mut shelves = vec![
            (Collection::Inbox, Source::Inbox, from),
            (Collection::Library, Source::Library, from),
        ];
        if from.is_none_or(|member| member == self.name()) {
            shelves.push((Collection::Published, Source::Published, Some(self.name())));
        }
        shelves
    }

    async fn look_up(
        &self,
        pattern: &AxoidPattern,
        from: Option<&str>,
    ) -> Result<overlay::SearchPage, OverlayError> {
        let query = match pattern {
            AxoidPattern::Whole(axoid) => Query::equals("axoid", &axoid.to_string()),
            AxoidPattern::Prefix(prefix) => Query::starts_with("axoid", prefix),
        };
        let query = from
            .into_iter()
            .fold(query, |query, member| query.and(Query::equals("member", member)));
        let patience = self.0.home.config.patience;
        self.0
            .overlay
            .search(overlay::Search {
                query,
                order: Order::Best,
                after: None,
                limit: CANDIDATES,
                patience,
            })
            .await
    }

    /// All records of an object that this node or, if it can be asked, the network has, newest first.
    pub(super) async fn history(&self, key: &ObjectKey) -> Result<Vec<SignedRecord>, Error> {
        let mut records = Vec::new();
        for (shelf, ..) in self.shelves_of(Some(&key.member)) {
            records.extend(self.0.store.versions(shelf, key).await?);
        }
        if key.member != self.name() {
            let remote = self.0.overlay.history(&key.member, Some(key.axoid)).await;
            records.extend(remote.map(|(remote, _)| remote).unwrap_or_default());
        }
        let mut seen = BTreeSet::new();
        records.retain(|signed| seen.insert(signed.record.precedence()));
        records.sort_by_key(|signed| std::cmp::Reverse(signed.record.precedence()));
        Ok(records)
    }
}
