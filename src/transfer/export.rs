//! Copying a verified download to the folder that the operator asked for.

use std::fs;
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::TransferError;
use crate::object::Digest;
use crate::store::{FileError, copy_files};
use crate::swarm::{self, Metainfo};

/// Copies the content in `dir` to `out/NAME`, where it appears whole or not at all. Whatever else
/// is there is replaced only with `force`.
pub fn export(
    metainfo: &Metainfo,
    manifest: Digest,
    dir: &Path,
    out: &Path,
    force: bool,
    stop: &CancellationToken,
) -> Result<PathBuf, TransferError> {
    let target = out.join(metainfo.name());
    let occupied = target.symlink_metadata().is_ok();
    if occupied && swarm::manifest(metainfo, out, stop).is_ok_and(|m| m.digest() == manifest) {
        return Ok(target);
    }
    if occupied && !force {
        return Err(TransferError::Occupied(target));
    }
    fs::create_dir_all(out).map_err(FileError::on("create", out))?;
    let beside = tempfile::Builder::new().prefix(".axep-").tempdir_in(out);
    let beside = beside.map_err(FileError::on("write to", out))?;
    let (new, old) = (beside.path().join("new"), beside.path().join("old"));
    let files: Vec<_> = metainfo.files().iter().map(|file| file.path.clone()).collect();
    copy_files(&files, dir, &new, stop)?;
    if occupied {
        fs::rename(&target, &old).map_err(FileError::on("replace", &target))?;
    }
    if let Err(error) = fs::rename(new.join(metainfo.name()), &target) {
        let _ = fs::rename(&old, &target);
        return Err(FileError::on("write", &target)(error).into());
    }
    Ok(target)
}
