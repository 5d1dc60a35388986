//! Copies a verified download to the folder that the operator asked for. All functions block.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::Metainfo;
use axep_core::object::InfoHash;
use axep_store::{FileError, Folders, copy_files, same_bytes};
use tokio_util::sync::CancellationToken;

use super::error::TransferError;
use super::request::DownloadRequest;

/// Where the files are copied to.
pub struct ExportTarget {
    dir: PathBuf,
    /// Whether files that exist and differ are replaced.
    force: bool,
}

impl ExportTarget {
    /// The target of a request, if it asks for a copy.
    pub fn of(request: &DownloadRequest) -> Option<Self> {
        Some(Self { dir: request.out.clone()?, force: request.force })
    }
}

/// Copies the torrent's files in `dir`, or the `selected` ones, to `NAME` in the target folder.
pub fn export_torrent(
    metainfo: &Metainfo,
    selected: Option<&BTreeSet<usize>>,
    dir: &Path,
    target: &ExportTarget,
    stop: &CancellationToken,
) -> Result<PathBuf, TransferError> {
    let is_selected = |index: &usize| selected.is_none_or(|selected| selected.contains(index));
    let files = metainfo.files().iter().enumerate().filter(|(index, _)| is_selected(index));
    let paths = files.map(|(_, file)| file.path.clone()).collect();
    export_files(metainfo.name(), paths, dir, target, stop)
}

/// Copies `files`, whose paths start with `name`, from `dir` to the target folder.
///
/// Each file appears atomically, and so does a folder that did not exist. A file that exists and
/// differs is replaced only with `force`. No other file is touched.
pub fn export_files(
    name: &str,
    files: Vec<PathBuf>,
    dir: &Path,
    target: &ExportTarget,
    stop: &CancellationToken,
) -> Result<PathBuf, TransferError> {
    let out = target.dir.as_path();
    let force = target.force;
    let mut missing = Vec::new();
    for file in files {
        let target = out.join(&file);
        // A symbolic link among the parent folders could lead anywhere.
        let mut folders = target.ancestors().skip(1).take_while(|folder| *folder != out);
        if let Some(blocked) =
            folders.find(|folder| folder.symlink_metadata().is_ok_and(|m| !m.is_dir()))
        {
            return Err(TransferError::TargetBlocked(blocked.to_owned()));
        }
        match target.symlink_metadata() {
            Ok(existing) if existing.is_dir() => return Err(TransferError::TargetBlocked(target)),
            Ok(existing) if existing.is_file() && same_bytes(&dir.join(&file), &target)? => {}
            Ok(_) if !force => return Err(TransferError::TargetDiffers(target)),
            _ => missing.push(file),
        }
    }
    let root = out.join(name);
    // Exports from one folder never overlap, so an existing scratch folder was left by a crash.
    let scratch = format!(".axep-{}", InfoHash::of(dir.as_os_str().as_encoded_bytes()));
    if out.join(&scratch).is_dir() {
        Folders::remove(&out.join(&scratch))?;
    }
    if missing.is_empty() {
        return Ok(root);
    }
    fs::create_dir_all(out).map_err(FileError::on("create", out))?;
    let staging = tempfile::Builder::new().prefix(&scratch).rand_bytes(0).tempdir_in(out);
    let staging = staging.map_err(FileError::on("write to", out))?;
    copy_files(&missing, dir, staging.path(), stop)?;
    let moves = if root.is_dir() { missing } else { vec![name.into()] };
    for path in moves {
        let target = out.join(&path);
        let moved = target.parent().map_or(Ok(()), fs::create_dir_all);
        moved
            .and_then(|()| fs::rename(staging.path().join(&path), &target))
            .map_err(FileError::on("write", &target))?;
    }
    Ok(root)
}
