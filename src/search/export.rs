//! This member's records, or the hits of a search, as a catalogue file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::io::Seek;

use axep_catalog::{ExportFormat, Listing, Seen, Writer};
use axep_core::cbor;
use axep_core::object::Record;
use axep_core::tasks::blocking;
use axep_store::{Changes, Collection, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::service::SearchService;
use super::types::{Hit, Search, Source};
use crate::error::Error;

/// What is to be exported.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Export {
    /// The form of the file.
    pub format: ExportFormat,
    /// A query whose hits are wanted. With neither this nor `sources`, this member's records are.
    pub query: Option<String>,
    /// Where to search: by default the network.
    pub sources: Vec<Source>,
}

/// What an export holds.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Exported {
    /// The number of records.
    pub exported: u64,
    /// Whether every record that it was to have has been accounted for.
    pub complete: bool,
    /// Hubs that did not answer and whose records nobody else holds.
    pub silent_hubs: BTreeSet<String>,
}

/// An export under way.
struct Draft {
    writer: Box<dyn Writer>,
    /// An object that changes between two pages of a search may be on both.
    seen: Seen,
    told: Exported,
}

fn unwritten(error: io::Error) -> Error {
    Error::failed(format!("the export cannot be written in the node's home: {error}"))
}

impl SearchService {
    /// Writes an export to a file without a name, and gives that file, ready to be read.
    pub async fn export(&self, export: Export) -> Result<(File, Exported), Error> {
        let Export { format, query, sources } = export;

        let mut file = tempfile::tempfile_in(&self.scratch).map_err(unwritten)?;
        let writer = file.try_clone().and_then(|out| format.writer(out, &self.scratch));
        let told = Exported { exported: 0, complete: true, silent_hubs: BTreeSet::new() };
        let mut draft = Draft { writer: writer.map_err(unwritten)?, seen: Seen::default(), told };
        if query.is_none() && sources.is_empty() {
            let (mut shelf, mut next) = (self.store.changes(Collection::Published).await?, Some(0));
            while let Some(after) = next {
                let records;
                (records, next) = self.own_records(&mut shelf, after).await?;
                draft = draft.add(records.into_iter().map(of_record).collect()).await?;
            }
        } else {
            let all = Search::new(query.as_deref().unwrap_or("*"));
            let mut search = Search { sources, limit: Some(Search::MAX_LIMIT), ..all };
            loop {
                let page = self.search(search.clone()).await?;
                draft.told.complete &= page.complete;
                draft.told.silent_hubs.extend(page.silent_hubs);
                draft = draft.add(page.hits.into_iter().map(of_hit).collect()).await?;
                search.after = page.next;
                if search.after.is_none() {
                    break;
                }
            }
        }
        let Draft { writer, told, .. } = draft;
        blocking(move || writer.finish()).await.and_then(|()| file.rewind()).map_err(unwritten)?;
        Ok((file, told))
    }

    /// The next of this member's records that are in force, oldest first, and where to go on.
    pub async fn own_records(
        &self,
        shelf: &mut Changes,
        after: u64,
    ) -> Result<(Vec<Record>, Option<u64>), Error> {
        let (bodies, me) = (shelf.added_after(after).await?, self.member.clone());
        let next = bodies.last().map(|(id, _)| *id as u64);
        let read = move || {
            let all = bodies.iter().map(|(_, body)| cbor::decode::<Record>(body));
            // A hub's shelf holds its leaves' records too.
            all.filter(|record| record.as_ref().map_or(true, |record| record.member == me))
                .collect::<Result<_, _>>()
        };
        Ok((blocking(read).await.map_err(StoreError::damaged)?, next))
    }
}

impl Draft {
    async fn add(mut self, listings: Vec<Listing>) -> Result<Self, Error> {
        let write = move || {
            for listing in &listings {
                let key = |member: &String| Uuid::new_v5(&listing.axoid.uuid(), member.as_bytes());
                if let Some(key) = listing.member.as_ref().map(key)
                    && self.seen.insert(key, 0)?.is_some()
                {
                    continue;
                }
                self.writer.write(listing)?;
                self.told.exported += 1;
            }
            Ok(self)
        };
        blocking(write).await.map_err(unwritten)
    }
}

fn of_record(record: Record) -> Listing {
    let published = record.published_text();
    let Record { axoid, version, open, to, metadata, grants, content, .. } = record;
    let (filename, size) = content.map(|content| (content.name, content.size)).unzip();
    let (member, to) = (None, to.into_iter().collect());
    Listing { axoid, version, member, published, filename, size, open, to, metadata, grants }
}

fn of_hit(hit: Hit) -> Listing {
    let Hit { axoid, version, published, filename, size, open, to, metadata, grants, .. } = hit;
    let member = Some(hit.publisher);
    Listing { axoid, version, member, published, filename, size, open, to, metadata, grants }
}
