//! A watched folder: the objects in it, their sidecars, and whether they have changed. All of this
//! blocks.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use axep_bittorrent::swarm;
use axep_core::cbor;
use axep_core::object::Digest;
use axep_store::{FileError, Folders};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use crate::transfers::{Patterns, TransferError, copy_tree, is_litter};

/// An empty file that marks the folder that was published from. It tells that folder from the bare
/// mount point of an unmounted disk.
pub const MARKER: &str = ".axep-folder";

const SIDECAR_SUFFIXES: [&str; 3] = [".meta.toml", ".meta.json", ".meta.xml"];
pub(super) const MAX_SIDECAR_BYTES: u64 = 1 << 20;

/// How browsers, FTP clients and editors name a file until it is complete.
const UNFINISHED_SUFFIXES: [&str; 6] =
    [".part", ".partial", ".filepart", ".crdownload", ".download", ".tmp"];

/// A file or folder at the top of a watched folder.
pub struct FolderEntry {
    pub name: String,
    pub path: PathBuf,
    pub sidecar: Option<PathBuf>,
    /// Its state, or why it cannot be published.
    pub stamp: Result<FileState, String>,
}

/// The state of a file, or of all files in a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileState {
    /// A digest of each file's name, size and modification time.
    pub digest: Digest,
    /// The same with the plain files among its litter, which earlier releases counted and published.
    pub digest_with_litter: Digest,
    /// The same with what shows an edit that has kept the size and the time, where the system has that.
    pub strict_digest: Digest,
    pub size: u64,
    /// Whether it is empty, or holds a file that is named as unfinished.
    pub unfinished: bool,
}

fn ends_in(name: &str, suffixes: &[&str]) -> bool {
    let name = name.to_lowercase();
    suffixes.iter().any(|suffix| name.ends_with(suffix))
}

pub(super) fn is_unfinished(name: &str) -> bool {
    ends_in(name, &UNFINISHED_SUFFIXES)
}

fn is_ignored(name: &str) -> bool {
    name.starts_with(['.', '~']) || name.ends_with('~') || is_unfinished(name) || is_litter(name)
}

/// The names of the objects among those at the top of a watched folder, each with those of its sidecars.
pub(super) fn pair_sidecars(
    mut names: BTreeSet<OsString>,
    ignore: &Patterns,
) -> Vec<(OsString, Vec<OsString>)> {
    names.retain(|name| !is_ignored(&name.to_string_lossy()));
    let (sidecars, mut objects): (Vec<_>, Vec<_>) =
        names.into_iter().partition(|name| ends_in(&name.to_string_lossy(), &SIDECAR_SUFFIXES));
    // No pattern hides a sidecar, which may be all that restricts its object.
    objects.retain(|name| !ignore.matches(Path::new(name)));
    let mut by_subject = HashMap::<_, Vec<_>>::new();
    for name in sidecars {
        let subject = Path::new(Path::new(&name).file_stem().unwrap_or_default()).file_stem();
        by_subject.entry(subject.unwrap_or_default().to_owned()).or_default().push(name);
    }
    let pair = |name: OsString| {
        let sidecars =
            by_subject.get(&name).or_else(|| by_subject.get(Path::new(&name).file_stem()?));
        let sidecars = sidecars.cloned().unwrap_or_default();
        (name, sidecars)
    };
    objects.into_iter().map(pair).collect()
}

/// The objects in `folder`, by name.
pub fn scan(folder: &Path, ignore: &Patterns) -> Result<Vec<FolderEntry>, FileError> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder).map_err(FileError::on("read", folder))? {
        names.insert(entry.map_err(FileError::on("read", folder))?.file_name());
    }
    let entry = |(name, sidecars): (OsString, Vec<OsString>)| {
        let path = folder.join(&name);
        let sidecars = Vec::from_iter(sidecars.iter().map(|name| folder.join(name)));
        FolderEntry {
            name: name.to_string_lossy().into_owned(),
            sidecar: sidecars.first().cloned(),
            stamp: check_sidecars(&sidecars).and_then(|()| stamp(folder, &path, ignore)),
            path,
        }
    };
    Ok(pair_sidecars(names, ignore).into_iter().map(entry).collect())
}

pub(super) fn two_sidecars(one: &Path, other: &Path) -> String {
    format!("both {} and {} describe it: keep one", one.display(), other.display())
}

fn check_sidecars(sidecars: &[PathBuf]) -> Result<(), String> {
    match sidecars {
        [] => Ok(()),
        [one] => match fs::symlink_metadata(one) {
            Ok(about) if about.is_file() && about.len() <= MAX_SIDECAR_BYTES => Ok(()),
            Ok(_) => Err(format!("{} has to be a plain file of at most 1 MiB", one.display())),
            Err(error) => Err(FileError::on("read", one)(error).to_string()),
        },
        [one, other, ..] => Err(two_sidecars(one, other)),
    }
}

/// A file's path from the folder that holds its object, its size and its modification time.
type ListedFile = (String, u64, Option<Duration>);

/// The files of one object.
#[derive(Default)]
struct Listing {
    files: Vec<ListedFile>,
    /// The plain files among its litter.
    litter: Vec<ListedFile>,
    /// The times of the files' last status changes.
    changed: Vec<i64>,
}

/// Lists the object at `root`, which lies in the watched `folder`. It must not be a link, so that
/// whoever can write there cannot publish other files through it. Publishing checks the links in it.
fn list(folder: &Path, root: &Path, ignore: &Patterns) -> Result<Listing, String> {
    let mut listing = Listing::default();
    let listed = |path: &Path, about: &fs::Metadata| {
        let name = path.strip_prefix(root.parent().unwrap_or(root)).unwrap_or(path);
        let changed = about.modified().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        (name.to_string_lossy().into_owned(), about.len(), changed)
    };
    let mut pending = vec![root.to_owned()];
    while let Some(path) = pending.pop() {
        let unreadable = |error| FileError::on("read", &path)(error).to_string();
        let about = fs::symlink_metadata(&path).map_err(unreadable)?;
        if about.is_dir() {
            for entry in fs::read_dir(&path).map_err(unreadable)? {
                let entry = entry.map_err(unreadable)?;
                let inner = entry.path();
                if ignore.matches(inner.strip_prefix(folder).unwrap_or(&inner)) {
                    continue;
                }
                if is_litter(&entry.file_name().to_string_lossy()) {
                    let about = entry.metadata().ok().filter(fs::Metadata::is_file);
                    listing.litter.extend(about.map(|about| listed(&inner, &about)));
                } else {
                    pending.push(inner);
                }
            }
        } else if about.is_file() || about.is_symlink() && path != root {
            listing.files.push(listed(&path, &about));
            listing.changed.extend(swarm::status_change_time(&about));
        } else {
            let why = "is a link or a device: put the file itself there";
            return Err(format!("{} {why}", path.display()));
        }
    }
    listing.files.sort();
    listing.changed.sort_unstable();
    Ok(listing)
}

/// Reads the state of the object at `root`, which lies in the watched `folder`.
pub fn stamp(folder: &Path, root: &Path, ignore: &Patterns) -> Result<FileState, String> {
    let Listing { files, mut litter, changed } = list(folder, root, ignore)?;
    let size = files.iter().fold(0u64, |sum, (_, size, _)| sum.saturating_add(*size));
    let unfinished = files.iter().any(|(name, ..)| is_unfinished(name));
    let digest = Digest::of(&cbor::encode(&files));
    let mut digest_with_litter = digest;
    if !litter.is_empty() {
        litter.extend(files);
        litter.sort();
        digest_with_litter = Digest::of(&cbor::encode(&litter));
    }
    let strict_digest = Digest::of(&cbor::encode(&(digest, changed)));
    Ok(FileState {
        digest,
        digest_with_litter,
        strict_digest,
        size,
        unfinished: unfinished || size == 0,
    })
}

/// An object without the files that are left out.
pub struct Filtered {
    pub path: PathBuf,
    /// Holds the copy, if there had to be one.
    _staging: Option<TempDir>,
}

/// Gives the object at `root` as a command is to see it. If something inside it is left out, the rest
/// is copied to the staging folder.
pub fn filtered(
    root: PathBuf,
    ignore: &Patterns,
    home: &Folders,
    stop: &CancellationToken,
) -> Result<Filtered, TransferError> {
    let exclude = |path: &Path| {
        ignore.matches(path) || is_litter(&path.file_name().unwrap_or_default().to_string_lossy())
    };
    let tree = swarm::walk(&root, &exclude, stop)?;
    let Some((parent, name)) =
        root.parent().zip(root.file_name()).filter(|_| !tree.left_out.is_empty())
    else {
        return Ok(Filtered { path: root, _staging: None });
    };
    if home.exposes_home(&root) {
        return Err(TransferError::ExposesHome(root));
    }
    let staging = home.new_staging_dir()?;
    copy_tree(&tree, parent, staging.path(), stop)?;
    Ok(Filtered { path: staging.path().join(name), _staging: Some(staging) })
}

/// The real path of `relative`, if that lies within `folder`. The answer is the same whether or not
/// a file outside exists.
pub fn within(folder: &Path, relative: &str) -> Result<PathBuf, String> {
    let descends = Path::new(relative)
        .components()
        .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    let real = |path: &Path| if descends { path.canonicalize().ok() } else { None };
    match (real(folder), real(&folder.join(relative))) {
        (Some(folder), Some(path)) if path.starts_with(&folder) && path != folder => Ok(path),
        _ => Err(format!("there is no {relative:?} inside {}", folder.display())),
    }
}
