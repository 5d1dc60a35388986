//! Putting content into its swarms and taking it out again.

use std::path::PathBuf;

use axep_bittorrent::discovery::Leads;
use axep_bittorrent::swarm::{Metainfo, Stamps, Torrent};
use axep_core::cbor;
use axep_core::object::{Content, InfoHash};
use axep_core::tasks::{blocking, lock};
use axep_store::{Custody, Folders, HeldContent, StoreError};

use super::{TransferError, Transfers, is_members_only};

pub(super) fn unpack(held: &HeldContent) -> Result<(Metainfo, Stamps), StoreError> {
    let metainfo = Metainfo::from_info(held.info.clone()).map_err(StoreError::damaged)?;
    Ok((metainfo, cbor::decode_own(&held.stamps).map_err(StoreError::damaged)?))
}

pub(super) fn stored_leads(held: &HeldContent) -> Result<Option<Leads>, StoreError> {
    held.leads.as_deref().map(cbor::decode).transpose().map_err(StoreError::damaged)
}

/// Where outsiders meet for this content, if they may have it.
pub(super) fn leads_of(content: &Content) -> Option<Leads> {
    let outside = content.outside.clone()?;
    Some(Leads { trackers: outside.trackers, web_seeds: outside.web_seeds, ..Leads::default() })
}

impl Transfers {
    /// Offers content to its swarm: to members, and to outsiders if it is for them and this node
    /// has a port that they can reach.
    pub fn seed(&self, held: &HeldContent) -> Result<(), StoreError> {
        let ((metainfo, stamps), dir) = (unpack(held)?, self.folders.resolve(&held.dir));
        let leads = stored_leads(held)?
            .filter(|_| !is_members_only(&metainfo) && self.outside.port().is_some());
        self.folders.trust(&dir);
        let is_origin = dir != self.folders.inbox(&held.info_hash);
        let torrent = self.engine.seed(metainfo, dir, stamps);
        torrent.set_origin(is_origin);
        self.enter(&torrent, true, leads);
        Ok(())
    }

    /// Makes a torrent that is in the engine known, under the operator's settings for it.
    pub(super) fn enter(&self, torrent: &Torrent, whole: bool, leads: Option<Leads>) {
        self.apply_control(torrent);
        self.overlay.announce(torrent.info_hash(), Some(whole));
        if let Some(leads) = leads {
            lock(&self.public).insert(torrent.info_hash());
            self.outside.join(torrent.clone(), leads);
        }
    }

    /// Has the trackers for outsiders told again, which may have refused a torrent that was new.
    pub async fn announce_again(&self, content: &Content) {
        let hash = content.info_hash;
        let public = self.engine.torrent(&hash).filter(|_| lock(&self.public).contains(&hash));
        let held = self.store.content(&hash).await.ok().flatten();
        if let (Some(torrent), Some(leads)) =
            (public, held.and_then(|held| stored_leads(&held).ok()?))
        {
            self.outside.leave(&hash).await;
            self.outside.join(torrent, leads);
        }
    }

    pub(super) async fn leave_outside(&self, hash: InfoHash) {
        lock(&self.public).remove(&hash);
        self.outside.leave(&hash).await;
    }

    pub(super) async fn leave(&self, hash: InfoHash) {
        self.overlay.announce(hash, None);
        self.leave_outside(hash).await;
        self.engine.remove(&hash).await;
    }

    /// Stops seeding the content of a withdrawn object, unless it is held for another reason too.
    /// With `delete`, its snapshot goes.
    pub async fn withdraw(&self, hash: InfoHash, delete: bool) -> Result<(), TransferError> {
        let known = self.store.custody(&hash).await?;
        let fetched = |(held, _): &(HeldContent, _)| {
            self.folders.resolve(&held.dir) == self.folders.inbox(&hash)
        };
        if self.store.is_needed(&hash, &self.me).await? || known.as_ref().is_some_and(fetched) {
            return Ok(());
        }
        let snapshot = self.folders.published(&hash);
        let mut doomed = vec![snapshot.clone()];
        if known.is_some_and(|(_, custody)| custody == Custody::Lost) {
            // It may be on its way back, and would then be seeded.
            let all = self.monitor.all().into_iter();
            let fetching = Vec::from_iter(all.filter(|d| d.wanted.origin.info_hash() == hash));
            for download in fetching {
                download.cancel.cancel();
                let _ = download.report.subscribe().wait_for(|r| r.state.has_ended()).await;
            }
            self.monitor.forget(hash);
            doomed.push(self.folders.partial(&hash));
        }
        if delete {
            self.folders.doubt(&snapshot);
        }
        self.store.release_content(&hash, delete).await?;
        self.leave(hash).await;
        if delete {
            blocking(move || doomed.iter().try_for_each(|dir| Folders::remove(dir))).await?;
            self.folders.trust(&snapshot);
        }
        Ok(())
    }

    /// Where content is kept.
    pub fn folders(&self) -> &Folders {
        &self.folders
    }

    /// Where the file or folder of a swarm is, if it is held.
    pub async fn path_of(&self, hash: &InfoHash) -> Result<Option<PathBuf>, StoreError> {
        let held = self.store.content(hash).await?;
        Ok(held.map(|held| self.folders.resolve(&held.dir).join(held.name)))
    }

    /// The place and size of one file of held content, by its path in the torrent, if it is as it
    /// was when it was verified.
    pub async fn held_file(
        &self,
        hash: &InfoHash,
        path: PathBuf,
    ) -> Result<Option<(PathBuf, u64)>, StoreError> {
        self.sound_file(self.store.content(hash).await?, path, |_| true).await
    }

    /// The same, if outsiders may have it.
    pub async fn public_file(
        &self,
        hash: &InfoHash,
        path: PathBuf,
    ) -> Result<Option<(PathBuf, u64)>, StoreError> {
        let held = self.store.content(hash).await?;
        let held = held.filter(|held| held.leads.is_some() && !self.control(hash).paused);
        self.sound_file(held, path, |metainfo| !is_members_only(metainfo)).await
    }

    async fn sound_file(
        &self,
        held: Option<HeldContent>,
        path: PathBuf,
        is_allowed: fn(&Metainfo) -> bool,
    ) -> Result<Option<(PathBuf, u64)>, StoreError> {
        let Some(held) = held else { return Ok(None) };
        let dir = self.folders.resolve(&held.dir);
        blocking(move || {
            let (metainfo, stamps) = unpack(&held)?;
            let found = metainfo.files().iter().enumerate().find(|(_, file)| file.path == path);
            let sound = found.filter(|(index, _)| {
                is_allowed(&metainfo) && stamps.agree(*index, &dir.join(&path))
            });
            Ok(sound.map(|(_, file)| (dir.join(&file.path), file.size)))
        })
        .await
    }
}
