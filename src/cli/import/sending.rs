//! Giving parcels to the node. A strict import first has all of them checked.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::time::Duration;

use axep_catalog::{Catalog, CatalogError};
use axep_core::object::Axoid;
use indicatif::ProgressBar;

use super::parcels::Parcel;
use super::{Summary, parcels};
use crate::api::Client;
use crate::cli::output::{progress_bar, several};
use crate::node::{Batch, Claim, Error, Imported};

/// So much JSON of a strict import is one transaction, which not even a crash leaves half done.
/// With one more parcel it still fits a request.
const STRICT_BYTES: usize = 32 << 20;

pub struct Sender<'a> {
    pub node: &'a Client,
    pub summary: &'a mut Summary,
    pub bar: ProgressBar,
    /// A batch without rows.
    terms: Batch,
    /// Whether the rows have turned out to be those of a catalogue with another name.
    pub has_joined: bool,
    /// Rows that have been sent in this pass.
    sent: usize,
}

fn scratch(error: impl Into<io::Error>) -> Error {
    CatalogError::Scratch(error.into()).into()
}

impl<'a> Sender<'a> {
    pub fn new(node: &'a Client, terms: Batch, summary: &'a mut Summary) -> Self {
        let bar = progress_bar(1, "{spinner} [{bar:30}] {percent}%  {msg}");
        bar.enable_steady_tick(Duration::from_millis(200));
        Self { node, summary, bar, terms, has_joined: false, sent: 0 }
    }

    pub async fn send_all(&mut self, catalog: Catalog) -> Result<Catalog, Error> {
        // With no rows this only asks whether the node takes these terms at all.
        let _: Imported = self.node.post(&["imports"], &self.terms).await?;
        if !self.terms.strict {
            return parcels::each(catalog, async |parcel| self.send(parcel, false).await).await;
        }
        // What goes in is what has been checked, even if the catalogue changes meanwhile.
        let mut checked = BufWriter::new(tempfile::tempfile().map_err(scratch)?);
        let check = async |parcel: Parcel| {
            serde_json::to_writer(&mut checked, &parcel).map_err(scratch)?;
            checked.write_all(b"\n").map_err(scratch)?;
            self.send(parcel, true).await
        };
        let catalog = parcels::each(catalog, check).await?;
        let mut checked = checked.into_inner().map_err(scratch)?;
        checked.rewind().map_err(scratch)?;
        self.sent = 0;
        let mut lines = BufReader::new(checked).lines();
        while self.summary.refused == 0 {
            let (mut all, mut bytes) = (Parcel::default(), 0);
            while bytes < STRICT_BYTES
                && let Some(line) = lines.next().transpose().map_err(scratch)?
            {
                all.append(serde_json::from_str(&line).map_err(scratch)?);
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

    async fn send(&mut self, parcel: Parcel, check: bool) -> Result<(), Error> {
        let Parcel { rows, places, deletions, refusals, progress: (done, all) } = parcel;
        for (place, reason, is_identified) in refusals {
            self.summary.refuse(place, reason, is_identified);
        }
        let withdraw = deletions.into_iter().map(|(.., axoid)| axoid).collect();
        let Imported { refused, catalogue, .. } =
            self.post(Batch { rows, withdraw, check, ..self.terms.clone() }).await?;
        if self.terms.claim == Claim::Tentative && !places.is_empty() {
            self.has_joined = catalogue != self.terms.catalogue;
            (self.terms.claim, self.terms.catalogue) = (Claim::Added, catalogue.clone());
        }
        self.summary.catalogue = catalogue;
        for refusal in refused {
            if let Some((place, is_identified)) = places.get(refusal.row) {
                self.summary.refuse(*place, refusal.reason, *is_identified);
            }
        }
        self.sent += places.len();
        self.bar.set_length(all.max(1));
        self.bar.set_position(done.min(all));
        self.bar.set_message(several(self.sent, "row") + if check { " checked" } else { "" });
        Ok(())
    }

    /// Whether the user has said which catalogue this is.
    pub fn is_named(&self) -> bool {
        self.terms.claim == Claim::All
    }

    pub async fn withdraw(&mut self, withdraw: Vec<Axoid>) -> Result<(), Error> {
        self.post(Batch { withdraw, ..Batch::default() }).await.map(drop)
    }

    async fn post(&mut self, batch: Batch) -> Result<Imported, Error> {
        let imported: Imported = self.node.post(&["imports"], &batch).await?;
        if !batch.check {
            self.summary.added += imported.added;
            self.summary.updated += imported.updated;
            self.summary.unchanged += imported.unchanged;
            self.summary.withdrawn += imported.withdrawn;
        }
        Ok(imported)
    }
}
