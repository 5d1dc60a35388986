//! Downloads of several objects at once: named ones, the parts of collections, and the hits of a query.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::time::Duration;

use axep_bittorrent::discovery::is_link;
use axep_core::object::{Axoid, ObjectKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::MissedTickBehavior;

use super::placement::{collection_titles, nested_folder};
use super::service::{Downloader, Get};
use crate::error::Error;
use crate::search::{Hit, MAX_OBJECTS, Search};
use crate::transfers::Transfer;

/// Each start asks a hub for the newest record. This pace is half of a hub's usual rate limit.
const START_INTERVAL: Duration = Duration::from_millis(10);

/// Several things to download. Give `ids`, `query` or both.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GetMany {
    /// Objects or links. A collection brings its parts, which go to a folder of its name in `out`.
    pub ids: Vec<String>,
    /// A query whose hits are downloaded.
    pub query: Option<String>,
    /// The settings of each download, without `id`, `version` and `only`.
    pub each: Get,
}

/// The outcome of starting several downloads.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Downloads {
    /// Those that have started, in order.
    pub transfers: Vec<Transfer>,
    /// Those that could not start.
    pub skipped: Vec<Skipped>,
}

/// A download that could not start.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Skipped {
    /// Its AXOID, or what was given.
    pub id: String,
    /// The collection through which it was asked for.
    pub collection: Option<Axoid>,
    /// Why not.
    pub reason: String,
}

/// An object to download, and its folder.
struct Wanted {
    hit: Hit,
    out: Option<PathBuf>,
    collection: Option<Axoid>,
}

impl Downloader {
    /// Starts all downloads that can start, and says why the others cannot.
    pub async fn get_many(
        &self,
        GetMany { ids, query, each }: GetMany,
    ) -> Result<Downloads, Error> {
        if !each.id.is_empty() || each.version.is_some() || !each.only.is_empty() {
            return Err(Error::usage(
                "--version and --only are for one object that is not a collection",
            ));
        } else if ids.is_empty() && query.is_none() || ids.len() > MAX_OBJECTS {
            return Err(Error::usage(format!("give 1 to {MAX_OBJECTS} objects, or a query")));
        }
        each.check_destination()?;
        let mut wanted = Vec::new();
        if let Some(query) = query {
            let hits = self.search.all_hits(Search::new(&query)).await?.into_iter();
            let hits =
                hits.filter(|hit| each.from.as_ref().is_none_or(|from| *from == hit.publisher));
            wanted.extend(hits.map(|hit| Wanted { hit, out: each.out.clone(), collection: None }));
        }
        let mut pace = tokio::time::interval(START_INTERVAL);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut started = Downloads::default();
        for id in ids {
            pace.tick().await;
            let outcome = if is_link(&id) {
                self.get(Get { id: id.clone(), ..each.clone() })
                    .await
                    .map(|it| started.transfers.push(it))
            } else {
                self.with_parts(&id, &each).await.map(|objects| wanted.extend(objects))
            };
            if let Err(error) = outcome {
                started.skipped.push(Skipped { id, collection: None, reason: error.to_string() });
            }
        }
        let mut seen = HashSet::<ObjectKey>::new();
        for Wanted { hit, out, collection } in wanted {
            let Some(name) = hit.filename.as_ref().filter(|_| seen.insert(hit.key())) else {
                continue;
            };
            pace.tick().await;
            let out = match out {
                Some(dir) => Some(self.place(&dir, &hit.key(), name).await?.0),
                None => None,
            };
            let (id, from) = (hit.axoid.to_string(), Some(hit.publisher));
            match self.get(Get { id: id.clone(), from, out, ..each.clone() }).await {
                Ok(transfer) => started.transfers.push(transfer),
                Err(error) => {
                    started.skipped.push(Skipped { id, collection, reason: error.to_string() })
                }
            }
        }
        Ok(started)
    }

    /// An object and its parts. It fails unless one of them has files.
    async fn with_parts(&self, id: &str, each: &Get) -> Result<Vec<Wanted>, Error> {
        let found = self.search.resolve(id, each.from.as_deref()).await?.0;
        let record = found.signed.record.clone();
        let parts = self.search.parts(&record.key()).await?;
        if record.content.is_none() && parts.iter().all(|part| part.size.is_none()) {
            return Err(Error::not_found(format!(
                "{} has no files on the network: ask {} for it",
                record.axoid, record.member
            )));
        }
        if !(each.no_follow || parts.is_empty() || record.member == self.member) {
            self.follower.follow_object(&record).await?;
            self.follower.follow_parts(&record.key()).await?;
        }
        let fields = parts.iter().map(|part| (part.axoid, part.metadata.clone()));
        let known = HashMap::from_iter(fields.chain([(record.axoid, record.metadata)]));
        let part = |hit: Hit| {
            let titles = collection_titles(&hit.metadata, record.axoid, &known);
            let out = each.out.clone().map(|out| nested_folder(out, titles));
            Wanted { hit, out, collection: Some(record.axoid) }
        };
        let own = Wanted { hit: Hit::new(found), out: each.out.clone(), collection: None };
        Ok([own].into_iter().chain(parts.into_iter().map(part)).collect())
    }
}
