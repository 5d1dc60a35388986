//! What a destination holds besides the version that is copied there. All functions block.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::Metainfo;
use axep_store::FileError;
use tokio_util::sync::CancellationToken;
use walkdir::WalkDir;

use crate::checksums::sha256;

/// The paths of a version's files, links and folders.
fn paths(metainfo: &Metainfo) -> impl Iterator<Item = &Path> {
    let others = metainfo.attributes().into_iter().flat_map(|it| it.other_paths());
    metainfo.files().iter().map(|file| &*file.path).chain(others)
}

/// The folders of a version, as far as they are not empty.
fn folders(metainfo: &Metainfo) -> impl Iterator<Item = &Path> {
    paths(metainfo).flat_map(|path| path.ancestors().skip(1))
}

/// What the earlier versions have put at each path.
#[derive(Default)]
struct Earlier<'a> {
    files: HashMap<&'a Path, Vec<(u64, &'a [u8])>>,
    links: HashSet<(&'a Path, &'a Path)>,
    folders: HashSet<&'a Path>,
}

impl<'a> Earlier<'a> {
    fn of(versions: &'a [Metainfo]) -> Self {
        let mut earlier = Self::default();
        for version in versions {
            for (index, file) in version.files().iter().enumerate() {
                let known = version.file_digest(index).map(|digest| (file.size, digest));
                earlier.files.entry(&file.path).or_default().extend(known);
            }
            earlier.folders.extend(folders(version));
            if let Some(attributes) = version.attributes() {
                earlier.folders.extend(attributes.empty_folders.iter().map(PathBuf::as_path));
                earlier.links.extend(attributes.links.iter().map(|it| (&*it.path, &*it.target)));
            }
        }
        earlier
    }

    /// Removes the entry at `path` if it is as an earlier version has left it, and returns whether it
    /// has.
    fn remove_if_unchanged(&self, relative: &Path, path: &Path) -> io::Result<bool> {
        let found = path.symlink_metadata()?;
        if found.is_dir() {
            return Ok(self.folders.contains(relative) && fs::remove_dir(path).is_ok());
        }
        let is_unchanged = if found.is_symlink() {
            self.links.contains(&(relative, &*fs::read_link(path)?))
        } else {
            let known = self.files.get(relative).map_or(&[][..], Vec::as_slice);
            found.is_file() && known.iter().any(|(size, _)| *size == found.len()) && {
                let digest = sha256(fs::File::open(path)?, &CancellationToken::new())?;
                known.iter().any(|(_, known)| digest.0 == *known)
            }
        };
        if is_unchanged {
            fs::remove_file(path)?;
        }
        Ok(is_unchanged)
    }
}

/// Removes from `out/NAME` what the `earlier` versions have put there and `metainfo` lacks, unless it
/// has been changed. Returns the other paths that are not part of `metainfo`.
pub fn remove_leftovers(
    metainfo: &Metainfo,
    earlier: &[Metainfo],
    out: &Path,
) -> Result<Vec<PathBuf>, FileError> {
    let earlier = Earlier::of(earlier);
    let empty_folders = metainfo.attributes().into_iter().flat_map(|it| &it.empty_folders);
    let folders = HashSet::<_>::from_iter(folders(metainfo).chain(empty_folders.map(|it| &**it)));
    let leaves = HashSet::<_>::from_iter(paths(metainfo).filter(|path| !folders.contains(path)));
    let mut kept: Vec<PathBuf> = Vec::new();
    let walk = WalkDir::new(out.join(metainfo.name())).follow_root_links(false);
    // What cannot be read is not this node's to remove.
    for entry in walk.contents_first(true).sort_by_file_name().into_iter().flatten() {
        let path = entry.path();
        let relative = path.strip_prefix(out).unwrap_or(path);
        let is_wanted =
            if entry.file_type().is_dir() { &folders } else { &leaves }.contains(relative);
        if !is_wanted
            && !earlier
                .remove_if_unchanged(relative, path)
                .map_err(FileError::on("remove", path))?
            && !kept.last().is_some_and(|inner| inner.starts_with(relative))
        {
            kept.push(relative.to_owned());
        }
    }
    Ok(kept)
}
