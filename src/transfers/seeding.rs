//! Joins and leaves swarms.

use axep_bittorrent::discovery::PeerSources;
use axep_bittorrent::swarm::Torrent;
use axep_core::object::{Access, InfoHash};
use axep_core::tasks::lock;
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
        let torrent = match self.remote_content(held, &metainfo)? {
            Some(content) => self.engine.seed_remote(content),
            None => self.engine.seed(metainfo, dir, stamps),
        };
        self.content_changed.send_replace(());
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
        self.shared_files.remove(&hash);
        self.content_changed.send_replace(());
    }

    /// Where content is kept.
    pub fn folders(&self) -> &Folders {
        &self.folders
    }

    /// The connections to buckets.
    #[cfg(feature = "full")]
    pub fn buckets(&self) -> &axep_store::Buckets {
        &self.buckets
    }
}
