//! An object's other versions: offering them to a download, and removing those that are too old.

use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;

use axep_bittorrent::swarm::Earlier;
use axep_core::object::{InfoHash, ObjectKey, Record};
use axep_core::tasks::blocking;
use axep_store::{Collection, Folders, HeldContent, StoreError};

use super::monitor::{Download, id_of};
use super::seeding::unpack;
use super::{Origin, TransferError, Transfers, Wanted};

/// Versions that a download takes pieces from. Each costs its metainfo in memory.
const NEIGHBOURS: u32 = 3;

/// How many versions of each object keep their content. By default all do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub inbox: Option<NonZero<u32>>,
    pub published: Option<NonZero<u32>>,
}

impl Transfers {
    /// What is on disk of other versions of the same object, the nearest first.
    pub(super) async fn earlier(&self, origin: &Origin) -> Result<Vec<Earlier>, StoreError> {
        let Some((signed, content)) = origin.object() else { return Ok(Vec::new()) };
        let version = (&signed.record.key(), signed.record.precedence());
        let mut held = self.store.neighbours(version, NEIGHBOURS).await?;
        held.retain(|held| held.info_hash != content.info_hash);
        let folders = self.folders.clone();
        let open = move |held: HeldContent| {
            Ok(Earlier { metainfo: unpack(&held)?.0, dir: folders.resolve(&held.dir) })
        };
        blocking(move || held.into_iter().map(open).collect()).await
    }

    /// A version has entered the inbox: tells the downloads of earlier ones, and prunes.
    pub(super) async fn supersede(&self, record: &Record) {
        let key = record.key();
        for download in self.monitor.all() {
            let other = download.wanted.origin.object().map(|(signed, _)| &signed.record);
            if other.is_some_and(|other| other.version < record.version && other.key() == key) {
                download.overtaken.cancel();
            }
        }
        self.prune_inbox(Some(&key)).await;
    }

    /// Waits until a later version is in the inbox and this one has no source. Its publisher may
    /// have removed it, and then it would be waited for without end.
    pub(super) async fn superseded(&self, download: &Download) {
        let Some((signed, _)) =
            download.wanted.origin.object().filter(|_| !download.wanted.is_exact)
        else {
            return std::future::pending().await;
        };
        let held = self.store.versions(Collection::Inbox, &signed.record.key()).await;
        if held.iter().flatten().all(|other| other.record.version <= signed.record.version) {
            download.overtaken.cancelled().await;
        }
        let _ = download.report.subscribe().wait_for(|report| report.error.is_some()).await;
    }

    /// Lets the newest version in the inbox stand in for one that has been given up, in `out` too.
    /// Gives the ID of its transfer.
    pub(super) async fn hand_over(
        self: &Arc<Self>,
        wanted: &Wanted,
    ) -> Result<Option<String>, StoreError> {
        let Some((signed, _)) = wanted.origin.object() else { return Ok(None) };
        let key = signed.record.key();
        let held = self.store.insist(|| self.store.versions(Collection::Inbox, &key)).await?;
        let later = held.into_iter().filter(|other| other.record.version > signed.record.version);
        let Some(origin) = later.rev().find_map(Origin::of) else { return Ok(None) };
        let id = id_of(&origin.info_hash());
        if wanted.out.is_none() {
            return Ok(Some(id));
        }
        let (next, is_new) =
            self.monitor.list(&id, Wanted { origin, resume: None, ..wanted.clone() });
        if is_new {
            let request = next.wanted.clone().encode();
            let noted = self.store.insist(|| self.store.want(&next.id, &request)).await;
            self.launch(next.clone());
            noted?;
        }
        Ok(Some(next.id.clone()))
    }

    /// Applies `keep.inbox` to one object, or to all.
    pub(super) async fn prune_inbox(&self, key: Option<&ObjectKey>) {
        let Some(keep) = self.retention.inbox else { return };
        let pruned = async {
            for version in self.store.outdated_downloads(keep, key).await? {
                let (hash, turn) = (version.info_hash, self.monitor.turn_for(version.info_hash));
                // One that is being copied out, or has just been asked for, is left for next time.
                let Ok(_turn) = turn.try_acquire() else { continue };
                let inbox = self.folders.inbox(&hash);
                let dir = self.folders.stored(&inbox)?;
                self.folders.doubt(&inbox);
                match self.store.drop_download(&version, &dir, &self.me).await? {
                    true => self.discard(hash, inbox).await?,
                    false => self.folders.trust(&inbox),
                }
            }
            Ok(())
        };
        report(pruned.await);
    }

    /// Applies `keep.published` to one of this member's objects, or to all. The records stay, and
    /// so do files that were published in place or came from outside. Nothing may be published
    /// meanwhile.
    pub async fn prune_published(&self, key: Option<&ObjectKey>) {
        let Some(keep) = self.retention.published else { return };
        let pruned = async {
            let outdated = self.store.outdated_snapshots((&self.me, keep), key).await?;
            for hash in outdated.into_iter().map(|version| version.info_hash) {
                let turn = self.monitor.turn_for(hash);
                let Ok(_turn) = turn.try_acquire() else { continue };
                let held = self.store.custody(&hash).await?.map(|(held, _)| held);
                if held.is_some_and(|h| self.folders.resolve(&h.dir) != self.folders.inbox(&hash)) {
                    self.folders.doubt(&self.folders.published(&hash));
                    self.store.release_content(&hash, true).await?;
                    self.discard(hash, self.folders.published(&hash)).await?;
                }
            }
            Ok(())
        };
        report(pruned.await);
    }

    async fn discard(&self, hash: InfoHash, dir: PathBuf) -> Result<(), TransferError> {
        self.leave(hash).await;
        self.monitor.forget(hash);
        let folders = self.folders.clone();
        blocking(move || Folders::remove(&dir).map(|()| folders.trust(&dir))).await?;
        tracing::info!("{hash} is an old version, and is no longer kept");
        Ok(())
    }
}

/// The new version is safe by now, so trouble with an old one does not fail it.
fn report(pruned: Result<(), TransferError>) {
    if let Err(error) = pruned {
        tracing::warn!("an old version has not been removed: {error}");
    }
}
