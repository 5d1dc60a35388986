//! One download, from a signed record or a link to verified files.
//!
//! [`state`] defines the state machine and [`steps`] and [`delivery`] do the work of each state.
//! This module starts a download's task, stores the request so that it survives a restart, and records the end.

mod delivery;
mod state;
mod steps;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use axep_core::tasks::blocking;
use axep_store::{AuditAction, AuditEvent, EventKind, LedgerChange, NodeEvent, StoreError};
use steps::Driver;
use tracing::Instrument as _;

use super::Transfers;
use super::error::TransferError;
use super::evidence::UnreportedFetch;
use super::export::Anchor;
use super::registry::Download;
use super::request::DownloadRequest;
use super::status::{Transfer, TransferState, transfer_id};

impl Transfers {
    /// Starts a download, which resumes after each restart until it ends.
    pub async fn get(
        self: &Arc<Self>,
        mut request: DownloadRequest,
    ) -> Result<Transfer, TransferError> {
        if let Some(out) = request.out.clone() {
            if self.users_bucket(&out)?.is_some() {
                self.check_destination(&request).await?;
            } else {
                request.anchor = blocking(move || Anchor::of(&out)).await;
            }
        }
        // This member's own objects stay where they are published from.
        request.in_place &=
            request.origin.object().is_some_and(|(signed, _)| signed.record.member != self.member);
        // What is held already stays available, whatever has become of its object.
        if let Some((signed, content)) = request.origin.object()
            && self.store.content(&content.info_hash).await?.is_none()
        {
            self.check_access(&signed.record).await?;
        }
        let id = transfer_id(&request.origin.info_hash());
        let (download, is_new) = self.registry.register(&id, request);
        if is_new {
            // The task stores the request, so a caller that stops waiting cannot leave a download
            // registered that never runs.
            let (sender, stored) = tokio::sync::oneshot::channel();
            let transfers = self.clone();
            let download = download.clone();
            self.tasks.spawn(async move {
                let _ = sender.send(transfers.store_request(&download).await);
                if !download.has_ended() {
                    transfers.run_download(download).await;
                }
            });
            stored.await.map_err(|_| TransferError::Cancelled)??;
        }
        Ok(self.view(&download, false))
    }

    /// The folder in which a download grows.
    pub(super) fn partial_dir(&self, request: &DownloadRequest) -> PathBuf {
        let hash = request.origin.info_hash();
        match &request.out {
            Some(out) if request.in_place => out.join(format!(".axep-{hash}.partial")),
            _ => self.folders.partial(&hash),
        }
    }

    async fn store_request(&self, download: &Download) -> Result<(), StoreError> {
        let stored =
            self.store.add_pending_download(&download.id, &download.request.clone().encode()).await;
        // A download that is not stored must not wait out the outage: the next caller would be told
        // that it is running, although a restart would lose it.
        if let Err(outage @ StoreError::Unreachable(_)) = &stored {
            download.set_state_and_error(TransferState::Failed, Some(outage.to_string()));
        }
        stored
    }

    /// Resumes the downloads that had not ended when the node last stopped.
    pub(super) async fn resume_downloads(self: &Arc<Self>) -> Result<(), StoreError> {
        for (id, encoded) in self.store.pending_downloads().await? {
            match DownloadRequest::decode(&encoded) {
                Ok(request) => self.spawn_download(self.registry.register(&id, request).0),
                Err(error) => tracing::error!(transfer = %id, %error, "cannot resume a download"),
            }
        }
        Ok(())
    }

    /// Stores which pieces each download has, so that the next run need not hash them again.
    pub(super) async fn save_resume_data(&self) {
        let save = async |download: Arc<Download>| {
            if download.has_ended() {
                return None;
            }
            let torrent = download.status.borrow().torrent.clone()?;
            // Nothing may be written after the resume data has been taken.
            torrent.pause();
            let resume = Some(torrent.resume_data().await?);
            let request = DownloadRequest { resume, ..download.request.clone() };
            self.store.add_pending_download(&download.id, &request.encode()).await.ok()
        };
        futures_util::future::join_all(self.registry.all().into_iter().map(save)).await;
    }

    pub(super) fn spawn_download(self: &Arc<Self>, download: Arc<Download>) {
        self.tasks.spawn(self.clone().run_download(download));
    }

    async fn run_download(self: Arc<Self>, download: Arc<Download>) {
        // Hashing and copying stop with this task, however it ends.
        let stop = download.cancel.child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let run = async {
            let outcome = Driver::new(&self, &download, &stop).run().await;
            self.finish(&download, outcome).await;
        };
        run.instrument(download.span()).await;
    }

    /// Records the end of a download in the database, the logs and its status.
    async fn finish(
        self: &Arc<Self>,
        download: &Download,
        mut outcome: Result<PathBuf, TransferError>,
    ) {
        if outcome.is_err() && download.cancel.is_cancelled() {
            outcome = Err(TransferError::Cancelled);
        }
        // The successor is stored before this request is removed, so that no crash loses both.
        let mut replaced_by = None;
        if matches!(outcome, Err(TransferError::Superseded)) {
            match self.start_successor(&download.request).await {
                Ok(successor) => replaced_by = successor,
                Err(error) => outcome = Err(error.into()),
            }
        }
        let name = self.view(download, false).name;
        self.remove_request(download, &name, &outcome).await;
        let request = &download.request;
        let state = match &outcome {
            Ok(_) if request.is_whole() && request.origin.swarm().is_some() => {
                TransferState::Seeding
            }
            Ok(_) => TransferState::Done,
            Err(_) => TransferState::Failed,
        };
        match &outcome {
            Ok(_) => tracing::info!(name, "download complete"),
            Err(error) => tracing::warn!(name, %error, replaced_by, "download stopped"),
        }
        download.status.send_modify(|status| {
            status.state = state;
            status.error = outcome.as_ref().err().map(ToString::to_string);
            status.path = outcome.ok();
            status.replaced_by = replaced_by;
            status.duration = Some(download.started.elapsed());
        });
    }

    /// Removes the stored request, and writes the audit entry and the event that rules react to.
    async fn remove_request(
        &self,
        download: &Download,
        name: &str,
        outcome: &Result<PathBuf, TransferError>,
    ) {
        let origin = &download.request.origin;
        let record = origin.object().map(|(signed, _)| &signed.record);
        let event = |kind| NodeEvent {
            name: Some(name.to_owned()),
            info_hash: origin.swarm(),
            url: origin.url(),
            ..NodeEvent::new(kind, record)
        };
        let event = match outcome {
            Ok(path) => {
                Some(NodeEvent { path: Some(path.clone()), ..event(EventKind::TransferDone) })
            }
            Err(TransferError::Cancelled | TransferError::Superseded) => None,
            Err(error) => Some(NodeEvent {
                error: Some(error.to_string()),
                ..event(EventKind::TransferFailed)
            }),
        };
        let bytes = self.view(download, false).downloaded_bytes;
        // The files are verified and held even if they could not be copied to `out`.
        let is_held =
            outcome.is_ok() || matches!(self.store.content(&origin.info_hash()).await, Ok(Some(_)));
        let is_complete = is_held && download.request.is_whole();
        if outcome.is_ok() || bytes > 0 {
            let detail = origin.url().unwrap_or_else(|| name.to_owned());
            let entry = AuditEvent::new(AuditAction::Fetched, &self.member, &detail)
                .with_transfer(bytes, is_complete)
                .by_operator(download.request.operator.clone());
            self.store.audit(record.into_iter().fold(entry, AuditEvent::for_record));
        }
        // A download without a torrent of its own has found its files in the inbox.
        let is_new = is_complete && download.status.borrow().torrent.is_some();
        if is_new && let Some(record) = record.filter(|record| record.member != self.member) {
            let mut change = LedgerChange::default();
            change.put(&UnreportedFetch::of(record));
            if let Err(error) = self.store.retry(|| self.store.change_ledger(&change)).await {
                tracing::warn!(%error, "cannot note a download for its publisher");
            }
        }
        let remove = || self.store.remove_pending_download(&download.id, event.clone());
        if let Err(error) = self.store.retry(remove).await {
            tracing::warn!(%error, "cannot record the end of a download");
        }
    }
}
