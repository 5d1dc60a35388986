//! One download, from a signed record to verified files in the inbox.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::export::export;
use super::monitor::Download;
use super::{Transfer, TransferError, TransferState, Transfers, unpack};
use crate::cbor;
use crate::object::{Bundle, Content, Digest, SignedRecord};
use crate::store::{FileError, Folders, HeldContent, Shelf, StoreError};
use crate::swarm::{self, Goal, Metainfo, Stamps};
use crate::tasks::blocking;

/// What is to be downloaded.
pub struct Wanted {
    pub signed: SignedRecord,
    pub content: Content,
    /// A folder to copy the files into as well.
    pub out: Option<PathBuf>,
    /// Whether that copy may replace something else.
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    record: Bundle<()>,
    out: Option<PathBuf>,
    force: bool,
}

impl Wanted {
    /// A download into the inbox alone, if the record has content.
    pub fn of(signed: SignedRecord) -> Option<Self> {
        Some(Self { content: signed.record.content.clone()?, signed, out: None, force: false })
    }

    /// The same for the same record and target.
    pub(super) fn id(&self) -> String {
        format!("{:010x}", Digest::of(&self.encode()).short() >> 24)
    }

    fn encode(&self) -> Bytes {
        let record = Bundle(vec![((), self.signed.sealed.clone())]);
        cbor::encode(&Stored { record, out: self.out.clone(), force: self.force })
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        let Stored { mut record, out, force } = cbor::decode(bytes).map_err(StoreError::damaged)?;
        let signed = record.0.pop().and_then(|((), sealed)| {
            Self::of(SignedRecord { record: sealed.peek().ok()?, sealed })
        });
        Ok(Self { out, force, ..signed.ok_or_else(|| StoreError::damaged("a download's record"))? })
    }
}

impl Transfers {
    /// Starts a download, which goes on across restarts until it ends.
    pub async fn get(self: &Arc<Self>, wanted: Wanted) -> Result<Transfer, TransferError> {
        self.store.want(&wanted.id(), &wanted.encode()).await?;
        Ok(self.begin(wanted))
    }

    pub(super) fn begin(self: &Arc<Self>, wanted: Wanted) -> Transfer {
        let (download, is_new) = self.monitor.list(wanted);
        if is_new {
            self.tasks.spawn(self.clone().run(download.clone()));
        }
        download.view()
    }

    async fn run(self: Arc<Self>, download: Arc<Download>) {
        // Hashing and copying stop with this task, however it ends.
        let stop = download.cancel.child_token();
        let _stop_if_dropped = stop.clone().drop_guard();
        let outcome = match self.deliver(&download, &stop).await {
            Err(_) if download.cancel.is_cancelled() => Err(TransferError::Cancelled),
            outcome => outcome,
        };
        if let Err(error) = self.store.unwant(&download.id).await {
            tracing::warn!("{error}");
        }
        let name = &download.wanted.content.name;
        match &outcome {
            Ok(_) => tracing::info!("{name:?} is verified and in the inbox"),
            Err(error) => tracing::warn!("the download of {name:?} has stopped: {error}"),
        }
        download.report.send_modify(|report| {
            report.state =
                if outcome.is_ok() { TransferState::Seeding } else { TransferState::Failed };
            report.error = outcome.as_ref().err().map(ToString::to_string);
            report.path = outcome.ok();
        });
    }

    async fn deliver(
        &self,
        download: &Download,
        stop: &CancellationToken,
    ) -> Result<PathBuf, TransferError> {
        let Wanted { signed, content, out, force } = &download.wanted;
        let turn = self.monitor.turn_for(content.info_hash);
        let queue = async { (turn.acquire().await, self.monitor.places.acquire().await) };
        let _turn = stop.run_until_cancelled(queue).await.ok_or(TransferError::Cancelled)?;
        let held = match self.held_intact(signed, content, stop).await? {
            Some(held) => {
                self.store.shelve(Shelf::Inbox, signed, None).await?;
                held
            }
            None => self.fetch_into_inbox(download, stop).await?,
        };
        let dir = self.folders.resolve(&held.dir);
        let Some(out) = out.clone() else { return Ok(dir.join(&content.name)) };
        download.report.send_modify(|report| report.state = TransferState::Verifying);
        let (metainfo, force, stop) = (unpack(&held)?.0, *force, stop.clone());
        blocking(move || export(&metainfo, held.manifest, &dir, &out, force, &stop)).await
    }

    /// The content, if it is on disk already and as it was when it was verified.
    async fn held_intact(
        &self,
        signed: &SignedRecord,
        content: &Content,
        stop: &CancellationToken,
    ) -> Result<Option<HeldContent>, TransferError> {
        let Some(held) = self.store.content(&content.info_hash).await? else { return Ok(None) };
        let (metainfo, stamps) = unpack(&held)?;
        check(signed, content, &metainfo, held.manifest)?;
        let (dir, stop) = (self.folders.resolve(&held.dir), stop.clone());
        let intact = blocking(move || {
            Stamps::read(&metainfo, &dir).is_ok_and(|now| now == stamps)
                || swarm::manifest(&metainfo, &dir, &stop)
                    .is_ok_and(|m| m.digest() == held.manifest)
        });
        Ok(intact.await.then_some(held))
    }

    async fn fetch_into_inbox(
        &self,
        download: &Download,
        stop: &CancellationToken,
    ) -> Result<HeldContent, TransferError> {
        let hash = download.wanted.content.info_hash;
        let (partial, inbox) = (self.folders.partial(&hash), self.folders.inbox(&hash));
        if stop.is_cancelled() {
            return Err(TransferError::Cancelled);
        }
        self.store.release_content(&hash, true).await?;
        self.leave(hash).await;
        let (from, to) = (inbox.clone(), partial.clone());
        blocking(move || reopen(&from, &to)).await?;
        let fetched = self.fetch(download, &partial, inbox, stop).await;
        if fetched.is_err() {
            self.leave(hash).await;
        }
        // After any other failure, what was fetched is kept for the next attempt.
        if matches!(fetched, Ok(_) | Err(TransferError::Mismatch(_)))
            || download.cancel.is_cancelled()
        {
            blocking(move || Folders::remove(&partial)).await?;
        }
        fetched
    }

    async fn fetch(
        &self,
        download: &Download,
        partial: &Path,
        inbox: PathBuf,
        stop: &CancellationToken,
    ) -> Result<HeldContent, TransferError> {
        let Wanted { signed, content, .. } = &download.wanted;
        let torrent = self.engine.download(Goal {
            info_digest: Some(content.info_digest),
            ..Goal::new(content.info_hash, partial.to_owned())
        });
        download.report.send_modify(|report| {
            (report.state, report.torrent) = (TransferState::Downloading, Some(torrent.clone()));
        });
        self.overlay.announce(content.info_hash, Some(false));
        tokio::select! {
            finished = torrent.finished() => finished.map_err(TransferError::Swarm)?,
            never = self.find_sources(download, &torrent) => match never {},
            () = stop.cancelled() => return Err(TransferError::Cancelled),
        }
        download.report.send_modify(|report| report.state = TransferState::Verifying);
        let lost = || TransferError::Swarm("the torrent has lost its metainfo".into());
        let metainfo = torrent.metainfo().ok_or_else(lost)?;
        let (files, dir, stop) = (metainfo.clone(), partial.to_owned(), stop.clone());
        let manifest = blocking(move || swarm::manifest(&files, &dir, &stop)).await?.digest();
        check(signed, content, &metainfo, manifest)?;
        let held = HeldContent {
            info_hash: content.info_hash,
            info: metainfo.info_bytes().clone(),
            manifest,
            dir: self.folders.stored(&inbox)?,
            stamps: cbor::encode(&torrent.relocate(inbox).await?),
        };
        self.store.shelve(Shelf::Inbox, signed, Some(&held)).await?;
        self.overlay.announce(content.info_hash, Some(true));
        Ok(held)
    }
}

/// Refuses content that is not in every respect what the record says.
fn check(
    signed: &SignedRecord,
    content: &Content,
    metainfo: &Metainfo,
    manifest: Digest,
) -> Result<(), TransferError> {
    let found = (metainfo.name(), metainfo.size(), Digest::of(metainfo.info_bytes()), manifest);
    if found != (&content.name, content.size, content.info_digest, content.manifest) {
        return Err(TransferError::Mismatch(signed.record.member.clone()));
    }
    Ok(())
}

/// Turns a damaged copy in the inbox back into a partial download, so that its good pieces count.
fn reopen(inbox: &Path, partial: &Path) -> Result<(), FileError> {
    if inbox.exists() && !partial.exists() {
        std::fs::rename(inbox, partial).map_err(FileError::on("move", inbox))?;
    }
    Folders::remove(inbox)
}
