//! Resume data, and the check of existing files before a download starts. Everything here blocks.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use axep_core::object::InfoHash;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::names::fold_name;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::storage::disk::{Disk, StorageError, failed};
use crate::swarm::storage::stamps::{FileStamps, Stamp};
use crate::swarm::storage::{Storage, check_cancelled, inspect};

/// Which pieces were on disk, with the files' sizes and modification times. With it, a restart does
/// not have to hash the files again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResumeData {
    pub(crate) info_hash: InfoHash,
    #[serde(with = "serde_bytes")]
    pub(crate) pieces: Vec<u8>,
    pub(crate) stamps: FileStamps,
}

/// Returns the valid pieces that an earlier attempt left in the storage's folder. Symbolic links
/// are rejected, because they could lead out of that folder.
pub fn check(
    storage: &Storage,
    resume: Option<ResumeData>,
    stop: &CancellationToken,
) -> Result<Bitfield, StorageError> {
    let dir = storage.dir().clone();
    let selection = storage.selection();
    let metainfo = storage.metainfo();
    for folder in storage.folders() {
        inspect(&dir.join(folder), fs::Metadata::is_dir)?;
    }
    reject_case_collisions(selection, &dir, storage.disk())?;
    let mut found = vec![None; metainfo.files().len()];
    let is_begun = inspect(&dir.join(metainfo.name()), |_| true)?.is_some();
    if is_begun {
        for (index, file) in selection.files() {
            check_cancelled(stop)?;
            if let Some(metadata) = inspect(&dir.join(&file.path), fs::Metadata::is_file)? {
                found[index] = Some(Stamp::of(&metadata));
                storage.note_stamp(index, &metadata);
            }
        }
    }
    let (known, stamps) = match resume.filter(|resume| resume.info_hash == metainfo.info_hash()) {
        Some(resume) => (Bitfield::from_bytes(&resume.pieces), resume.stamps.0),
        None => Default::default(),
    };
    let unchanged = |file: usize| found[file].is_some_and(|now| stamps.get(file) == Some(&now));
    let mut stored = Bitfield::default();
    let mut buffer = Vec::new();
    for piece in (0..metainfo.layout().pieces()).filter(|&piece| selection.wants(piece)) {
        check_cancelled(stop)?;
        let spans = || metainfo.piece_spans(piece);
        let is_good = if spans().next().is_some()
            && spans().all(|span| !selection.has(span.file) || unchanged(span.file))
        {
            known.contains(piece)
        } else if spans().all(|span| {
            found[span.file].is_some_and(|now| span.offset + span.within.len() as u64 <= now.size)
        }) {
            match storage.read_verified(piece, &mut buffer) {
                Err(StorageError::Changed(_)) => false,
                outcome => outcome.map(|()| true)?,
            }
        } else {
            false
        };
        if is_good {
            stored.insert(piece);
        }
    }
    Ok(stored)
}

/// Rejects paths that differ only by case or Unicode normalization, if the file system in `dir`
/// treats them as one. That can differ between folders, so it is tested by creating the files.
fn reject_case_collisions(
    selection: &FileSelection,
    dir: &Path,
    disk: &dyn Disk,
) -> Result<(), StorageError> {
    let fold = |path: &Path| PathBuf::from(fold_name(&path.to_string_lossy()));
    let mut folded =
        Vec::from_iter(selection.files().map(|(_, file)| (fold(&file.path), &file.path)));
    folded.sort_unstable();
    let alike = folded.windows(2).filter(|pair| pair[1].0.starts_with(&pair[0].0));
    let suspects: BTreeSet<_> = alike.flatten().map(|(_, path)| *path).collect();
    if suspects.is_empty() {
        return Ok(());
    }
    fs::create_dir_all(dir).map_err(failed("create", dir))?;
    let trial = match tempfile::tempdir_in(dir) {
        // Data may be seeded from a folder in which nothing can be created.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
            ) =>
        {
            return Ok(());
        }
        trial => trial.map_err(failed("create a folder in", dir))?,
    };
    suspects.into_iter().try_for_each(|path| {
        disk.create_new(trial.path(), path).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists | ErrorKind::NotADirectory => {
                StorageError::Alias(path.clone())
            }
            _ => failed("create", &dir.join(path))(error),
        })
    })
}
