//! Copying a verified download to the folder that the operator asked for.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::Metainfo;
use axep_core::object::InfoHash;
use axep_store::{FileError, Folders, copy_files, same_bytes};
use tokio_util::sync::CancellationToken;

use super::TransferError;

/// Copies the content in `dir`, or the `chosen` files of it, to `out/NAME`.
pub fn export(
    metainfo: &Metainfo,
    chosen: Option<&BTreeSet<usize>>,
    folders: (&Path, &Path),
    force: bool,
    stop: &CancellationToken,
) -> Result<PathBuf, TransferError> {
    let files =
        metainfo.files().iter().enumerate().filter(|(at, _)| chosen.is_none_or(|c| c.contains(at)));
    let paths = files.map(|(_, file)| file.path.clone()).collect();
    export_files((metainfo.name(), paths), folders, force, stop)
}

/// Copies `files`, which start with `name`, from `dir` to `out`. Each file appears whole or not at
/// all, and so does a folder that was not there. A file that is there and differs is replaced only
/// with `force`, and no other is touched.
pub fn export_files(
    (name, files): (&str, Vec<PathBuf>),
    (dir, out): (&Path, &Path),
    force: bool,
    stop: &CancellationToken,
) -> Result<PathBuf, TransferError> {
    let mut missing = Vec::new();
    for file in files {
        let target = out.join(&file);
        // A link on the way could lead anywhere.
        let mut folders = target.ancestors().skip(1).take_while(|folder| *folder != out);
        if let Some(blocked) =
            folders.find(|folder| folder.symlink_metadata().is_ok_and(|m| !m.is_dir()))
        {
            return Err(TransferError::InTheWay(blocked.to_owned()));
        }
        match target.symlink_metadata() {
            Ok(there) if there.is_dir() => return Err(TransferError::InTheWay(target)),
            Ok(there) if there.is_file() && same_bytes(&dir.join(&file), &target)? => {}
            Ok(_) if !force => return Err(TransferError::Occupied(target)),
            _ => missing.push(file),
        }
    }
    let root = out.join(name);
    // Copies out of one folder take turns, so this is left only of one that a crash cut short.
    let scratch = format!(".axep-{}", InfoHash::of(dir.as_os_str().as_encoded_bytes()));
    if out.join(&scratch).is_dir() {
        Folders::remove(&out.join(&scratch))?;
    }
    if missing.is_empty() {
        return Ok(root);
    }
    fs::create_dir_all(out).map_err(FileError::on("create", out))?;
    let beside = tempfile::Builder::new().prefix(&scratch).rand_bytes(0).tempdir_in(out);
    let beside = beside.map_err(FileError::on("write to", out))?;
    copy_files(&missing, dir, beside.path(), stop)?;
    let moves = if root.is_dir() { missing } else { vec![name.into()] };
    for path in moves {
        let target = out.join(&path);
        let moved = target.parent().map_or(Ok(()), fs::create_dir_all);
        moved
            .and_then(|()| fs::rename(beside.path().join(&path), &target))
            .map_err(FileError::on("write", &target))?;
    }
    Ok(root)
}
