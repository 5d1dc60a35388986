//! A standalone download: fetch the metainfo, check existing files, download, and move into place.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use axep_bittorrent::discovery::{Discovery, TorrentLink};
use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{
    DownloadParams, Engine, FileEntry, FileStamps, Metainfo, StorageError, Torrent, select_files,
};
use axep_core::tasks::blocking;
use tokio_util::sync::CancellationToken;

use super::Options;
use super::staging::{Staging, target_differs};
use crate::error::{Error, ErrorKind};

/// All that one download works with.
pub struct Download {
    pub engine: Engine,
    pub outside: Discovery,
    pub link: TorrentLink,
    pub options: Options,
    pub staging: Arc<Staging>,
    pub stop: CancellationToken,
}

impl Download {
    /// Returns the path of the content. If it ends early, the partial data is kept for a later attempt.
    pub async fn run(self) -> Result<PathBuf, Error> {
        let outcome = self.download().await;
        if outcome.is_err() {
            let torrent = self.engine.torrent(&self.link.info_hash);
            let resume = match torrent {
                Some(torrent) => {
                    // Otherwise later pieces would change the files, and their stamps with them.
                    torrent.pause();
                    torrent.resume_data().await
                }
                None => None,
            };
            self.outside.leave(&self.link.info_hash).await;
            self.on_disk(move |staging| match resume {
                _ if staging.is_unused() => staging.remove(),
                Some(resume) => staging.save(&resume).unwrap_or_else(|error| {
                    tracing::warn!("the data will be hashed again at the next start: {error}");
                }),
                None => {}
            })
            .await;
        } else {
            self.on_disk(Staging::remove).await;
        }
        outcome
    }

    async fn download(&self) -> Result<PathBuf, Error> {
        let (metainfo, mut running) = match &self.link.metainfo {
            Some(metainfo) => (metainfo.clone(), None),
            None => self.fetch_metainfo().await?,
        };
        let only = select_files(&metainfo, &self.options.only).map_err(Error::not_found)?;
        let is_chosen = |index: &usize| only.as_ref().is_none_or(|only| only.contains(index));
        let chosen = (0..metainfo.files().len()).filter(is_chosen);
        let files: Arc<[FileEntry]> = chosen.map(|index| metainfo.files()[index].clone()).collect();
        let is_whole = only.is_none();
        let force = self.options.force;
        let path = self.staging.out().join(metainfo.name());

        let checked = files.clone();
        if self.on_disk(move |staging| staging.check_targets(&checked, force)).await? && is_whole {
            if let Some(torrent) = running.take() {
                torrent.pause();
            }
            let known = metainfo.clone();
            let stop = self.stop.clone();
            match self.on_disk(move |staging| swarm::verify(&known, staging.out(), &stop)).await {
                Ok(stamps) => {
                    self.seed(metainfo, stamps).await;
                    return Ok(path);
                }
                Err(StorageError::Changed(_)) if force => {}
                Err(StorageError::Changed(path)) => return Err(target_differs(&path)),
                Err(error) => return Err(Error::failed(error)),
            }
        }

        let torrent = match running {
            Some(torrent) => torrent,
            None => self.fetch(Some(metainfo.clone()), only).await,
        };
        self.unless_stopped(torrent.completed()).await?.map_err(axep_bittorrent::Error::from)?;
        if is_whole {
            // Unless the target exists, one rename is enough, and it keeps the peers connected.
            match torrent.relocate(self.staging.out().to_owned()).await {
                Err(StorageError::InTheWay(_)) => {}
                moved => return moved.map(|_| path).map_err(Error::failed),
            }
        }
        torrent.pause();
        self.on_disk(move |staging| staging.move_into_place(&files, force)).await?;
        if is_whole {
            let known = metainfo.clone();
            let stamps = self.on_disk(move |staging| FileStamps::read(&known, staging.out())).await;
            self.seed(metainfo, stamps.map_err(Error::failed)?).await;
        }
        Ok(path)
    }

    /// Fetches a magnet link's metainfo. If all files are wanted, also returns the running torrent.
    async fn fetch_metainfo(&self) -> Result<(Metainfo, Option<Torrent>), Error> {
        let everything = self.options.only.is_empty();
        let torrent = self.fetch(None, (!everything).then(BTreeSet::new)).await;
        match self.unless_stopped(torrent.wait_for_metainfo()).await? {
            Some(metainfo) => Ok((metainfo, everything.then_some(torrent))),
            None => Err(Error::failed(
                torrent.completed().await.err().map_or_else(String::new, |error| error.to_string()),
            )),
        }
    }

    async fn fetch(&self, metainfo: Option<Metainfo>, only: Option<BTreeSet<usize>>) -> Torrent {
        let mut goal = DownloadParams::new(self.link.info_hash, self.staging.data());
        goal.metainfo = metainfo;
        goal.only = only;
        goal.resume = self.on_disk(Staging::resume).await;
        let torrent = self.engine.download(goal);
        self.outside.join(torrent.clone(), self.link.leads.clone());
        torrent
    }

    async fn seed(&self, metainfo: Metainfo, stamps: FileStamps) {
        self.engine.remove(&self.link.info_hash).await;
        let torrent = self.engine.seed(metainfo, self.staging.out().to_owned(), stamps);
        self.outside.join(torrent, self.link.leads.clone());
    }

    async fn unless_stopped<T>(&self, wait: impl Future<Output = T>) -> Result<T, Error> {
        self.stop.run_until_cancelled(wait).await.ok_or_else(stopped)
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Staging) -> T + Send + 'static,
    ) -> T {
        let staging = self.staging.clone();
        blocking(move || work(&staging)).await
    }
}

/// The error of a download that was stopped.
pub fn stopped() -> Error {
    Error::new(ErrorKind::Unavailable, "the download was stopped: start it again to resume")
}
