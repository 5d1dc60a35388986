//! One download, from a signed record or a link to verified files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{Metainfo, Stamps, Torrent};
use axep_core::cbor;
use axep_core::object::{Digest, SignedRecord};
use axep_core::tasks::blocking;
use axep_store::{
    AuditAction, AuditEvent, Collection, Custody, Event, EventKind, FileError, Folders,
    HeldContent, StoreError,
};
use tokio_util::sync::CancellationToken;

use super::export::export;
use super::monitor::{Download, id_of};
use super::seeding::unpack;
use super::{Origin, Transfer, TransferError, TransferState, Transfers, Wanted, is_members_only};

impl Transfers {
    /// Starts a download, which goes on across restarts until it ends.
    pub async fn get(self: &Arc<Self>, wanted: Wanted) -> Result<Transfer, TransferError> {
        let (download, is_new) = self.monitor.list(&id_of(&wanted.origin.info_hash()), wanted);
        if is_new {
            // Noted by the task, so that a caller who leaves cannot strand it.
            let (noted, outcome) = tokio::sync::oneshot::channel();
            let (transfers, download) = (self.clone(), download.clone());
            self.tasks.spawn(async move {
                let stored =
                    transfers.store.want(&download.id, &download.wanted.clone().encode()).await;
                // It must not wait unnoted, for the next caller to be told that it goes on.
                if let Err(outage @ StoreError::Unreachable(_)) = &stored {
                    download.report.send_modify(|report| {
                        (report.state, report.error) =
                            (TransferState::Failed, Some(outage.to_string()));
                    });
                }
                let _ = noted.send(stored);
                if !download.has_ended() {
                    transfers.run(download).await;
                }
            });
            outcome.await.map_err(|_| TransferError::Cancelled)??;
        }
        Ok(self.view(&download, false))
    }

    /// Goes on with a download of the last run.
    pub(super) fn begin(self: &Arc<Self>, id: String, wanted: Wanted) {
        self.launch(self.monitor.list(&id, wanted).0);
    }

    pub(super) fn launch(self: &Arc<Self>, download: Arc<Download>) {
        self.tasks.spawn(self.clone().run(download));
    }

    /// Notes which pieces each download has, so that the next run need not hash them again.
    pub(super) async fn note_progress(&self) {
        let note = async |download: Arc<Download>| {
            let torrent =
                download.report.borrow().torrent.clone().filter(|_| !download.has_ended())?;
            // So that nothing is written after the note has been taken.
            torrent.pause();
            let wanted =
                Wanted { resume: Some(torrent.resume_data().await?), ..download.wanted.clone() };
            self.store.want(&download.id, &wanted.encode()).await.ok()
        };
        futures_util::future::join_all(self.monitor.all().into_iter().map(note)).await;
    }

    async fn run(self: Arc<Self>, download: Arc<Download>) {
        // Hashing and copying stop with this task, however it ends.
        let stop = download.cancel.child_token();
        let _stop_if_dropped = stop.clone().drop_guard();
        let outcome = match self.deliver_despite_outages(&download, &stop).await {
            Err(_) if download.cancel.is_cancelled() => Err(TransferError::Cancelled),
            outcome => outcome,
        };
        // Before this one is struck off, so that no crash loses what was asked for.
        let (outcome, replaced_by) = match outcome {
            Err(TransferError::Superseded) => match self.hand_over(&download.wanted).await {
                Ok(successor) => (outcome, successor),
                Err(error) => (Err(error.into()), None),
            },
            outcome => (outcome, None),
        };
        let (name, origin) = (self.view(&download, false).name, &download.wanted.origin);
        let event = |kind| Event {
            name: Some(name.clone()),
            info_hash: origin.swarm(),
            url: origin.url(),
            ..Event::new(kind, origin.object().map(|(signed, _)| &signed.record))
        };
        let event = match &outcome {
            Ok(path) => Some(Event { path: Some(path.clone()), ..event(EventKind::TransferDone) }),
            Err(TransferError::Cancelled | TransferError::Superseded) => None,
            Err(why) => {
                Some(Event { error: Some(why.to_string()), ..event(EventKind::TransferFailed) })
            }
        };
        if outcome.is_ok() {
            let deed = AuditEvent::new(
                AuditAction::Fetched,
                &self.me,
                origin.url().as_ref().unwrap_or(&name),
            );
            let record = origin.object().map(|(signed, _)| &signed.record);
            self.store.audit(record.into_iter().fold(deed, AuditEvent::about));
        }
        let unwant = || self.store.unwant(&download.id, event.clone());
        if let Err(error) = self.store.insist(unwant).await {
            tracing::warn!("{error}");
        }
        match &outcome {
            Ok(_) => tracing::info!("{name:?} has been downloaded"),
            Err(error) => tracing::warn!("the download of {name:?} has stopped: {error}"),
        }
        download.report.send_modify(|report| {
            report.state = match outcome {
                Ok(_) if download.wanted.only.is_empty() && origin.swarm().is_some() => {
                    TransferState::Seeding
                }
                Ok(_) => TransferState::Done,
                Err(_) => TransferState::Failed,
            };
            report.error = outcome.as_ref().err().map(ToString::to_string);
            (report.path, report.replaced_by) = (outcome.ok(), replaced_by);
            report.took = Some(download.began.elapsed());
        });
    }

    async fn deliver_despite_outages(
        &self,
        download: &Download,
        stop: &CancellationToken,
    ) -> Result<PathBuf, TransferError> {
        loop {
            let error = match self.deliver(download, stop).await {
                Err(TransferError::Store(error)) => error,
                outcome => return outcome,
            };
            download.report.send_modify(|report| report.error = Some(error.to_string()));
            let waited = stop.run_until_cancelled(self.store.outlast(error)).await;
            waited.ok_or(TransferError::Cancelled)??;
            download.report.send_modify(|report| report.error = None);
        }
    }

    async fn deliver(
        &self,
        download: &Download,
        stop: &CancellationToken,
    ) -> Result<PathBuf, TransferError> {
        let Wanted { origin, out, force, only, .. } = &download.wanted;
        let turn = self.monitor.turn_for(origin.info_hash());
        let _turn =
            stop.run_until_cancelled(turn.acquire()).await.ok_or(TransferError::Cancelled)?;
        if let Origin::File(file) = origin {
            return self.deliver_file(download, file, stop).await;
        }
        let (metainfo, dir, scrap) = match self.held_intact(origin, stop).await? {
            Some(held) => self.take_held(&download.wanted, &held).await?,
            None => match self.fetch_or_restore(download, stop).await {
                Ok((metainfo, dir)) => (metainfo, dir, !only.is_empty()),
                // Its torrent gives way if the content is published or put back meanwhile.
                Err(stopped @ TransferError::Swarm(_)) => {
                    let held = self.held_intact(origin, stop).await?.ok_or(stopped)?;
                    self.take_held(&download.wanted, &held).await?
                }
                Err(error) => return Err(error),
            },
        };
        if let Some((signed, _)) = origin.object().filter(|_| only.is_empty()) {
            // With this swarm's turn, so that what was asked for stays even if it is old.
            self.supersede(&signed.record).await;
        }
        let Some(out) = out.clone() else { return Ok(dir.join(metainfo.name())) };
        download.set_state(TransferState::Verifying);
        let (chosen, force, stop) = (swarm::choose(&metainfo, only)?, *force, stop.clone());
        blocking(move || {
            let path = export(&metainfo, chosen.as_ref(), (&dir, &out), force, &stop)?;
            if scrap {
                Folders::remove(&dir)?;
            }
            Ok(path)
        })
        .await
    }

    /// Ends a download whose content is held, and gives what [`Self::deliver`] goes on with.
    async fn take_held(
        &self,
        Wanted { origin, only, .. }: &Wanted,
        held: &HeldContent,
    ) -> Result<(Metainfo, PathBuf, bool), TransferError> {
        let shelved = |(signed, _): &&(SignedRecord, _)| signed.record.member != self.me;
        if let Some((signed, _)) = origin.object().filter(shelved).filter(|_| only.is_empty()) {
            self.store.shelve(Collection::Inbox, signed, None).await?;
        }
        let partial = self.folders.partial(&held.info_hash);
        blocking(move || Folders::remove(&partial)).await?;
        Ok((unpack(held)?.0, self.folders.resolve(&held.dir), false))
    }

    /// The content, if it is on disk already and as it was when it was verified.
    async fn held_intact(
        &self,
        origin: &Origin,
        stop: &CancellationToken,
    ) -> Result<Option<HeldContent>, TransferError> {
        let Some(held) = self.store.content(&origin.info_hash()).await? else { return Ok(None) };
        let (metainfo, stamps) = unpack(&held)?;
        check(origin, &metainfo, Some(held.manifest))?;
        let (dir, stop) = (self.folders.resolve(&held.dir), stop.clone());
        let intact = blocking(move || {
            Stamps::read(&metainfo, &dir).is_ok_and(|now| now == stamps)
                || swarm::manifest(&metainfo, &dir, &stop)
                    .is_ok_and(|m| m.digest() == held.manifest)
        });
        Ok(intact.await.then_some(held))
    }

    /// Fetches content, and gives the folder that it is in. If that fails, whatever this node
    /// offered of it before is offered again.
    async fn fetch_or_restore(
        &self,
        download: &Download,
        stop: &CancellationToken,
    ) -> Result<(Metainfo, PathBuf), TransferError> {
        let hash = download.wanted.origin.info_hash();
        let (partial, mut home) = (self.folders.partial(&hash), self.folders.inbox(&hash));
        let mut place = stop
            .run_until_cancelled(self.monitor.places.acquire())
            .await
            .ok_or(TransferError::Cancelled)?
            .ok();
        if let Some((held, custody)) = self.store.custody(&hash).await? {
            let dir = self.folders.resolve(&held.dir);
            if dir == home {
                self.store.set_custody((held, Custody::Lost)).await?;
            } else if (custody, &dir) == (Custody::Lost, &self.folders.published(&hash))
                && download.wanted.only.is_empty()
            {
                home = dir;
            }
        }
        self.leave(hash).await;
        let (from, to) = (home.clone(), partial.clone());
        blocking(move || reopen(&from, &to)).await?;
        download.set_state(TransferState::Downloading);
        // One that waits for a source or is paused lets the next in the queue begin.
        let fetched = self.fetch(download, &partial, || drop(place.take()), stop).await;
        let kept = match fetched {
            Ok((metainfo, torrent)) if download.wanted.only.is_empty() => self
                .keep_fetched(download, (&metainfo, &torrent), home.clone(), stop)
                .await
                .map(|()| (metainfo, home)),
            fetched => fetched.map(|(metainfo, _)| (metainfo, partial.clone())),
        };
        let is_seeded = kept.is_ok() && download.wanted.only.is_empty();
        if !is_seeded {
            self.leave(hash).await;
            self.store.content(&hash).await?.iter().try_for_each(|held| self.seed(held))?;
        }
        // After any other failure, what was fetched stays for the next attempt.
        if is_seeded
            || matches!(
                kept,
                Err(TransferError::Mismatch(_)
                    | TransferError::MembersOnly
                    | TransferError::Superseded)
            )
        {
            blocking(move || Folders::remove(&partial)).await?;
        }
        kept
    }

    /// Runs the torrent until the wanted pieces are in `partial`.
    async fn fetch(
        &self,
        download: &Download,
        partial: &Path,
        stalled: impl FnMut() + Send,
        stop: &CancellationToken,
    ) -> Result<(Metainfo, Torrent), TransferError> {
        let Wanted { origin, only, resume, .. } = &download.wanted;
        self.restrict_as(origin);
        let mut goal = origin.goal(partial.to_owned());
        (goal.resume, goal.earlier) = (resume.clone(), self.earlier(origin).await?);
        goal.with_manifest = only.is_empty();
        if let Some((lost, _)) = self.store.custody(&origin.info_hash()).await? {
            let known = Metainfo::from_info(lost.info).ok();
            goal.metainfo = goal.metainfo.or(known.filter(|m| check(origin, m, None).is_ok()));
        }
        if !only.is_empty() {
            let looking = stop.run_until_cancelled(self.look_for_metainfo(origin, origin.leads()));
            let metainfo = looking.await.ok_or(TransferError::Cancelled)??;
            (goal.only, goal.metainfo) = (swarm::choose(&metainfo, only)?, Some(metainfo));
        }
        let torrent = self.engine.download(goal);
        download.report.send_modify(|report| report.torrent = Some(torrent.clone()));
        self.enter(&torrent, false, origin.leads());
        let complete = async {
            let metainfo = torrent.metainfo_known().await;
            metainfo.iter().try_for_each(|metainfo| check(origin, metainfo, None))?;
            torrent.finished().await.map_err(TransferError::Swarm)?;
            metainfo.ok_or(TransferError::Cancelled)
        };
        let tell = |trouble| download.report.send_modify(|report| report.error = trouble);
        tokio::select! {
            metainfo = complete => Ok((metainfo?, torrent.clone())),
            never = self.find_sources(&torrent, tell, stalled) => match never {},
            () = self.superseded(download) => Err(TransferError::Superseded),
            () = stop.cancelled() => Err(TransferError::Cancelled),
        }
    }

    /// Checks a complete download against its record, and moves it to `home`: its folder in the
    /// inbox, or that of the snapshot which it replaces.
    async fn keep_fetched(
        &self,
        download: &Download,
        (metainfo, torrent): (&Metainfo, &Torrent),
        home: PathBuf,
        stop: &CancellationToken,
    ) -> Result<(), TransferError> {
        download.set_state(TransferState::Verifying);
        let (origin, hash) = (&download.wanted.origin, metainfo.info_hash());
        let (complete, stop) = (torrent.clone(), stop.clone());
        let manifest = blocking(move || complete.manifest(&stop).map(|all| all.digest())).await?;
        check(origin, metainfo, Some(manifest))?;
        let is_download = home == self.folders.inbox(&hash);
        let held = HeldContent {
            info_hash: hash,
            name: metainfo.name().to_owned(),
            info: metainfo.info_bytes().clone(),
            manifest,
            dir: self.folders.stored(&home)?,
            stamps: cbor::encode(&torrent.relocate(home).await?),
            leads: origin.leads().as_ref().map(cbor::encode),
        };
        match origin.object().filter(|_| is_download) {
            Some((signed, _)) => {
                self.store
                    .insist(|| self.store.shelve(Collection::Inbox, signed, Some(&held)))
                    .await?
            }
            None => self.store.insist(|| self.store.hold(&held)).await?,
        }
        self.overlay.announce(hash, Some(true));
        if self.outside.port().is_none() {
            self.leave_outside(hash).await;
        }
        Ok(())
    }
}

/// Refuses content that is not in every respect what its origin says, or that is for members only
/// and would be asked of outsiders.
pub(super) fn check(
    origin: &Origin,
    metainfo: &Metainfo,
    manifest: Option<Digest>,
) -> Result<(), TransferError> {
    if origin.leads().is_some() && is_members_only(metainfo) {
        return Err(TransferError::MembersOnly);
    }
    let Some((signed, content)) = origin.object() else { return Ok(()) };
    let found = (metainfo.name(), metainfo.size(), Digest::of(metainfo.info_bytes()));
    // Or a record that names the swarm of another's object would decide who may have that.
    let source = format!("{}/{}", signed.record.member, signed.record.axoid);
    let is_its_own = match is_members_only(metainfo) {
        true => metainfo.source() == Some(&source),
        false => signed.record.to.is_empty(),
    };
    let agrees = is_its_own
        && found == (&content.name, content.size, content.info_digest)
        && manifest.is_none_or(|manifest| manifest == content.manifest);
    agrees.then_some(()).ok_or_else(|| TransferError::Mismatch(signed.record.member.clone()))
}

/// Turns a copy that is damaged or no longer in the inbox back into a partial download, so that
/// its good pieces count.
fn reopen(home: &Path, partial: &Path) -> Result<(), FileError> {
    // It is empty if a crash came just after its files had been moved.
    let _ = std::fs::remove_dir(partial);
    if home.exists() && !partial.exists() {
        std::fs::rename(home, partial).map_err(FileError::on("move", home))?;
    }
    Folders::remove(home)
}
