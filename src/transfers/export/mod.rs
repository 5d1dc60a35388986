//! Copies a verified download to the folder that the operator asked for. Its functions block.

mod anchor;
mod history;
mod leftovers;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

pub use anchor::Anchor;
use axep_bittorrent::swarm::{Attributes, FileAttributes, Metainfo, NameRules};
use axep_core::object::InfoHash;
use axep_store::{FileError, Folders, is_bucket_url, same_bytes, sync_folder};
use tokio_util::sync::CancellationToken;

use super::copy::{copy_renamed, reopen};
use super::error::TransferError;
use super::request::DownloadRequest;
use crate::remarks::listed;

/// Where the files are copied to.
pub struct ExportTarget {
    pub dir: PathBuf,
    /// Whether files that exist and differ are replaced, and those of earlier versions removed.
    pub force: bool,
    /// The versions that may have been copied there before, with their names there.
    pub earlier: Vec<Metainfo>,
    /// The rules for the names there.
    pub names: NameRules,
    /// Whether the files are moved and not copied. They must have their names and attributes already.
    pub moves: bool,
}

impl ExportTarget {
    /// A folder in which nothing is replaced.
    pub fn new(dir: PathBuf, names: NameRules) -> Self {
        Self { dir, force: false, earlier: Vec::new(), names, moves: false }
    }

    /// The target of a request, if it asks for a copy. `names` are the rules of the node's disks.
    pub fn of(request: &DownloadRequest, names: NameRules) -> Option<Self> {
        let dir = request.out.clone()?;
        let usual = if is_bucket_url(&dir) { NameRules::Linux } else { names };
        Some(Self { force: request.force, ..Self::new(dir, request.names.unwrap_or(usual)) })
    }
}

/// The remark on the `paths` in a destination that the version lacks.
pub(super) fn kept_remark(paths: &str) -> String {
    format!("these are not part of this version, and were kept: {paths}")
}

/// The remark on the names that a torrent has had changed for its destination.
pub(super) fn renaming_remark(metainfo: &Metainfo) -> Option<String> {
    let renamed = metainfo.files().iter().filter(|file| file.is_renamed()).map(|file| &file.path);
    let paths = listed(&Vec::from_iter(renamed))?;
    Some(format!(
        "these have other names here, in which %% and two digits stand for a byte: {paths}"
    ))
}

/// Copies the files that `source` has in `dir`, or the `selected` ones, to `NAME` in the target folder.
/// `metainfo` is the same torrent with the target's names. Returns remarks on how the copy differs from
/// the torrent.
pub fn export_torrent(
    (source, dir): (&Metainfo, &Path),
    metainfo: &Metainfo,
    selected: Option<&BTreeSet<usize>>,
    attributes: Option<&Attributes>,
    target: &ExportTarget,
    stop: &CancellationToken,
) -> Result<Vec<String>, TransferError> {
    let out = &target.dir;
    let mut remarks = Vec::new();
    let is_whole = selected.is_none();
    if is_whole && out.join(metainfo.name()).is_dir() {
        let earlier = if target.force { &target.earlier[..] } else { &[] };
        let others = leftovers::remove_leftovers(metainfo, earlier, out)?;
        remarks.extend(listed(&others).map(|paths| kept_remark(&paths)));
    }
    let entries = attributes.filter(|_| is_whole);
    let mut replaced_links = Vec::new();
    for link in entries.iter().flat_map(|it| &it.links).filter(|link| !link.exists_in(out)) {
        if check_target(&link.path, target, |_| Ok(false))? == Found::Different {
            replaced_links.push(out.join(&link.path));
        }
    }
    let is_selected = |index: &usize| selected.is_none_or(|selected| selected.contains(index));
    let files = metainfo.files().iter().enumerate().filter(|(index, _)| is_selected(index));
    let files = files.map(|(index, file)| ExportedFile {
        source: &source.files()[index].path,
        path: &file.path,
        attributes: attributes.map(|it| it.files[index]),
    });
    export_files(metainfo.name(), files.collect(), dir, target, stop)?;

    for path in replaced_links {
        fs::remove_file(&path).map_err(FileError::on("replace", &path))?;
    }
    let (failed, causes): (Vec<_>, Vec<_>) =
        entries.into_iter().flat_map(|it| it.create_entries(out)).unzip();
    if let Some((paths, cause)) = listed(&failed).zip(causes.first()) {
        remarks.push(format!("these folders or links could not be created ({cause}): {paths}"));
    }
    Ok(remarks)
}

/// A file with its relative paths before and after it is copied.
pub struct ExportedFile<'a> {
    pub source: &'a Path,
    pub path: &'a Path,
    pub attributes: Option<FileAttributes>,
}

/// What is at the place of a file or a link.
#[derive(PartialEq)]
enum Found {
    Nothing,
    Same,
    /// It may be replaced.
    Different,
}

fn check_target(
    relative: &Path,
    ExportTarget { dir: out, force, .. }: &ExportTarget,
    is_same: impl FnOnce(&Path) -> Result<bool, FileError>,
) -> Result<Found, TransferError> {
    let path = out.join(relative);
    // A symbolic link among the parent folders could lead anywhere.
    let mut folders = path.ancestors().skip(1).take_while(|folder| folder != out);
    if let Some(blocked) = folders.find(|it| it.symlink_metadata().is_ok_and(|it| !it.is_dir())) {
        return Err(TransferError::TargetBlocked(blocked.to_owned()));
    }
    match path.symlink_metadata() {
        Err(_) => Ok(Found::Nothing),
        Ok(existing) if existing.is_dir() => Err(TransferError::TargetBlocked(path)),
        Ok(existing) if existing.is_file() && is_same(&path)? => Ok(Found::Same),
        Ok(_) if *force => Ok(Found::Different),
        Ok(_) => Err(TransferError::TargetDiffers(path)),
    }
}

/// Gives a file the attributes that it lacks, as far as its file system can hold them.
fn correct_attributes(path: &Path, wanted: Option<FileAttributes>) {
    if let Some(wanted) = wanted
        && path.metadata().is_ok_and(|found| FileAttributes::of(&found) != wanted)
        && let Err(error) = reopen(path).and_then(|file| wanted.apply(&file))
    {
        tracing::debug!(path = %path.display(), %error, "cannot set a file's attributes");
    }
}

/// Copies `files`, whose paths start with `name`, from `dir` to the target folder.
///
/// Each file appears atomically, and so do the files of a folder that did not exist. A file that
/// exists and differs is replaced only with `force`. No other file is touched.
pub fn export_files(
    name: &str,
    files: Vec<ExportedFile>,
    dir: &Path,
    target: &ExportTarget,
    stop: &CancellationToken,
) -> Result<(), TransferError> {
    let out = target.dir.as_path();
    let is_new = out.join(name).symlink_metadata().is_err();
    let mut missing = Vec::new();
    let mut present = Vec::new();
    for file in files {
        let is_same = |path: &Path| same_bytes(&dir.join(file.source), path);
        if !is_new && check_target(file.path, target, is_same)? == Found::Same {
            present.push(file);
        } else {
            missing.push(file);
        }
    }
    if target.force {
        present.iter().for_each(|file| correct_attributes(&out.join(file.path), file.attributes));
    }
    let paths = Vec::from_iter(missing.iter().map(|file| file.path));
    if target.moves {
        return move_into_place(name, paths, dir, out);
    }
    // Exports from one folder never overlap, so an existing scratch folder was left by a crash.
    let scratch = format!(".axep-{}", InfoHash::of(dir.as_os_str().as_encoded_bytes()));
    if out.join(&scratch).is_dir() {
        Folders::remove(&out.join(&scratch))?;
    }
    if missing.is_empty() {
        return Ok(());
    }
    fs::create_dir_all(out).map_err(FileError::on("create", out))?;
    let staging = tempfile::Builder::new().prefix(&scratch).rand_bytes(0).tempdir_in(out);
    let staging = staging.map_err(FileError::on("write to", out))?;
    let copies = Vec::from_iter(missing.iter().map(|file| (file.source, file.path)));
    copy_renamed(&copies, dir, staging.path(), stop)?;
    for file in missing {
        correct_attributes(&staging.path().join(file.path), file.attributes);
    }
    move_into_place(name, paths, staging.path(), out)
}

/// Moves `paths` from `staging` to `out`, all in one step unless the folder `name` is there already.
fn move_into_place(
    name: &str,
    paths: Vec<&Path>,
    staging: &Path,
    out: &Path,
) -> Result<(), TransferError> {
    let moves =
        if paths.is_empty() || out.join(name).is_dir() { paths } else { vec![name.as_ref()] };
    for path in &moves {
        let target = out.join(path);
        let moved = target.parent().map_or(Ok(()), fs::create_dir_all);
        moved
            .and_then(|()| fs::rename(staging.join(path), &target))
            .map_err(FileError::on("write", &target))?;
    }
    let folders = BTreeSet::from_iter(moves.iter().flat_map(|path| path.ancestors().skip(1)));
    Ok(folders.into_iter().try_for_each(|folder| sync_folder(&out.join(folder)))?)
}
