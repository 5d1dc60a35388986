//! Taking in a file or folder for publishing: a copy that later edits cannot reach, and its torrent.

use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::{TransferError, Transfers, unpack};
use crate::cbor;
use crate::object::{Content, Digest, ObjectKey};
use crate::store::{FileError, Folders, HeldContent, copy_files};
use crate::swarm::{self, Created, Recipe, Stamps};
use crate::tasks::blocking;

/// Content that has been hashed and is not yet published. Dropping it leaves nothing behind.
pub struct Snapshot {
    /// What the record is to say of it.
    pub content: Content,
    created: Created,
    place: Place,
}

enum Place {
    Staged(TempDir),
    /// The folder that the original is in.
    Original(PathBuf),
}

fn take(
    folders: &Folders,
    path: &Path,
    in_place: bool,
    source: &str,
    stop: &CancellationToken,
) -> Result<Snapshot, TransferError> {
    let path = path.canonicalize().map_err(FileError::on("read", path))?;
    let (Some(parent), Some(name), false) =
        (path.parent(), path.file_name(), folders.exposes_home(&path))
    else {
        return Err(TransferError::HoldsHome(path));
    };
    let recipe = Recipe { source: Some(source.to_owned()), private: true, piece_length: None };
    let (created, place) = if in_place {
        (swarm::create(&path, &recipe, stop)?, Place::Original(parent.to_owned()))
    } else {
        let (files, staged) = (swarm::list_files(&path)?, folders.staging()?);
        copy_files(&files, parent, staged.path(), stop)?;
        (swarm::create(&staged.path().join(name), &recipe, stop)?, Place::Staged(staged))
    };
    let content = Content {
        name: created.metainfo.name().to_owned(),
        size: created.metainfo.size(),
        info_hash: created.metainfo.info_hash(),
        info_digest: Digest::of(created.metainfo.info_bytes()),
        manifest: created.manifest.digest(),
    };
    Ok(Snapshot { content, created, place })
}

impl Transfers {
    /// Hashes the content of an object, after copying it unless it is to stay `in_place`.
    pub async fn snapshot(
        &self,
        object: &ObjectKey,
        path: PathBuf,
        in_place: bool,
    ) -> Result<Snapshot, TransferError> {
        // With the object named in the torrent, no two objects share a swarm or a snapshot.
        let source = format!("{}/{}", object.member, object.axoid);
        let (folders, stop) = (self.folders.clone(), self.tasks.stopping().child_token());
        let _stop_if_dropped = stop.clone().drop_guard();
        blocking(move || take(&folders, &path, in_place, &source, &stop)).await
    }

    /// Moves a snapshot to where it will stay, unless the same is there already, and gives what the
    /// database is to note of it.
    pub async fn keep(&self, snapshot: Snapshot) -> Result<HeldContent, TransferError> {
        let Snapshot { content, created, place } = snapshot;
        let (folders, earlier) =
            (self.folders.clone(), self.store.content(&content.info_hash).await?);
        blocking(move || {
            let home = folders.published(&content.info_hash);
            let is_intact = |held: &HeldContent| {
                let same =
                    |(metainfo, stamps)| Stamps::read(&metainfo, &home).is_ok_and(|s| s == stamps);
                folders.resolve(&held.dir) == home && unpack(held).is_ok_and(same)
            };
            if let Some(earlier) = earlier.filter(is_intact) {
                return Ok(earlier);
            }
            let dir = match place {
                Place::Staged(staged) => Folders::settle(staged, &home).map(|()| home)?,
                Place::Original(dir) => dir,
            };
            Ok(HeldContent {
                info_hash: content.info_hash,
                info: created.metainfo.info_bytes().clone(),
                manifest: content.manifest,
                dir: folders.stored(&dir)?,
                stamps: cbor::encode(&created.stamps),
            })
        })
        .await
    }
}
