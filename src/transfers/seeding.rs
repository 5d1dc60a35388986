//! Joins and leaves swarms, and finds the files of seeded content for those who serve them by HTTP.

use std::path::PathBuf;

use axep_bittorrent::discovery::PeerSources;
use axep_bittorrent::swarm::{Metainfo, Torrent};
use axep_core::object::{Access, InfoHash};
use axep_core::tasks::{blocking, lock};
use axep_store::{Folders, HeldContent, StoreError};

use super::Transfers;
use super::held::{is_members_only, stored_leads, unpack};

impl Transfers {
    /// Seeds content to members, and also to outsiders if it is open and this node has a public port.
    /// It does nothing if the content's object is withdrawn or taken down.
    pub fn seed(&self, held: &HeldContent) -> Result<(), StoreError> {
        let dir = self.folders.resolve(&held.dir);
        self.folders.clear_doubt(&dir);
        if self.access_list.removal(&held.info_hash).is_some() {
            return Ok(());
        }
        let (metainfo, mut stamps) = unpack(held)?;
        if held.is_in_place() {
            stamps.trust_only_strict();
        }
        let leads = stored_leads(held)?;
        let is_public = !is_members_only(&metainfo) && self.outside.port().is_some();
        let is_origin = dir != self.folders.inbox(&held.info_hash);
        let torrent = self.engine.seed(metainfo, dir, stamps);
        // Super-seeding relies on peers that pass pieces on to each other.
        let is_only_source = self.access_list.with(&held.info_hash, Access::hides_licensees);
        torrent.set_super_seeding(is_origin && is_only_source != Some(true));
        self.join_swarm(&torrent, true, if is_public { leads } else { None });
        Ok(())
    }

    /// Applies the operator's settings to a torrent in the engine, and announces it to the hubs.
    /// With `leads`, it also joins the public swarm.
    pub(super) fn join_swarm(&self, torrent: &Torrent, is_seed: bool, leads: Option<PeerSources>) {
        self.apply_control(torrent);
        self.overlay.announce(torrent.info_hash(), Some(is_seed));
        if let Some(leads) = leads {
            lock(&self.public).insert(torrent.info_hash());
            self.outside.join(torrent.clone(), leads);
        }
    }

    pub(super) async fn leave_public_swarm(&self, hash: InfoHash) {
        lock(&self.public).remove(&hash);
        self.outside.leave(&hash).await;
    }

    pub(super) async fn leave_swarm(&self, hash: InfoHash) {
        self.overlay.announce(hash, None);
        self.leave_public_swarm(hash).await;
        self.engine.remove(&hash).await;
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

    /// The location and size of one stored file, given its path in the torrent. Returns `None` if
    /// the file has changed since it was verified.
    pub async fn held_file(
        &self,
        hash: &InfoHash,
        path: PathBuf,
    ) -> Result<Option<(PathBuf, u64)>, StoreError> {
        self.intact_file(self.store.content(hash).await?, path, |_| true).await
    }

    /// Like [`Self::held_file`], but only for content that outsiders may download.
    pub async fn public_file(
        &self,
        hash: &InfoHash,
        path: PathBuf,
    ) -> Result<Option<(PathBuf, u64)>, StoreError> {
        if !self.access_list.admits(None, hash) {
            return Ok(None);
        }
        let held = self.store.content(hash).await?;
        let held = held.filter(|held| held.peer_sources.is_some() && !self.control(hash).paused);
        self.intact_file(held, path, |metainfo| !is_members_only(metainfo)).await
    }

    async fn intact_file(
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
            let intact = found.filter(|(index, _)| {
                is_allowed(&metainfo) && stamps.is_unchanged(*index, &dir.join(&path))
            });
            Ok(intact.map(|(_, file)| (dir.join(&file.path), file.size)))
        })
        .await
    }
}
