//! The files of an object, and where each is if this node holds it.

use std::path::PathBuf;

use axep_bittorrent::swarm::Metainfo;
use axep_core::object::InfoHash;

use super::service::Downloader;
use crate::error::{Error, ErrorKind};
use crate::transfers::DownloadOrigin;

/// The content of an object's newest version.
pub struct Files {
    pub metainfo: Metainfo,
    pub is_held: bool,
}

impl Downloader {
    /// The files of an object, if it has any. Unless this node holds them, it asks a member that
    /// does.
    pub async fn files(&self, id: &str, from: Option<&str>) -> Result<Option<Files>, Error> {
        let Some(origin) = DownloadOrigin::of(self.search.resolve(id, from).await?.0.signed) else {
            return Ok(None);
        };
        let is_held = self.transfers.path_of(&origin.info_hash()).await?.is_some();
        let metainfo = self.transfers.metainfo(origin).await?.ok_or_else(|| {
            let why = "no member that has its files is online: try again later";
            Error::new(ErrorKind::Unavailable, why)
        })?;
        Ok(Some(Files { metainfo, is_held }))
    }

    /// The path and size of a file that this node holds, if it is unchanged since it was verified.
    pub async fn held_file(&self, hash: &InfoHash, path: PathBuf) -> Result<(PathBuf, u64), Error> {
        let why = "that file is not held, or has changed: download it, or run `axep verify`";
        self.transfers.held_file(hash, path).await?.ok_or_else(|| Error::not_found(why))
    }
}
