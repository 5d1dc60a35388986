//! Finds the files of downloads that are in progress, for players.

use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::swarm::{Metainfo, Torrent};
use axep_core::object::InfoHash;

use super::Transfers;
use super::location::{HeldFile, index_of};
use super::registry::{Download, DownloadStatus};

/// How long a request waits for a download that is queued, or has yet to get its metainfo.
const START_TIMEOUT: Duration = Duration::from_secs(10);

impl Transfers {
    fn running_download(&self, hash: &InfoHash) -> Option<Arc<Download>> {
        let is_it = |it: &Arc<Download>| {
            it.request.origin.info_hash() == *hash && it.request.is_whole() && !it.has_ended()
        };
        self.registry.all().into_iter().find(is_it)
    }

    /// The torrent of a download that has not ended, once its metainfo is known.
    pub async fn arriving_torrent(&self, hash: &InfoHash) -> Option<(Torrent, Metainfo)> {
        let mut status = self.running_download(hash)?.status.subscribe();
        let started = async {
            let has_started = |it: &DownloadStatus| it.torrent.is_some() || it.state.has_ended();
            let torrent = status.wait_for(has_started).await.ok()?.torrent.clone()?;
            let metainfo = torrent.wait_for_metainfo().await?;
            Some((torrent, metainfo))
        };
        tokio::time::timeout(START_TIMEOUT, started).await.ok()?
    }

    /// One file of such a download.
    pub async fn arriving_file(&self, hash: &InfoHash, path: &str) -> Option<HeldFile> {
        let (torrent, metainfo) = self.arriving_torrent(hash).await?;
        let index = index_of(&metainfo, path)?;
        Some(HeldFile::Arriving { torrent, index, size: metainfo.files()[index].size })
    }
}
