//! The checksum lists of the trade: ASC MHL histories and BagIt bags.

mod algorithm;
pub mod bagit;
pub mod mhl;
#[cfg(feature = "full")]
mod verify;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub use algorithm::{Algorithm, hash_file, sha256};
use unicode_normalization::UnicodeNormalization;
#[cfg(feature = "full")]
pub use verify::Checksums;

/// A list is held in memory whole. This much has room for the most files that a package can have.
const MAX_LIST_BYTES: u64 = 256 << 20;

/// A path in the Unicode form in which lists are compared. macOS may store another than the list has.
pub fn normalized(path: &str) -> String {
    path.nfc().collect()
}

/// The folder or the prefix that holds a package.
pub trait PackageDir: Sync {
    /// Opens a file by its path, which starts with the package's name. Blocks.
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read + '_>>;
}

impl PackageDir for PathBuf {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(File::open(self.join(path))?))
    }
}

/// The text of a manifest, a generation or a chain file. Blocks.
pub fn read_list(dir: &dyn PackageDir, path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read =
        dir.open(path).and_then(|file| file.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64
        > MAX_LIST_BYTES
    {
        return Err(format!("{} has over {} MiB", path.display(), MAX_LIST_BYTES >> 20));
    }
    axep_core::text::decode(&bytes).map_err(|why| format!("cannot read {}: {why}", path.display()))
}

/// Reads the history of `folder` from those of `files` that are its generations. All are relative to
/// `dir`. It also returns the last sequence number, or 0. Blocks.
pub fn read_history<'a>(
    dir: &dyn PackageDir,
    folder: &Path,
    files: impl Iterator<Item = &'a Path>,
) -> Result<(mhl::History, u32), String> {
    let folder = folder.join(mhl::FOLDER);
    let numbered =
        |file: &'a Path| Some((mhl::generation_number(file.file_name()?.to_str()?)?, file));
    let generations = files.filter(|file| file.parent() == Some(&folder)).filter_map(numbered);
    let generations = BTreeMap::from_iter(generations);
    let mut history = mhl::History::default();
    for file in generations.values() {
        let added = history.add(&read_list(dir, file)?);
        added.map_err(|why| format!("{} is not an ASC MHL file: {why}", file.display()))?;
    }
    history.0 =
        history.0.into_iter().map(|(path, checksums)| (normalized(&path), checksums)).collect();
    Ok((history, generations.into_keys().next_back().unwrap_or_default()))
}
