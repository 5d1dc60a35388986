//! Links the files that a new snapshot has in common with the one before it, instead of copying them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{Metainfo, Tree, may_share};
use axep_core::tasks::{cores, in_parallel};
use axep_store::{FileError, same_bytes};
use tokio_util::sync::CancellationToken;

use crate::transfers::copy::{copy_files, create_entries, link_files};

/// A path without the name of its package.
fn inner(path: &Path) -> PathBuf {
    path.iter().skip(1).collect()
}

/// Copies what a walk has found in `from` to `to`. A file that has the same path and bytes in the
/// `previous` snapshot, which is a torrent and its folder, is linked to that. Blocks.
pub fn copy_changed(
    tree: &Tree,
    from: &Path,
    to: &Path,
    (previous, previous_dir): (&Metainfo, &Path),
    stop: &CancellationToken,
) -> Result<(), FileError> {
    let indexes =
        HashMap::<_, _>::from_iter(previous.files().iter().map(|it| inner(&it.path)).zip(0..));
    let unchanged = |index: usize, path: &Path| {
        let old = *indexes.get(&inner(path))?;
        let existing = previous_dir.join(&previous.files()[old].path);
        let is_same = !stop.is_cancelled()
            && may_share(tree.size_and_attributes(index), previous.size_and_attributes(old))
            && same_bytes(&existing, &from.join(path)).ok()?;
        is_same.then_some(existing)
    };
    let files = tree.files().enumerate();
    let found = in_parallel(cores(), files, |(index, path)| {
        Ok::<_, FileError>((unchanged(index, path), path))
    })?;
    let mut changed =
        Vec::from_iter(found.iter().filter(|(same, _)| same.is_none()).map(|it| it.1));
    let same = found.into_iter().filter_map(|(existing, path)| Some((existing?, path)));
    create_entries(tree, to)?;
    changed.extend(link_files(same.collect(), to)?);
    copy_files(&changed, from, to, stop)
}
