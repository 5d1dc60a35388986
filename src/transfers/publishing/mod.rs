//! The publisher's side of transfers: taking snapshots, and removing withdrawn content.
//!
//! The consumer-only build leaves this module out.

mod bucket;
mod exclusions;
mod main_file;
mod names;
mod parcel;
mod snapshot;
mod unchanged;

use axep_core::object::{Content, InfoHash};
use axep_core::tasks::{blocking, lock};
use axep_store::{ContentState, Folders, HeldContent, StoreError};
pub use bucket::list_package;
pub use exclusions::{Exclusions, FileOptions, Patterns, is_litter};
pub use main_file::MainFile;
pub use snapshot::{Snapshot, SnapshotOptions};

use super::Transfers;
use super::error::TransferError;
use super::held::stored_leads;

impl Transfers {
    /// Announces to the public trackers again. They may have rejected the torrent while its record
    /// was still new to them.
    pub async fn reannounce(&self, content: &Content) {
        let hash = content.info_hash;
        let is_public = lock(&self.public).contains(&hash);
        let torrent = self.engine.torrent(&hash);
        let held = self.store.content(&hash).await.ok().flatten();
        if is_public
            && let Some(torrent) = torrent
            && let Some(held) = held
            && let Ok(Some(leads)) = stored_leads(&held)
        {
            self.outside.leave(&hash).await;
            self.outside.join(torrent, leads);
        }
    }

    /// Stops seeding the content of a withdrawn object, unless it is held for another reason too.
    /// With `delete`, its snapshot is removed.
    pub async fn withdraw(&self, hash: InfoHash, delete: bool) -> Result<(), TransferError> {
        let known = self.store.content_state(&hash).await?;
        // Files on storage that is away stay known, so that they can be deleted later.
        let delete = delete && self.check_storage().await.is_ok();
        let is_in_inbox = |(held, _): &(HeldContent, _)| {
            self.folders.resolve(&held.dir) == self.folders.inbox(&hash)
        };
        if self.store.is_needed(&hash, &self.member).await?
            || known.as_ref().is_some_and(is_in_inbox)
        {
            return Ok(());
        }
        let snapshot = self.folders.published(&hash);
        let mut to_remove = vec![snapshot.clone()];
        if known.is_some_and(|(_, custody)| custody == ContentState::Lost) {
            // A repair may be downloading it, and would seed it once complete.
            let mut downloads = self.registry.all();
            downloads.retain(|download| download.request.origin.info_hash() == hash);
            for download in downloads {
                download.cancel.cancel();
                let _ =
                    download.status.subscribe().wait_for(|status| status.state.has_ended()).await;
            }
            self.registry.forget(hash);
            to_remove.push(self.folders.partial(&hash));
        }
        if delete {
            self.folders.mark_in_doubt(&snapshot);
        }
        self.store.release_content(&hash, delete).await?;
        self.leave_swarm(hash).await;
        if delete {
            blocking(move || to_remove.iter().try_for_each(|dir| Folders::remove(dir))).await?;
            self.folders.clear_doubt(&snapshot);
        }
        Ok(())
    }

    /// Stops seeding the content that belongs to withdrawn objects only.
    pub async fn leave_withdrawn(&self) -> Result<(), StoreError> {
        for hash in self.store.release_withdrawn(&self.member).await? {
            self.leave_swarm(hash).await;
        }
        Ok(())
    }
}
