//! Exporting this member's records, or the hits of a search, as a catalogue file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::io::Seek;

use axep_catalog::{ExportFormat, ExportRecord, ExportWriter, SeenSet};
use axep_core::cbor;
use axep_core::object::Record;
use axep_core::tasks::blocking;
use axep_store::{Collection, CollectionChanges, StoreError};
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
    /// A query whose hits are exported. Without this and `sources`, this member's records are.
    pub query: Option<String>,
    /// A plain text whose hits are exported, with `query` as its filter.
    pub text: Option<String>,
    /// Where to search: by default the network.
    pub sources: Vec<Source>,
    /// The order of the hits, as in a search.
    pub sort: Option<String>,
}

/// What an export holds.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Exported {
    /// The number of records.
    pub exported: u64,
    /// Whether every record that belongs in it has been accounted for.
    pub complete: bool,
    /// Hubs that did not answer and whose records nobody else holds.
    pub silent_hubs: BTreeSet<String>,
}

/// An export in progress.
struct ExportOutput {
    writer: Box<dyn ExportWriter>,
    /// The objects written so far. One that changes between two pages of a search may be on both.
    seen: SeenSet,
    report: Exported,
}

fn write_error(error: io::Error) -> Error {
    Error::failed(format!("the export cannot be written in the node's home: {error}"))
}

impl SearchService {
    /// Writes an export to a file without a name, and returns that file, ready to be read.
    pub async fn export(&self, export: Export) -> Result<(File, Exported), Error> {
        let Export { format, query, text, sources, sort } = export;

        let mut file = tempfile::tempfile_in(&self.scratch).map_err(write_error)?;
        let writer = file.try_clone().and_then(|out| format.writer(out, &self.scratch));
        let report = Exported { exported: 0, complete: true, silent_hubs: BTreeSet::new() };
        let mut output =
            ExportOutput { writer: writer.map_err(write_error)?, seen: SeenSet::default(), report };
        if query.is_none() && text.is_none() && sort.is_none() && sources.is_empty() {
            let mut changes = self.store.changes(Collection::Published).await?;
            let mut next = Some(0);
            while let Some(after) = next {
                let records;
                (records, next) = self.own_records(&mut changes, after).await?;
                output = output.add(records.into_iter().map(record_listing).collect()).await?;
            }
        } else {
            let all = Search::new(query.as_deref().unwrap_or("*"));
            let mut search = Search { text, sources, sort, limit: Some(Search::MAX_LIMIT), ..all };
            loop {
                let page = self.find(search.clone()).await?;
                output.report.complete &= page.complete;
                output.report.silent_hubs.extend(page.silent_hubs);
                output = output.add(page.hits.into_iter().map(hit_listing).collect()).await?;
                search.after = page.next;
                if search.after.is_none() {
                    break;
                }
            }
        }
        let ExportOutput { writer, report, .. } = output;
        blocking(move || writer.finish())
            .await
            .and_then(|()| file.rewind())
            .map_err(write_error)?;
        Ok((file, report))
    }

    /// The next page of this member's current records, oldest first, and the cursor for the page
    /// after it.
    pub async fn own_records(
        &self,
        changes: &mut CollectionChanges,
        after: u64,
    ) -> Result<(Vec<Record>, Option<u64>), Error> {
        let bodies = changes.added_after(after).await?;
        let me = self.member.clone();
        let next = bodies.last().map(|(id, _)| *id as u64);
        let read = move || {
            let all = bodies.iter().map(|(_, body)| cbor::decode::<Record>(body));
            // On a hub, the published collection holds its leaves' records too.
            all.filter(|record| record.as_ref().map_or(true, |record| record.member == me))
                .collect::<Result<_, _>>()
        };
        Ok((blocking(read).await.map_err(StoreError::damaged)?, next))
    }
}

impl ExportOutput {
    async fn add(mut self, listings: Vec<ExportRecord>) -> Result<Self, Error> {
        let write = move || {
            for listing in &listings {
                let key = |member: &String| Uuid::new_v5(&listing.axoid.uuid(), member.as_bytes());
                if let Some(key) = listing.member.as_ref().map(key)
                    && self.seen.insert(key, 0)?.is_some()
                {
                    continue;
                }
                self.writer.write(listing)?;
                self.report.exported += 1;
            }
            Ok(self)
        };
        blocking(write).await.map_err(write_error)
    }
}

fn record_listing(record: Record) -> ExportRecord {
    let published = record.published_text();
    let Record { axoid, version, open, to, metadata, grants, content, .. } = record;
    let (filename, size) = content.map(|content| (content.name, content.size)).unzip();
    let member = None;
    let licensed = record.terms.licensed;
    let to = to.into_iter().collect();
    ExportRecord {
        axoid,
        version,
        member,
        published,
        filename,
        size,
        open,
        to,
        licensed,
        metadata,
        grants,
    }
}

fn hit_listing(hit: Hit) -> ExportRecord {
    let Hit { axoid, version, published, filename, size, open, to, metadata, grants, .. } = hit;
    let member = Some(hit.publisher);
    let licensed = hit.licensed;
    ExportRecord {
        axoid,
        version,
        member,
        published,
        filename,
        size,
        open,
        to,
        licensed,
        metadata,
        grants,
    }
}
