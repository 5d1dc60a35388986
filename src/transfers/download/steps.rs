//! The work of a download: one function for each [`State`]. No step decides what comes next.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{DownloadParams, Metainfo, StorageError};
use axep_core::cbor;
use axep_core::object::Denial;
use axep_core::tasks::blocking;
use axep_store::{Collection, ContentState, FileError, Folders, HeldContent, StoreError};
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use super::state::{Fetched, LocalContent, State, StepResult};
use crate::transfers::Transfers;
use crate::transfers::availability::POLL_INTERVAL;
use crate::transfers::error::TransferError;
use crate::transfers::held::{unpack, verify_files};
use crate::transfers::location::LocalCopy;
use crate::transfers::registry::Download;
use crate::transfers::request::DownloadRequest;
use crate::transfers::space::SpaceNeeded;
use crate::transfers::status::TransferState;

/// How soon a download notices that it is no longer allowed.
const ACCESS_CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Drives one download through its states, and holds its permits from one step to the next.
pub struct Driver<'a> {
    pub(super) transfers: &'a Transfers,
    pub(super) download: &'a Download,
    pub(super) request: &'a DownloadRequest,
    pub(super) stop: &'a CancellationToken,
    swarm_lock: Option<OwnedSemaphorePermit>,
    slot: Option<SemaphorePermit<'a>>,
}

impl<'a> Driver<'a> {
    pub fn new(
        transfers: &'a Transfers,
        download: &'a Download,
        stop: &'a CancellationToken,
    ) -> Self {
        Self { transfers, download, request: &download.request, stop, swarm_lock: None, slot: None }
    }

    /// Runs the download to its end, and returns the path of its file or folder.
    pub async fn run(mut self) -> Result<PathBuf, TransferError> {
        let mut state = State::Queued;
        loop {
            log_state(&state);
            if !state.keeps_slot() {
                self.slot = None;
            }
            if !state.keeps_swarm_lock() {
                self.swarm_lock = None;
            }
            match self.step(state).await {
                ControlFlow::Continue(result) => state = State::after(result, self.request),
                ControlFlow::Break(outcome) => return outcome,
            }
            // A disk that goes away in the middle of a step shows as any kind of error.
            if matches!(state, State::Finished(Err(_)))
                && !self.stop.is_cancelled()
                && let Err(TransferError::Away(cause)) = self.check_disks().await
            {
                state = State::WaitingForDisk(cause);
            }
        }
    }

    async fn step(
        &mut self,
        state: State,
    ) -> ControlFlow<Result<PathBuf, TransferError>, StepResult> {
        ControlFlow::Continue(match state {
            State::Queued => StepResult::Locked(self.lock_swarm().await),
            State::FetchingHttp(file) => StepResult::Delivered(
                self.transfers.download_over_http(self.download, &file, self.stop).await,
            ),
            State::CheckingDisk => StepResult::CheckedDisk(self.find_intact_copy().await),
            State::Reusing(held) => StepResult::Reused(self.reuse(held).await),
            State::Preparing => StepResult::Prepared(self.prepare().await),
            State::Fetching { destination } => StepResult::Fetched(self.fetch(destination).await),
            State::Verifying(fetched) => StepResult::Verified(self.verify(fetched).await),
            State::CleaningUp(outcome) => StepResult::CleanedUp(self.clean_up(outcome).await),
            State::Rechecking { cause } => {
                StepResult::Rechecked { cause, found: self.find_intact_copy().await }
            }
            State::Delivering(content) => StepResult::Delivered(self.deliver(content).await),
            State::WaitingForDatabase(outage) => {
                StepResult::Waited(self.wait_for_database(outage).await)
            }
            State::WaitingForDisk(cause) => StepResult::Waited(self.wait_for_disks(cause).await),
            State::Finished(outcome) => return ControlFlow::Break(outcome),
        })
    }

    async fn lock_swarm(&mut self) -> Result<(), TransferError> {
        let swarm_lock = self.transfers.registry.swarm_lock(self.request.origin.info_hash());
        self.swarm_lock = self.unless_stopped(swarm_lock.acquire_owned()).await?.ok();
        self.transfers.check_storage().await
    }

    /// Fails if the storage or the destination is away.
    async fn check_disks(&self) -> Result<(), TransferError> {
        self.transfers.check_storage().await?;
        self.transfers.check_destination(self.request).await
    }

    async fn wait_for_disks(&self, mut cause: String) -> Result<(), TransferError> {
        loop {
            self.download.set_state_and_error(TransferState::Paused, Some(cause));
            self.unless_stopped(tokio::time::sleep(POLL_INTERVAL)).await?;
            let Err(TransferError::Away(now)) = self.check_disks().await else { break };
            cause = now;
        }
        self.download.set_state_and_error(TransferState::Queued, None);
        Ok(())
    }

    /// Returns the content if it is on disk and has not changed since it was verified.
    async fn find_intact_copy(&self) -> Result<Option<HeldContent>, TransferError> {
        let Transfers { store, folders, .. } = self.transfers;
        let origin = &self.request.origin;
        let Some((held, state)) = store.content_state(&origin.info_hash()).await? else {
            return Ok(None);
        };
        let dir = folders.resolve(&held.dir);
        // A crash may have come just after the files of a download in place were moved there.
        let is_destination = self.request.in_place && self.request.out.as_ref() == Some(&dir);
        if state == ContentState::Lost && !is_destination {
            return Ok(None);
        }
        let (metainfo, stamps) = unpack(&held)?;
        origin.check(&metainfo, Some(held.manifest))?;
        // What is in a bucket is verified as it is read.
        if self.transfers.remote_content(&held, &metainfo)?.is_some() {
            return Ok(Some(held));
        }
        let stop = self.stop.clone();
        Ok(blocking(move || {
            let is_intact = state != ContentState::Lost && stamps.are_unchanged(&metainfo, &dir)
                || verify_files(&held, &dir, &stop).is_ok();
            is_intact.then_some(held)
        })
        .await)
    }

    async fn reuse(&self, held: HeldContent) -> Result<LocalContent, TransferError> {
        let Transfers { member, store, folders, .. } = self.transfers;
        if let Some((signed, _)) = self.request.origin.object()
            && signed.record.member != *member
            && self.request.is_whole()
        {
            store.add_record(Collection::Inbox, signed, None).await?;
            self.transfers.refresh_access(Some(&signed.record.key())).await?;
        }
        let partial = self.transfers.partial_dir(self.request);
        blocking(move || Folders::remove(&partial)).await?;
        let (metainfo, _) = unpack(&held)?;
        let files = if held.is_in_place() && self.request.out.is_none() {
            LocalCopy::at(folders.resolve(&held.dir))
        } else {
            self.transfers.local_copy_under_lock(&held, self.stop).await?
        };
        Ok(LocalContent { metainfo, files, is_temporary: false })
    }

    /// Returns the folder in which the files end up: their folder in the inbox, that of the lost
    /// snapshot which they replace, or the partial folder if they are kept only in `out`.
    async fn prepare(&mut self) -> Result<PathBuf, TransferError> {
        let Transfers { store, folders, registry, .. } = self.transfers;
        let hash = self.request.origin.info_hash();
        self.slot = self.unless_stopped(registry.slots.acquire()).await?.ok();
        // The wait for a slot may have been long.
        self.transfers.check_storage().await?;
        if let Some(out) = self.request.out.clone().filter(|_| self.request.in_place) {
            self.transfers.check_destination(self.request).await?;
            self.transfers.leave_swarm(hash).await;
            blocking(move || fs::create_dir_all(&out).map_err(FileError::on("create", &out)))
                .await?;
            return Ok(self.transfers.partial_dir(self.request));
        }
        let mut complete = folders.inbox(&hash);
        if let Some((held, custody)) = store.content_state(&hash).await? {
            let dir = folders.resolve(&held.dir);
            let is_lost_snapshot = custody == ContentState::Lost && dir == folders.published(&hash);
            if dir == complete {
                store.set_content_state(held, ContentState::Lost).await?;
            } else if is_lost_snapshot && self.request.is_whole() {
                folders.begin_repair(&hash)?;
                complete = dir;
            }
        }
        self.transfers.leave_swarm(hash).await;
        let partial = folders.partial(&hash);
        let destination = if self.request.is_whole() { complete.clone() } else { partial.clone() };
        blocking(move || reopen_as_partial(&complete, &partial)).await?;
        Ok(destination)
    }

    async fn fetch(&mut self, destination: PathBuf) -> Result<Fetched, TransferError> {
        let Self { transfers, download, request, stop, .. } = *self;
        let origin = &request.origin;
        let hash = origin.info_hash();
        download.set_state(TransferState::Downloading);
        if let Some((signed, _)) = origin.object() {
            transfers.restrict_swarm(&signed.record).await?;
            transfers.activity.notify_one();
        }
        if let Some(denial) = transfers.access_list.denial(&hash) {
            return Err(denial);
        }
        let mut goal = origin.goal(transfers.partial_dir(request));
        goal.resume = request.resume.clone();
        goal.earlier = transfers.other_versions(origin).await?;
        // The user's own files must be writable, and so share nothing with the storage.
        goal.earlier.iter_mut().for_each(|version| version.is_shareable &= !request.in_place);
        goal.names =
            request.names.filter(|_| request.in_place).unwrap_or(transfers.space.options.names);
        goal.with_manifest = request.is_whole();
        goal.with_attributes = request.is_whole() && origin.object().is_some();
        if let Some((lost, _)) = transfers.store.content_state(&hash).await? {
            let stored = Metainfo::from_stored(lost.info).ok();
            let stored = stored.filter(|metainfo| origin.check(metainfo, None).is_ok());
            goal.metainfo = goal.metainfo.or(stored);
        }
        if !request.is_whole() {
            let lookup = transfers.fetch_metainfo(origin, origin.leads());
            let metainfo = self.unless_stopped(lookup).await??;
            goal.only = swarm::select_files(&metainfo, &request.only)?;
            goal.metainfo = Some(metainfo);
        }
        let approval = goal.approval.insert(Arc::default()).clone();
        let params = goal.clone();
        let torrent = transfers.engine.download(goal);
        download.status.send_modify(|status| status.torrent = Some(torrent.clone()));
        transfers.join_swarm(&torrent, false, origin.leads());

        let complete = async {
            let metainfo = torrent.wait_for_metainfo().await;
            if let Some(metainfo) = &metainfo {
                origin.check(metainfo, None)?;
                let metainfo = metainfo.clone();
                let out = request.out.clone();
                let needed = blocking(move || {
                    let DownloadParams { only, earlier, dir, .. } = &params;
                    SpaceNeeded::of_torrent(&metainfo, only.as_ref(), earlier, dir, out.as_deref())
                });
                transfers.admit(download, needed.await).await?;
                approval.notify_one();
            }
            torrent.completed().await.map_err(|error| TransferError::Swarm(error.to_string()))?;
            metainfo.ok_or(TransferError::Cancelled)
        };
        let report = |cause| download.set_error(cause);
        // A download that is paused or has no source lets the next one in the queue start.
        let release_slot = || self.slot = None;
        let denied = async {
            loop {
                tokio::time::sleep(ACCESS_CHECK_INTERVAL).await;
                if let Some(denial) = transfers.access_list.denial(&hash) {
                    return denial;
                }
            }
        };
        let metainfo = tokio::select! {
            metainfo = complete => metainfo,
            denial = denied => Err(denial),
            never = transfers.find_sources(&torrent, report, release_slot) => match never {},
            () = transfers.wait_until_superseded(download) => Err(TransferError::Superseded),
            () = stop.cancelled() => Err(TransferError::Cancelled),
        }?;
        Ok(Fetched { metainfo, torrent, destination })
    }

    async fn verify(&self, fetched: Fetched) -> Result<LocalContent, TransferError> {
        let Transfers { store, folders, overlay, outside, .. } = self.transfers;
        let Fetched { metainfo, torrent, destination } = fetched;
        let origin = &self.request.origin;
        let hash = metainfo.info_hash();
        self.download.set_state_and_error(TransferState::Verifying, None);
        let complete = torrent.clone();
        let stop = self.stop.clone();
        if !self.request.is_whole() {
            let all = || (0..metainfo.files().len()).collect();
            let selected = swarm::select_files(&metainfo, &self.request.only)?.unwrap_or_else(all);
            let publisher = origin.object().map(|(signed, _)| signed.record.member.clone());
            return blocking(move || {
                match (swarm::verify_digests(&metainfo, &selected, &destination, &stop), publisher)
                {
                    (Err(StorageError::Changed(_)), Some(publisher)) => {
                        Err(TransferError::Mismatch(publisher))
                    }
                    (Err(error), _) => Err(error.into()),
                    (Ok(()), _) => Ok(LocalContent {
                        metainfo,
                        files: LocalCopy::at(destination),
                        is_temporary: true,
                    }),
                }
            })
            .await;
        }
        let manifest = blocking(move || complete.manifest(&stop).map(|all| all.digest())).await?;
        origin.check(&metainfo, Some(manifest))?;
        if self.request.in_place {
            return Ok(LocalContent {
                metainfo,
                files: LocalCopy::at(destination),
                is_temporary: true,
            });
        }
        let moved_stamps = cbor::encode(&torrent.relocate(destination.clone()).await?);
        let shared_stamps = self.transfers.share_new_files(&metainfo, &destination).await?;
        let held = HeldContent {
            info_hash: hash,
            name: metainfo.name().to_owned(),
            info: metainfo.to_stored(),
            manifest,
            dir: folders.to_stored_path(&destination)?,
            stamps: shared_stamps.clone().unwrap_or(moved_stamps),
            peer_sources: origin.leads().as_ref().map(cbor::encode),
        };
        match origin.object() {
            Some((signed, _)) if destination == folders.inbox(&hash) => {
                store.retry(|| store.add_record(Collection::Inbox, signed, Some(&held))).await?
            }
            _ => store.retry(|| store.add_content(&held)).await?,
        }
        overlay.announce(hash, Some(true));
        if outside.port().is_none() {
            self.transfers.leave_public_swarm(hash).await;
        }
        // The download's torrent has the stamps of the files that links have replaced.
        if shared_stamps.is_some() {
            self.transfers.leave_public_swarm(hash).await;
            self.transfers.seed(&held)?;
        }
        self.transfers.space.note_use(hash);
        self.transfers.content_changed.send_replace(());
        Ok(LocalContent { metainfo, files: LocalCopy::at(destination), is_temporary: false })
    }

    /// Passes `outcome` on, unless the cleanup itself fails.
    async fn clean_up(
        &self,
        outcome: Result<LocalContent, TransferError>,
    ) -> Result<LocalContent, TransferError> {
        let hash = self.request.origin.info_hash();
        let is_seeded = outcome.as_ref().is_ok_and(|content| !content.is_temporary);
        let access_list = &self.transfers.access_list;
        // The engine may have stopped the torrent because its object has gone.
        let outcome = outcome.map_err(|error| match error {
            TransferError::Swarm(_) => access_list.denial(&hash).unwrap_or(error),
            other => other,
        });
        if !is_seeded || access_list.removal(&hash).is_some() {
            self.transfers.leave_swarm(hash).await;
            // Whatever this node seeded before the download is seeded again.
            if let Some(held) = self.transfers.store.content(&hash).await? {
                self.transfers.seed(&held)?;
            }
        }
        // After any other failure, the partial data stays for the next attempt.
        let is_useless = matches!(
            outcome,
            Err(TransferError::Mismatch(_)
                | TransferError::MembersOnly
                | TransferError::Superseded
                | TransferError::Denied(_, Denial::Withdrawn | Denial::TakenDown))
        );
        if is_seeded || is_useless {
            let partial = self.transfers.partial_dir(self.request);
            blocking(move || Folders::remove(&partial)).await?;
        }
        outcome
    }

    async fn wait_for_database(&self, outage: StoreError) -> Result<(), TransferError> {
        self.download.set_error(Some(outage.to_string()));
        self.unless_stopped(self.transfers.store.wait_for_database(outage)).await??;
        self.download.set_error(None);
        Ok(())
    }

    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, TransferError> {
        self.stop.run_until_cancelled(work).await.ok_or(TransferError::Cancelled)
    }
}

/// Logs the states in which a download can spend time at info, and the others at debug.
fn log_state(entered: &State) {
    let state = entered.name();
    match entered {
        State::Queued => tracing::info!(state, "download queued"),
        State::Fetching { .. } | State::FetchingHttp(_) => tracing::info!(state, "downloading"),
        State::Reusing(_) => tracing::info!(state, "the files are already on disk"),
        State::Verifying(_) => tracing::info!(state, "verifying the download"),
        State::WaitingForDatabase(error) => {
            tracing::warn!(state, %error, "download stalled: waiting for the database")
        }
        State::WaitingForDisk(cause) => tracing::warn!(state, "download stalled: {cause}"),
        _ => tracing::debug!(state, "download changed state"),
    }
}

/// Turns a copy that is damaged or no longer in the inbox back into a partial download, so that
/// its good pieces are reused.
fn reopen_as_partial(complete: &Path, partial: &Path) -> Result<(), FileError> {
    // The partial folder is empty if the node crashed just after moving the files out of it.
    if complete.exists() && (fs::remove_dir(partial).is_ok() || !partial.exists()) {
        fs::rename(complete, partial).map_err(FileError::on("move", complete))?;
    }
    Folders::remove(complete)
}
