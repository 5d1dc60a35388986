//! A watched folder: the objects in it, their sidecars, and whether they have changed. All of this
//! blocks.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::time::UNIX_EPOCH;

use axep_core::cbor;
use axep_core::object::Digest;
use axep_store::FileError;

/// An empty file that marks the folder that was published from. It tells that folder from the bare
/// mount point of an unmounted disk.
pub const MARKER: &str = ".axep-folder";

const SIDECAR_SUFFIXES: [&str; 3] = [".meta.toml", ".meta.json", ".meta.xml"];
const MAX_SIDECAR_BYTES: u64 = 1 << 20;

/// How browsers, FTP clients and editors name a file until it is complete.
const UNFINISHED_SUFFIXES: [&str; 6] =
    [".part", ".partial", ".filepart", ".crdownload", ".download", ".tmp"];
const SYSTEM_NAMES: [&str; 5] =
    ["thumbs.db", "desktop.ini", "lost+found", "$recycle.bin", "system volume information"];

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
    pub size: u64,
    /// Whether it is empty, or holds a file that is named as unfinished.
    pub unfinished: bool,
}

fn ends_in(name: &str, suffixes: &[&str]) -> bool {
    let name = name.to_lowercase();
    suffixes.iter().any(|suffix| name.ends_with(suffix))
}

fn is_ignored(name: &str) -> bool {
    name.starts_with(['.', '~'])
        || name.ends_with('~')
        || ends_in(name, &UNFINISHED_SUFFIXES)
        || SYSTEM_NAMES.contains(&name.to_lowercase().as_str())
}

/// The objects in `folder`, by name.
pub fn scan(folder: &Path) -> Result<Vec<FolderEntry>, FileError> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder).map_err(FileError::on("read", folder))? {
        names.insert(entry.map_err(FileError::on("read", folder))?.file_name());
    }
    names.retain(|name| !is_ignored(&name.to_string_lossy()));
    let (sidecars, objects): (Vec<_>, Vec<_>) =
        names.into_iter().partition(|name| ends_in(&name.to_string_lossy(), &SIDECAR_SUFFIXES));
    let mut by_subject = std::collections::HashMap::<_, Vec<_>>::new();
    for name in sidecars {
        let subject = Path::new(Path::new(&name).file_stem().unwrap_or_default()).file_stem();
        let subject = subject.unwrap_or_default().to_owned();
        by_subject.entry(subject).or_default().push(folder.join(name));
    }
    let entry = |name: std::ffi::OsString| {
        let path = folder.join(&name);
        let sidecars = by_subject.get(&name).or_else(|| by_subject.get(path.file_stem()?));
        let sidecars = sidecars.map_or(&[][..], Vec::as_slice);
        FolderEntry {
            name: name.to_string_lossy().into_owned(),
            sidecar: sidecars.first().cloned(),
            stamp: check_sidecars(sidecars).and_then(|()| stamp(&path)),
            path,
        }
    };
    Ok(objects.into_iter().map(entry).collect())
}

fn check_sidecars(sidecars: &[PathBuf]) -> Result<(), String> {
    match sidecars {
        [] => Ok(()),
        [one] => match fs::symlink_metadata(one) {
            Ok(about) if about.is_file() && about.len() <= MAX_SIDECAR_BYTES => Ok(()),
            Ok(_) => Err(format!("{} has to be a plain file of at most 1 MiB", one.display())),
            Err(error) => Err(FileError::on("read", one)(error).to_string()),
        },
        [one, other, ..] => {
            Err(format!("both {} and {} describe it: keep one", one.display(), other.display()))
        }
    }
}

/// Reads the state of a file or folder. Links are rejected, so that whoever can write to a watched
/// folder cannot publish other files through it.
pub fn stamp(root: &Path) -> Result<FileState, String> {
    let mut files = Vec::new();
    let mut pending = vec![root.to_owned()];
    let mut unfinished = false;
    while let Some(path) = pending.pop() {
        let unreadable = |error| FileError::on("read", &path)(error).to_string();
        let about = fs::symlink_metadata(&path).map_err(unreadable)?;
        if about.is_dir() {
            for entry in fs::read_dir(&path).map_err(unreadable)? {
                pending.push(entry.map_err(unreadable)?.path());
            }
        } else if about.is_file() {
            let name = path.strip_prefix(root.parent().unwrap_or(root)).unwrap_or(&path);
            let name = name.to_string_lossy().into_owned();
            let changed = about.modified().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
            unfinished |= ends_in(&name, &UNFINISHED_SUFFIXES);
            files.push((name, about.len(), changed));
        } else {
            let why = "is a link or a device: put the file itself there";
            return Err(format!("{} {why}", path.display()));
        }
    }
    files.sort();
    let size = files.iter().fold(0u64, |sum, (_, size, _)| sum.saturating_add(*size));
    Ok(FileState {
        digest: Digest::of(&cbor::encode(&files)),
        size,
        unfinished: unfinished || size == 0,
    })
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
