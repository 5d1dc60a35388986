//! Sends chunks to the node. A strict import has the node check all of them before it stores any.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::time::Duration;

use axep_catalog::{Catalog, CatalogError};
use axep_core::object::Axoid;
use indicatif::ProgressBar;

use super::chunks;
use super::chunks::Chunk;
use super::report::ImportReport;
use crate::api::Client;
use crate::cli::output::{counted, progress_bar};
use crate::error::Error;
use crate::publishing::{Batch, Claim, Imported};

/// A strict import stores this much JSON in one transaction, so that not even a crash leaves it half
/// done. With one more chunk it still fits into a request.
const STRICT_BYTES: usize = 32 << 20;

pub struct Sender<'a> {
    pub node: &'a Client,
    pub report: &'a mut ImportReport,
    pub bar: ProgressBar,
    /// The settings of every batch.
    template: Batch,
    /// Whether the rows turned out to belong to an existing catalogue with another name.
    pub has_other_name: bool,
    /// The member, while the first rows have yet to be checked against its objects.
    pub duplicates_of: Option<String>,
    /// Rows that have been sent in this pass.
    sent: usize,
}

fn spool_error(error: impl Into<io::Error>) -> Error {
    CatalogError::Scratch(error.into()).into()
}

impl<'a> Sender<'a> {
    pub fn new(node: &'a Client, template: Batch, report: &'a mut ImportReport) -> Self {
        let bar = progress_bar(1, "{spinner} [{bar:30}] {percent}%  {msg}");
        bar.enable_steady_tick(Duration::from_millis(200));
        Self { node, report, bar, template, has_other_name: false, duplicates_of: None, sent: 0 }
    }

    pub async fn send_all(&mut self, catalog: Catalog) -> Result<Catalog, Error> {
        // A batch without rows only checks that the node accepts these settings.
        let _: Imported = self.node.post(&["imports"], &self.template).await?;
        if !self.template.strict {
            return chunks::for_each(catalog, async |chunk| self.send(chunk, false).await).await;
        }
        // The checked rows are spooled to a file, so that exactly those are stored even if the
        // catalogue changes meanwhile.
        let mut checked = BufWriter::new(tempfile::tempfile().map_err(spool_error)?);
        let check = async |chunk: Chunk| {
            serde_json::to_writer(&mut checked, &chunk).map_err(spool_error)?;
            checked.write_all(b"\n").map_err(spool_error)?;
            self.send(chunk, true).await
        };
        let catalog = chunks::for_each(catalog, check).await?;
        let mut checked = checked.into_inner().map_err(spool_error)?;
        checked.rewind().map_err(spool_error)?;
        self.sent = 0;
        let mut lines = BufReader::new(checked).lines();
        while self.report.refused == 0 {
            let mut all = Chunk::default();
            let mut bytes = 0;
            while bytes < STRICT_BYTES
                && let Some(line) = lines.next().transpose().map_err(spool_error)?
            {
                all.append(serde_json::from_str(&line).map_err(spool_error)?);
                bytes += line.len();
            }
            if bytes == 0 {
                break;
            }
            self.bar.set_message("storing");
            self.send(all, false).await?;
        }
        Ok(catalog)
    }

    async fn send(&mut self, chunk: Chunk, check: bool) -> Result<(), Error> {
        let Chunk { rows, origins, deletions, refusals, progress: (done, all) } = chunk;
        for (origin, reason) in refusals {
            self.report.refuse(origin, reason);
        }
        if let Some(member) = self.duplicates_of.take() {
            super::duplicates::check(self.node, &member, &rows).await?;
        }
        let withdraw = deletions.into_iter().map(|deletion| deletion.axoid).collect();
        let Imported { refused, catalogue, warnings, .. } =
            self.post(Batch { rows, withdraw, check, ..self.template.clone() }).await?;
        if self.template.claim == Claim::Tentative && !origins.is_empty() {
            self.has_other_name = catalogue != self.template.catalogue;
            self.template.claim = Claim::Added;
            self.template.catalogue = catalogue.clone();
        }
        self.report.catalogue = catalogue;
        for refusal in refused {
            if let Some(origin) = origins.get(refusal.row) {
                self.report.refuse(*origin, refusal.reason);
            }
        }
        for warning in warnings {
            if !check && let Some(origin) = origins.get(warning.row) {
                self.report.warn(origin.place, warning.text);
            }
        }
        self.sent += origins.len();
        self.bar.set_length(all.max(1));
        self.bar.set_position(done.min(all));
        self.bar.set_message(counted(self.sent, "row") + if check { " checked" } else { "" });
        Ok(())
    }

    /// Whether the user has said which catalogue this is.
    pub fn is_named(&self) -> bool {
        self.template.claim == Claim::All
    }

    pub async fn withdraw(&mut self, withdraw: Vec<Axoid>) -> Result<(), Error> {
        self.post(Batch { withdraw, ..Batch::default() }).await.map(drop)
    }

    async fn post(&mut self, batch: Batch) -> Result<Imported, Error> {
        let imported: Imported = self.node.post(&["imports"], &batch).await?;
        if !batch.check {
            self.report.added += imported.added;
            self.report.updated += imported.updated;
            self.report.unchanged += imported.unchanged;
            self.report.withdrawn += imported.withdrawn;
        }
        Ok(imported)
    }
}
